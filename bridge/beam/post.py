"""Keeps watch on one node: it attaches, passes on what the node tells, and attaches again after a loss."""

from __future__ import annotations

import asyncio
import contextlib
from collections.abc import Callable, Iterator

from bridge.beam import findings
from bridge.beam.link import Link, Poll
from bridge.beam.proxy import Proxy, refusal
from bridge.beam.tracker import Tracker
from bridge.detect.algorithm import Wait
from bridge.detect.detector import Detector
from bridge.model.errors import BridgeError, ConfigError, Exit
from bridge.model.events import Caution, NodeDown, NodeUp
from bridge.term import Atom

_FIRST_RETRY_SECONDS, _LAST_RETRY_SECONDS = 0.2, 2.0


class Post:
    """`error` says why the node is not watched just now. `wanted` are the names to proxy there."""

    def __init__(self, node: Atom, detector: Detector, probe_delay: float, new_link: Callable[[Atom], Link]) -> None:
        self.node = node
        self.error: BridgeError | None = None
        self.link: Link | None = None
        self.proxy: Proxy | None = None
        self.wanted: list[str] = []
        self.last = Poll({}, [], [], {})
        self._detector = detector
        self._new_link = new_link
        self._tracker = Tracker(detector, probe_delay)
        self._missing: dict[str, bool] = {}  # Names to proxy again, and whether that was reported.
        self._warned = False

    async def attach(self) -> bool:
        """Connects and takes the first poll, which `apply` hands on."""
        link = self._new_link(self.node)
        try:
            await link.open()
            self.last = await link.poll()
            if link.runtime == "beam":
                self.proxy = Proxy(link, self._tracker)
                await self.proxy.take([])
        except BaseException as error:
            failure = link.explain(error) if isinstance(error, Exit) else error
            await link.close()
            if not isinstance(failure, BridgeError):
                raise
            self.error, self.proxy = failure, None
            return False
        self.link, self.error = link, None
        self._missing = dict.fromkeys(self.wanted, False)
        return True

    async def choose(self, names: list[str]) -> None:
        """Wants those of `names` that are registered here. Raises if one of them cannot be proxied."""
        with self._explained():
            for name, verdict in zip(names, await self.proxy.vet(names) if self.proxy else (), strict=False):
                if verdict == "ok":
                    self.wanted.append(name)
                elif verdict != "unknown":
                    raise refusal(name, self.node, verdict)

    async def take_wanted(self) -> None:
        with self._explained():
            if self.proxy:
                await self.proxy.take(self.wanted)

    @contextlib.contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except Exit as error:
            raise self.link.explain(error) if self.link else error from None

    def apply(self) -> None:
        if self.link:
            self._detector.sites[self.node] = self.link
            self._tracker.update(self.last, whole=True)

    async def keep(self, on_poll: Callable[[], None]) -> None:
        """Runs until cancelled."""
        pause = _FIRST_RETRY_SECONDS
        while True:
            if self.link:
                loss = await self._follow(self.link, on_poll)
                await self.link.close()
                self.link = self.proxy = None
                # A deadlock outlives a connection that comes straight back, and is not reported twice.
                if not await self.attach():
                    self._detector.publish(NodeDown(node=str(self.node), reason=str(loss)))
                    self.drop(f"contact with {self.node} was lost")
                pause = _FIRST_RETRY_SECONDS
            elif await self.attach():
                self._detector.publish(NodeUp(node=str(self.node)))
            else:
                await asyncio.sleep(pause)
                pause = min(2 * pause, _LAST_RETRY_SECONDS)
            self.apply()

    async def tend(self) -> None:
        """Checks on proxied locks, and proxies names again after the node has restarted."""
        if proxy := self.proxy:
            with contextlib.suppress(Exit):
                await proxy.verify()
                for name, reported in list(self._missing.items()):
                    try:
                        await proxy.take([name])
                        self._missing.pop(name, None)
                    except ConfigError as error:
                        self._missing[name] = True
                        if not reported:
                            self._detector.publish(Caution(node=str(self.node), reason=f"{error}; trying again"))

    def refuted(self, wait: Wait) -> None:
        if self._tracker.refuted(wait) and self.link and self.link.runtime == "beam":
            self.link.tell((), (Atom("forget"), wait.caller))  # If it does stand, the agent will say so again.

    def drop(self, why: str) -> None:
        self._detector.sites.pop(self.node, None)
        self._tracker.clear(why)
        self.last = Poll({}, [], [], {})

    async def close(self) -> None:
        self.drop(f"{self.node} is no longer watched")
        if self.link:
            await self.link.close()

    async def _follow(self, link: Link, on_poll: Callable[[], None]) -> BridgeError:
        while True:
            on_poll()
            count = self.last.summary.get("unreadable", 0)
            if count and not self._warned:
                self._detector.publish(findings.unreadable(self.node, count))
            self._warned = bool(count)
            try:
                self.last = await link.poll()
            except Exit as error:
                return link.explain(error)
            self._tracker.update(self.last)
