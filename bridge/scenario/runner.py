"""Runs a scenario once: starts its services, sets its sessions off, and ends as soon as the outcome is known."""

from __future__ import annotations

import asyncio
import math
import time
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field

from bridge.dist.calls import GEN_CAST
from bridge.model.errors import BridgeError
from bridge.model.events import Deadlock, Event, NodeDown
from bridge.scenario.actor import now_us
from bridge.scenario.guest import Guest
from bridge.scenario.ledger import Ledger, from_least
from bridge.scenario.model import Scenario
from bridge.scenario.timeline import Entry, Report, Timeline
from bridge.scenario.venue import Venue
from bridge.term import Atom, Pid

_FIRST_PAUSE_SECONDS, _LONGEST_PAUSE_SECONDS = 0.002, 0.05  # Between two collections of steps.
_GRACE_SECONDS = 10.0  # For a node to answer once the time limit has passed.
_KINDS = {"call": "calls", "reply": "replies", "cast": "casts", "probe": "probes"}
_BUCKET_MS = 10


@dataclass
class Outcome:
    """`cycles` are those that the monitors reported, or in an unmonitored run those that the runner saw."""

    verdict: str = "timeout"
    seconds: float = 0.0
    cycles: list[str] = field(default_factory=list)
    traffic: Counter[tuple[int, str]] = field(default_factory=Counter)
    """Messages by the millisecond that ends their 10 ms, and by kind: calls, replies, casts, probes or proxy."""
    detections: list[tuple[float, float]] = field(default_factory=list)
    """For each reported cycle, in milliseconds: when its last call was made, and when it was reported."""
    mistakes: int = 0
    """Reported cycles that never existed, plus cycles that were never reported."""

    def count(self, *kinds: str) -> int:
        return sum(count for (_, kind), count in self.traffic.items() if kind in kinds)


async def run_once(
    venue: Venue,
    scenario: Scenario,
    seed: int,
    timeout: float,
    on_event: Callable[[Event], None] = lambda event: None,
    *,
    steps: bool = False,
) -> Outcome:
    """`timeout` counts from the first call. `on_event` gets `steps` only if asked. Raises `BridgeError` if a node or a service is lost."""
    homes = venue.place(scenario)
    pids: dict[int, Pid] = {}

    async def start(guest: Guest) -> None:
        actors = [actor for actor, home in homes.items() if home is guest]
        monitored = venue.setup.monitored
        rows = [(each, scenario.workers.get(each, []), monitored and each not in scenario.sessions) for each in actors]
        pids.update(zip(actors, (await guest.ask((Atom("start"), rows)))[1], strict=True))

    for guest in venue.guests:
        await start(guest)
    tables = (Atom("load"), list(pids.items()), list(enumerate(scenario.draw(seed))))
    for guest in venue.guests:
        await guest.ask(tables)
    outcome = await _Run(venue, scenario, pids, on_event, steps).play(timeout)
    for guest in venue.guests:
        await guest.ask(Atom("clear"))
    return outcome


class _Run:
    def __init__(
        self, venue: Venue, scenario: Scenario, pids: dict[int, Pid], on_event: Callable[[Event], None], steps: bool
    ) -> None:
        self._venue = venue
        self._scenario = scenario
        self._pids = pids
        self._on_event = on_event
        self._steps = steps
        self._outcome = Outcome()
        self._ledger = Ledger(scenario.sessions)
        self._timeline = Timeline(scenario)
        self._timeline.know(pids.items())
        self._reported: dict[tuple[int, ...], Report] = {}
        self._lost: NodeDown | None = None

    async def play(self, timeout: float) -> Outcome:
        venue, timeline = self._venue, self._timeline
        detector = venue.node._detector
        unsubscribe = detector.subscribe(self._heard)
        detector.monitors.trace = lambda pid, event: timeline.add(now_us(), pid, event)
        venue.on_proxy_message = lambda count: self._tally(timeline.in_ms(now_us()), "proxy", count)
        timeline.began_us, began = now_us(), time.monotonic()
        try:
            # No session may start before the last is told, or the first would always win a race.
            teller = venue.node.mailbox()
            for session, script in self._scenario.sessions.items():
                teller.post(self._pids[session], (GEN_CAST, (Atom("play"), script)))
            teller.exit()
            over = await self._until_over(began + timeout)
        finally:
            unsubscribe()
            detector.monitors.trace = None
            venue.on_proxy_message = lambda count: None
        self._outcome.seconds = time.monotonic() - began
        self._publish(math.inf)
        return self._conclude(over)

    async def _until_over(self, deadline: float) -> bool:
        cycles: list[tuple[int, ...]] = []
        pause, all_stuck = _FIRST_PAUSE_SECONDS, False
        while True:
            if await self._collect(max(0.0, deadline - time.monotonic()) + _GRACE_SECONDS):
                cycles, all_stuck = self._ledger.cycles()
            # Nodes are asked one after another, so the picture holds only once a round has added nothing to it.
            elif not self._ledger.unfinished or (all_stuck and self._are_reported(cycles)):
                return True
            if time.monotonic() > deadline:
                return not self._ledger.unfinished
            await asyncio.sleep(_FIRST_PAUSE_SECONDS if not self._ledger.unfinished else pause)
            pause = min(2 * pause, _LONGEST_PAUSE_SECONDS)

    def _are_reported(self, cycles: list[tuple[int, ...]]) -> bool:
        return not self._venue.setup.monitored or all(cycle in self._reported for cycle in cycles)

    async def _collect(self, seconds: float) -> bool:
        """Fetches every node's steps, and says whether there were any."""
        asked_us, news = now_us(), False
        for guest in self._venue.guests:
            _, steps = await guest.ask(Atom("steps"), seconds)
            news = news or bool(steps)
            for at_us, actor, action, peer, detail in steps:
                at_us -= guest.lead_us
                if action == "call":
                    self._ledger.call(actor, peer, self._timeline.in_ms(at_us))
                elif action == "reply":
                    self._ledger.reply(peer)
                elif action == "done":
                    self._ledger.unfinished.discard(actor)
                elif action == "spawn":
                    self._timeline.know([(peer, detail)])
                elif action == "helper":
                    self._timeline.know_helper(actor, detail)
                    continue
                elif action == "failed":
                    await self._fail(actor)
                self._timeline.add(at_us, actor, (action, peer, detail))
        if self._lost:
            raise BridgeError(f"contact with {self._lost.node} was lost: {self._lost.reason}")
        self._publish(asked_us)
        return news

    async def _fail(self, session: int) -> None:
        for guest in self._venue.guests:  # A node that has gone is the likely cause, and the better message.
            await guest.ask(Atom("steps"))
        raise BridgeError(f"session {self._scenario.labels[session]} failed: a service that it needed was stopped")

    def _heard(self, event: Event) -> None:
        if isinstance(event, NodeDown):
            self._lost = event
        self._timeline.add(now_us(), None, event)

    def _publish(self, until_us: float) -> None:
        for item in self._timeline.take(until_us):
            if isinstance(item, Entry):
                if kind := _KINDS.get(item.action):
                    self._tally(item.at_ms, kind, 1)
            elif isinstance(item.event, Deadlock):
                self._reported[from_least(list(item.members))] = item
            if self._steps or isinstance(item, Report):
                self._on_event(self._timeline.as_event(item))

    def _tally(self, at_ms: float, kind: str, count: int) -> None:
        self._outcome.traffic[(int(at_ms) // _BUCKET_MS + 1) * _BUCKET_MS, kind] += count

    def _conclude(self, over: bool) -> Outcome:
        outcome, (real, _) = self._outcome, self._ledger.cycles()
        if self._venue.setup.monitored:
            cycles = [report.members for report in self._reported.values()]
            outcome.mistakes = len(self._reported.keys() ^ set(real))
            found = self._reported.keys() & set(real)
            outcome.detections = sorted((self._ledger.closed_at(each), self._reported[each].at_ms) for each in found)
        else:
            cycles = [self._timeline.from_first(cycle) for cycle in real if over]
        outcome.cycles = sorted(map(self._scenario.path, cycles))
        outcome.verdict = "deadlock" if cycles else "terminated" if over else "timeout"
        return outcome
