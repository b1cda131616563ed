"""`check`: one look at a cluster, for the deadlocks that stand now."""

from __future__ import annotations

import asyncio
import contextlib
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from bridge.beam import findings
from bridge.beam.link import Link, Poll
from bridge.beam.tracker import Tracker
from bridge.detect.algorithm import Wait
from bridge.detect.detector import Detector
from bridge.detect.observer import REPEAT_SECONDS
from bridge.dist.cookie import find_cookie
from bridge.dist.settings import Network, node_name
from bridge.model.errors import BridgeError, ConfigError, Exit
from bridge.model.events import Deadlock, Event, Suspected, Uninspected
from bridge.term import Atom

_LONG_SECONDS = 1.0  # A wait that is seen twice, this far apart, is a long one.


@dataclass(frozen=True)
class CheckResult:
    """`complete` is false if a node that should have been inspected could not be."""

    nodes: tuple[str, ...]
    events: tuple[Event, ...]
    complete: bool

    @property
    def deadlocks(self) -> list[Deadlock]:
        return [event for event in self.events if isinstance(event, Deadlock)]


async def check(
    nodes: str | Sequence[str], cookie: str | None = None, *, follow: bool = True, network: Network | None = None
) -> CheckResult:
    """Inspects `nodes` and, with `follow`, their cluster. Raises `BridgeError` if none of them can be."""
    named = names_of(nodes)
    survey = _Survey(find_cookie(cookie), network or Network(), follow)
    try:
        return await survey.run(named)
    finally:
        await survey.close()


def names_of(nodes: str | Sequence[str]) -> list[Atom]:
    if not nodes:
        raise ConfigError("name at least one node")
    return list(dict.fromkeys(map(node_name, [nodes] if isinstance(nodes, str) else nodes)))


class _Survey:
    def __init__(self, cookie: str, network: Network, follow: bool) -> None:
        self._cookie, self._network, self._follow = cookie, network, follow
        self._detector = Detector()
        self._links: dict[Atom, Link] = {}
        self._trackers: dict[Atom, Tracker] = {}
        self._polls: dict[Atom, Poll] = {}
        self._failed: dict[Atom, BridgeError] = {}
        self._deadlocks: dict[str, Deadlock] = {}
        self._found = asyncio.Event()
        self._detector.subscribe(self._note)
        self._detector.on_refuted.append(self._refuted)

    async def close(self) -> None:
        await self._detector.close()
        await asyncio.gather(*(link.close() for link in self._links.values()))

    async def run(self, named: list[Atom]) -> CheckResult:
        detector = self._detector
        detector.start()
        lasting = await self._look(named)
        if not self._links:
            raise self._failed[named[0]]
        loose = findings.loose_ends(detector, lasting)
        if loose or (lasting and not self._deadlocks):
            # Other ddbridges may know how a wait goes on; they speak up within two repeats.
            with contextlib.suppress(TimeoutError):
                self._found.clear()
                await asyncio.wait_for(self._found.wait(), 2.2 * REPEAT_SECONDS if loose else _LONG_SECONDS)
            lasting &= await self._look(list(self._links))

        events: list[Event] = [*self._deadlocks.values()]
        events += [report for report in detector.standing if isinstance(report, Suspected)]
        events += await self._out_of_sight(named, lasting)
        events += [
            findings.unreadable(n, c) for n, poll in self._polls.items() if (c := poll.summary.get("unreadable"))
        ]
        if not self._deadlocks:
            events += await findings.stalls(detector, lasting)
        missed = {event.node for event in events if isinstance(event, Uninspected)}
        return CheckResult(tuple(map(str, self._links)), tuple(events), not missed & self._failed.keys())

    async def _look(self, nodes: Iterable[Atom]) -> set[Wait]:
        """Polls `nodes` and those that they lead to, and lets the monitors finish with what was found."""
        todo = set(nodes)
        while todo:
            await asyncio.gather(*map(self._poll, todo))
            todo = self._mentioned() - self._links.keys() - self._failed.keys() if self._follow else set()
            if todo:  # With their agents there, a wait that was ambiguous may no longer be.
                await asyncio.gather(*map(self._join, todo))
                todo |= {node for node, poll in self._polls.items() if poll.summary.get("guessed")}
        self._detector.sites.update(self._links.items())
        for node, poll in self._polls.items():
            self._trackers.setdefault(node, Tracker(self._detector, 0)).update(poll, whole=True)
        await self._detector.settle()
        return findings.all_waits(self._detector)

    def _mentioned(self) -> set[Atom]:
        entries = (entry for poll in self._polls.values() for entry in poll.changed.values())
        return self._peers() | {wait.target_node for waits, _ in entries for wait in waits}

    def _peers(self) -> set[Atom]:
        return {peer for poll in self._polls.values() for peer in poll.peers}

    async def _join(self, node: Atom) -> None:
        if node not in self._links and node not in self._failed:
            link = Link(node, self._cookie, self._network, self._detector.receive)
            try:
                await link.open()
                self._links[node] = link
            except BridgeError as error:
                self._failed[node] = error

    async def _poll(self, node: Atom) -> None:
        await self._join(node)
        if link := self._links.get(node):
            try:
                self._polls[node] = await link.poll(at_once=True)
            except Exit as error:
                self._failed[node] = link.explain(error)
                self._polls.pop(node, None)
                self._detector.sites.pop(node, None)
                if node in self._trackers:
                    self._trackers[node].clear(str(self._failed[node]))
                await self._links.pop(node).close()

    async def _out_of_sight(self, named: list[Atom], lasting: set[Wait]) -> list[Uninspected]:
        loose = findings.loose_ends(self._detector, lasting)
        reasons = {n: str(error) for n, error in self._failed.items() if n in loose or n in named or n in self._peers()}
        for node in loose.keys() - reasons.keys():
            with contextlib.suppress(Exit):
                if not await findings.is_watched_by_another(self._detector, node, loose[node][0]):
                    reasons[node] = findings.NOT_FOLLOWED
        return [await findings.uninspected(self._detector, n, why, loose.get(n, [])) for n, why in reasons.items()]

    def _note(self, event: Event) -> None:
        if isinstance(event, Deadlock):
            self._deadlocks[event.id] = event
            self._found.set()

    def _refuted(self, wait: Wait) -> None:
        if tracker := self._trackers.get(wait.caller.node):
            tracker.refuted(wait)
