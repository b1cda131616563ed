"""`Watcher`: stays attached to a cluster, and reports deadlocks as they form."""

from __future__ import annotations

import asyncio
import contextlib
import functools
from collections.abc import Callable, Sequence
from typing import Self

from bridge.beam.channel import PassedOver
from bridge.beam.cluster import DEFAULT_BUDGET, Cluster, in_background
from bridge.beam.peer_channel import PeerChannel
from bridge.beam.proxy import Proxy, refusal
from bridge.beam.reaching import as_names, find_targets
from bridge.beam.reviews import Reviews
from bridge.detect.detector import Detector
from bridge.dist.cookie import find_cookie
from bridge.dist.settings import Network
from bridge.hosting.node import DEFAULT_PROBE_DELAY, Node
from bridge.model.errors import ConfigError
from bridge.model.events import Attached, Deadlock, Event, Statistics, Uninspected


class Watcher:
    """What `ddbridge attach` does. Subscribe, then use it with `async with`.

    No `nodes` mean those that this host's EPMD lists. Entering raises `BridgeError` if a named node cannot be
    watched, if no node can be, or if a name cannot be proxied. With `long_wait`, waits that last that many seconds
    are reported too. `budget` is the share of one scheduler that the search for waiters may use on each node.
    With `beside`, it shares the monitors and the events of a running `Node`.
    """

    def __init__(
        self,
        nodes: str | Sequence[str],
        cookie: str | None = None,
        *,
        follow: bool = True,
        proxy: Sequence[str] = (),
        probe_delay: float = DEFAULT_PROBE_DELAY,
        network: Network | None = None,
        beside: Node | None = None,
        long_wait: float | None = None,
        budget: float = DEFAULT_BUDGET,
    ) -> None:
        if not probe_delay >= 0:
            raise ConfigError("the probe delay cannot be negative")
        if long_wait is not None and not long_wait > 0:
            raise ConfigError("a long wait must last more than 0 seconds")
        if not 0 < budget <= 1:
            raise ConfigError("the budget must be more than 0 and at most one whole scheduler")
        self._names = as_names(nodes)
        # A local node may turn out to have no distribution, which says more than that there is no cookie.
        self._cookie = find_cookie(cookie) if any("@" in name for name in self._names) else cookie
        self._network = network or Network()
        self._detector = beside._detector if beside else Detector()
        self._new_cluster = functools.partial(Cluster, follow=follow, probe_delay=probe_delay, budget=budget)
        self._cluster: Cluster | None = None
        self._proxy = list(dict.fromkeys([proxy] if isinstance(proxy, str) else proxy))
        self._owns_detector = beside is None
        self._long_wait = long_wait
        self._reviewer: asyncio.Task[None] | None = None

    def subscribe(self, callback: Callable[[Event], None]) -> Callable[[], None]:
        """Has `callback` called with each event, until the result is called."""
        return self._detector.subscribe(callback)

    @property
    def deadlocks(self) -> list[Deadlock]:
        """The confirmed deadlocks that stand now."""
        return [report for report in self._detector.standing if isinstance(report, Deadlock)]

    async def __aenter__(self) -> Self:
        targets = await find_targets(self._names, self._cookie, self._network)
        cluster = self._cluster = self._new_cluster(targets.nodes, self._detector, targets.new_channel)
        if self._proxy:  # Nothing can be proxied through a peer.
            cluster.ways.prefer_dial.update(cluster.named)
        try:
            with self._detector.holding_events():
                await cluster.join(cluster.named)
                errors = [error for node in cluster.named if (error := cluster.watches[node].error)]
                for error in errors:
                    if not cluster.attached or not (targets.listed or isinstance(error, PassedOver)):
                        raise await targets.explain(error)
                await cluster.join_the_rest()
                if errors and targets.listed:
                    await self._leave_strangers(cluster)
                await self._take_names(cluster)
                self._detector.publish_first(Attached(nodes=tuple(cluster.attached)))
        except BaseException:
            await self.__aexit__()
            raise
        if self._owns_detector:
            self._detector.start()
        cluster.start()
        cluster.keep_following()
        self._reviewer = in_background(Reviews(cluster, self._long_wait).run())
        return self

    async def __aexit__(self, *_: object) -> None:
        if self._reviewer:
            self._reviewer.cancel()
            with contextlib.suppress(asyncio.CancelledError):
                await self._reviewer
        if cluster := self._cluster:
            self._cluster = None
            await cluster.stop()
            if self._owns_detector:
                await self._detector.close()
            await cluster.close()

    async def _leave_strangers(self, cluster: Cluster) -> None:
        """Reports once on the listed nodes that refuse us and are no part of the cluster, and dials them no more.

        Such a node usually has another cookie, and would log each attempt.
        """
        errors = {node: watch.error for node, watch in cluster.watches.items() if watch.error}
        notes = {note.node: note for note in cluster.notes()}
        cluster.named = [node for node in cluster.named if node not in errors]
        await cluster.drop_unneeded()
        for node in sorted(errors.keys() - cluster.watches.keys()):
            self._detector.publish(notes.get(node) or Uninspected(node=str(node), reason=str(errors[node]), blocked=()))

    async def _take_names(self, cluster: Cluster) -> None:
        """Each name is proxied on every named node that has it, and nothing is changed unless all can be."""
        for node, watch in cluster.watches.items():
            channel = watch.agent.channel if watch.agent else None
            if self._proxy and node in cluster.named and isinstance(channel, PeerChannel):
                raise ConfigError(f"cannot proxy on {node}, which only a peer can reach: {channel.why}")
            await watch.choose(self._proxy if node in cluster.named else [])
        for name in self._proxy:
            if not any(name in watch.wanted for watch in cluster.watches.values()):
                raise refusal(name, " or ".join(cluster.named), "unknown")
        for watch in cluster.watches.values():
            await watch.take_wanted()


# The next two are for ddbridge's own commands. They are no methods, so that they stay out of the public API.


def proxies_of(watcher: Watcher) -> dict[str, Proxy]:
    watches = list(watcher._cluster.watches.values()) if watcher._cluster else []
    return {watch.node: watch.proxy for watch in watches if watch.proxy}


def statistics_of(watcher: Watcher) -> Statistics:
    watches = list(watcher._cluster.watches.values()) if watcher._cluster else []  # The metrics thread calls this.
    up = [watch for watch in watches if watch.agent]
    return Statistics(
        probes=watcher._detector.monitors.sent["probes"],
        attached=tuple(str(watch.node) for watch in up),
        lost=tuple(str(watch.node) for watch in watches if watch.error),
        sweep_seconds={str(watch.node): watch.last.busy_seconds for watch in up},
        processes={str(watch.node): watch.last.processes for watch in up if watch.last.processes},
        proxied=sum(len(proxy.servers) for proxy in proxies_of(watcher).values()),
    )
