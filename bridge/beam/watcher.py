"""`Watcher`: stays attached to a cluster, and reports deadlocks as they form."""

from __future__ import annotations

import asyncio
import contextlib
import logging
from collections.abc import Callable, Sequence
from typing import Self

from bridge.beam import findings
from bridge.beam.checking import names_of
from bridge.beam.link import Link
from bridge.beam.post import Post
from bridge.beam.proxy import refusal
from bridge.detect.algorithm import Wait
from bridge.detect.detector import Detector
from bridge.dist.cookie import find_cookie
from bridge.dist.settings import Network
from bridge.hosting.node import DEFAULT_PROBE_DELAY, Node
from bridge.model.errors import ConfigError, Exit
from bridge.model.events import Attached, Deadlock, Event, Statistics
from bridge.term import Atom

log = logging.getLogger("bridge.beam")

_REVIEW_SECONDS = 1.0


class Watcher:
    """What `ddbridge attach` does. Subscribe, then use it with `async with`.

    Entering raises `BridgeError` if a named node cannot be watched or a name cannot be proxied.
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
    ) -> None:
        if not probe_delay >= 0:
            raise ConfigError("the probe delay cannot be negative")
        self._named = names_of(nodes)
        self._cookie = find_cookie(cookie)
        self._follow = follow
        self._proxy = list(dict.fromkeys([proxy] if isinstance(proxy, str) else proxy))
        self._probe_delay = probe_delay
        self._network = network or Network()
        self._beside = beside
        self._detector = beside._detector if beside else Detector()
        self._posts: dict[Atom, Post] = {}
        self._keepers: dict[Atom, asyncio.Task[None]] = {}
        self._reviewer: asyncio.Task[None] | None = None
        self._shown: dict[Atom, bool] = {}  # Uninspected nodes that were reported, and whether with waiters.

    def subscribe(self, callback: Callable[[Event], None]) -> Callable[[], None]:
        """Has `callback` called with each event, until the result is called."""
        return self._detector.subscribe(callback)

    @property
    def deadlocks(self) -> list[Deadlock]:
        """The confirmed deadlocks that stand now."""
        return [report for report in self._detector.standing if isinstance(report, Deadlock)]

    def _statistics(self) -> Statistics:
        posts = list(self._posts.values())  # The metrics thread calls this.
        up = [post for post in posts if post.link]
        return Statistics(
            probes=self._detector.monitors.sent["probes"],
            attached=tuple(str(post.node) for post in up),
            lost=tuple(str(post.node) for post in posts if post.error),
            sweep_seconds={str(post.node): post.last.summary.get("busy_us", 0) / 1e6 for post in up},
            processes={str(post.node): count for post in up if (count := post.last.summary.get("processes"))},
            proxied=sum(len(proxy.servers) for post in up if (proxy := post.proxy)),
        )

    async def __aenter__(self) -> Self:
        try:
            await self._attach_all()
            await self._take_names()
        except BaseException:
            await self.__aexit__()
            raise
        if not self._beside:
            self._detector.start()
        self._detector.on_refuted.append(self._refuted)
        self._detector.publish(Attached(nodes=tuple(str(node) for node, post in self._posts.items() if post.link)))
        for post in self._posts.values():
            post.apply()
            self._keep(post)
        self._reviewer = asyncio.create_task(self._review())
        return self

    async def __aexit__(self, *_: object) -> None:
        tasks = [*self._keepers.values(), *filter(None, [self._reviewer])]
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)
        with contextlib.suppress(ValueError):
            self._detector.on_refuted.remove(self._refuted)
        if not self._beside:
            await self._detector.close()
        await asyncio.gather(*(post.close() for post in self._posts.values()))

    def _post(self, node: Atom) -> Post:
        def new_link(node: Atom) -> Link:
            return Link(node, self._cookie, self._network, self._detector.receive)

        self._posts[node] = Post(node, self._detector, self._probe_delay, new_link)
        return self._posts[node]

    async def _attach_all(self) -> None:
        todo = set(self._named)
        while todo:
            await asyncio.gather(*(self._post(node).attach() for node in sorted(todo)))
            for node in self._named:
                if error := self._posts[node].error:
                    raise error
            todo = self._mentioned() - self._posts.keys()

    async def _take_names(self) -> None:
        """Each name is proxied on every named node that has it, and nothing is changed unless all can be."""
        if not self._proxy:
            return
        posts = [self._posts[node] for node in self._named]
        for post in posts:
            await post.choose(self._proxy)
        for name in self._proxy:
            if not any(name in post.wanted for post in posts):
                raise refusal(name, " or ".join(self._named), "unknown")
        for post in posts:
            await post.take_wanted()

    def _mentioned(self) -> set[Atom]:
        """The nodes that the cluster is known to have, if we follow it."""
        if not self._follow:
            return set()
        polls = [post.last for post in self._posts.values() if post.link]
        fresh = {wait.target_node for poll in polls for waits, _ in poll.changed.values() for wait in waits}
        return (fresh | {peer for poll in polls for peer in poll.peers}) - {self._beside and self._beside.name}

    def _keep(self, post: Post) -> None:
        self._keepers[post.node] = asyncio.create_task(post.keep(self._spread))
        self._keepers[post.node].add_done_callback(_log_failure)

    def _spread(self) -> None:
        for node in self._mentioned() - self._posts.keys():
            self._keep(self._post(node))

    def _refuted(self, wait: Wait) -> None:
        if post := self._posts.get(wait.caller.node):
            post.refuted(wait)

    async def _review(self) -> None:
        earlier: set[Wait] = set()
        while True:
            await asyncio.sleep(_REVIEW_SECONDS)
            waits = findings.all_waits(self._detector)
            with contextlib.suppress(Exit):
                await self._show_blind_spots(waits & earlier)
            earlier = waits
            needed = {*self._named, *self._mentioned(), *findings.loose_ends(self._detector, waits)}
            for node in [node for node, post in self._posts.items() if post.error and node not in needed]:
                self._keepers.pop(node).cancel()
                await self._posts.pop(node).close()
            await asyncio.gather(*(post.tend() for post in self._posts.values()))

    async def _show_blind_spots(self, lasting: set[Wait]) -> None:
        loose = findings.loose_ends(self._detector, lasting)
        peers = self._mentioned()
        reasons = {n: str(post.error) for n, post in self._posts.items() if post.error and (n in loose or n in peers)}
        for node in loose.keys() - self._posts.keys():
            if node in self._shown or not await findings.is_watched_by_another(self._detector, node, loose[node][0]):
                reasons[node] = findings.NOT_FOLLOWED
        for node, reason in reasons.items():
            if node not in self._shown or (node in loose and not self._shown[node]):
                self._detector.publish(await findings.uninspected(self._detector, node, reason, loose.get(node, [])))
        self._shown = {node: node in loose for node in reasons}


def _log_failure(task: asyncio.Task[None]) -> None:
    if not task.cancelled() and (error := task.exception()):
        log.error("watching a node has stopped", exc_info=error)
