"""Runs a scenario once: starts its services, starts its sessions, and ends as soon as the outcome is known.

The runner fetches each node's steps in rounds. The run is over when every session has its reply, or is stuck behind a
cycle that the monitors have reported.
"""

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
from bridge.scenario.call_log import CallLog, from_least
from bridge.scenario.model import Scenario
from bridge.scenario.monitoring import MonitorStep
from bridge.scenario.nodes import ScenarioNode
from bridge.scenario.placement import Placement
from bridge.scenario.services import now_us
from bridge.scenario.timeline import RawStep, TimedEvent, Timeline
from bridge.term import Atom, Pid

# The pause between two rounds doubles, so that a short run ends promptly and a long one costs little.
_FIRST_PAUSE_SECONDS, _LONGEST_PAUSE_SECONDS = 0.002, 0.05
_GRACE_SECONDS = 10.0  # A node has this long to answer once the time limit has passed.
_MESSAGE_KINDS = {"call": "calls", "reply": "replies", "cast": "casts", "probe": "probes"}
_BUCKET_MS = 10  # Messages are counted for each span of this length.


@dataclass
class Outcome:
    """The result of a run. `cycles` are the monitors' reports, or in an unmonitored run the call log's cycles."""

    verdict: str = "timeout"
    seconds: float = 0.0
    cycles: list[str] = field(default_factory=list)
    traffic: Counter[tuple[int, str]] = field(default_factory=Counter)
    """Counts of messages, by the end of their 10 ms span and by kind: calls, replies, casts, probes or proxy."""
    detections: list[tuple[float, float]] = field(default_factory=list)
    """For each reported cycle, in milliseconds: when its last call was made, and when it was reported."""
    mistakes: int = 0
    """Reported cycles that never existed, plus cycles that were never reported."""

    def count(self, *kinds: str) -> int:
        return sum(count for (_, kind), count in self.traffic.items() if kind in kinds)


async def run_once(
    placement: Placement,
    scenario: Scenario,
    seed: int,
    timeout: float,
    on_event: Callable[[Event], None] = lambda event: None,
    *,
    steps: bool = False,
) -> Outcome:
    """Runs `scenario` for at most `timeout` seconds from its first call, and then stops its services.

    `on_event` gets `Step` events only with `steps`. Raises `BridgeError` if a node or a service is lost.
    """
    homes = placement.assign(scenario)
    pids: dict[int, Pid] = {}

    async def start(node: ScenarioNode) -> None:
        actors = [actor for actor, home in homes.items() if home is node]
        monitored = placement.setup.monitored
        rows = [(each, scenario.workers.get(each, []), monitored and each not in scenario.sessions) for each in actors]
        pids.update(zip(actors, (await node.ask((Atom("start"), rows)))[1], strict=True))

    for node in placement.nodes:
        await start(node)
    tables = (Atom("load"), list(pids.items()), list(enumerate(scenario.draw(seed))))
    for node in placement.nodes:
        await node.ask(tables)
    outcome = await _Run(placement, scenario, pids, on_event, steps).run(timeout)
    for node in placement.nodes:
        await node.ask(Atom("clear"))
    return outcome


class _Run:
    """One run whose services have been started."""

    def __init__(
        self,
        placement: Placement,
        scenario: Scenario,
        pids: dict[int, Pid],
        on_event: Callable[[Event], None],
        steps: bool,
    ) -> None:
        self._placement = placement
        self._scenario = scenario
        self._pids = pids
        self._on_event = on_event
        self._steps = steps
        self._outcome = Outcome()
        self._call_log = CallLog(scenario.sessions)
        self._timeline = Timeline(scenario)
        self._timeline.add_actors(pids.items())
        self._reported: dict[tuple[int, ...], TimedEvent] = {}
        self._lost: NodeDown | None = None

    async def run(self, timeout: float) -> Outcome:
        with self._placement.monitoring.listen(self._on_detector_event, self._on_monitor_step, self._on_proxy_messages):
            self._timeline.began_us, began = now_us(), time.monotonic()
            # This loop does not yield. If one session could start before the last is told, it would win every race.
            starter = self._placement.own.mailbox()
            for session, script in self._scenario.sessions.items():
                starter.post(self._pids[session], (GEN_CAST, (Atom("begin"), script)))
            starter.exit()
            over = await self._until_over(began + timeout)
        self._outcome.seconds = time.monotonic() - began
        self._publish(math.inf)
        return self._conclude(over)

    async def _until_over(self, deadline: float) -> bool:
        """Returns whether the run came to its end before `deadline`."""
        cycles: list[tuple[int, ...]] = []
        pause, all_stuck = _FIRST_PAUSE_SECONDS, False
        while True:
            if await self._collect(max(0.0, deadline - time.monotonic()) + _GRACE_SECONDS):
                cycles, all_stuck = self._call_log.cycles()
            # Nodes are asked one after another, so the call log is consistent only after a round with no new steps.
            elif not self._call_log.unfinished or (all_stuck and self._are_reported(cycles)):
                return True
            if time.monotonic() > deadline:
                return not self._call_log.unfinished
            await asyncio.sleep(_FIRST_PAUSE_SECONDS if not self._call_log.unfinished else pause)
            pause = min(2 * pause, _LONGEST_PAUSE_SECONDS)

    def _are_reported(self, cycles: list[tuple[int, ...]]) -> bool:
        return not self._placement.setup.monitored or all(cycle in self._reported for cycle in cycles)

    async def _collect(self, seconds: float) -> bool:
        """Fetches every node's steps, and says whether there were any."""
        asked_us, any_steps = now_us(), False
        for node in self._placement.nodes:
            _, steps = await node.ask(Atom("steps"), seconds)
            any_steps = any_steps or bool(steps)
            for at_us, actor, action, peer, detail in steps:
                at_us -= node.clock_ahead_us
                if action == "call":
                    self._call_log.call(actor, peer, self._timeline.in_ms(at_us))
                elif action == "reply":
                    self._call_log.reply(peer)
                elif action == "done":
                    self._call_log.unfinished.discard(actor)
                elif action == "spawn":
                    self._timeline.add_actors([(peer, detail)])
                elif action == "helper":
                    self._timeline.add_helper(actor, detail)
                    continue
                elif action == "failed":
                    await self._fail(actor)
                self._timeline.add(at_us, actor, (action, peer, detail))
        if self._lost:
            raise BridgeError(f"contact with {self._lost.node} was lost: {self._lost.reason}")
        self._publish(asked_us)
        return any_steps

    async def _fail(self, session: int) -> None:
        for node in self._placement.nodes:  # This raises if a node is lost, which is the likely cause.
            await node.ask(Atom("steps"))
        raise BridgeError(f"session {self._scenario.labels[session]} failed: a service that it needed was stopped")

    def _on_monitor_step(self, pid: Pid, step: MonitorStep) -> None:
        self._timeline.add(now_us(), pid, step)

    def _on_proxy_messages(self, count: int) -> None:
        self._tally(self._timeline.in_ms(now_us()), "proxy", count)

    def _on_detector_event(self, event: Event) -> None:
        if isinstance(event, NodeDown):
            self._lost = event
        self._timeline.add(now_us(), None, event)

    def _publish(self, until_us: float) -> None:
        for item in self._timeline.take(until_us):
            if isinstance(item, RawStep):
                if kind := _MESSAGE_KINDS.get(item.action):
                    self._tally(item.at_ms, kind, 1)
            elif isinstance(item.event, Deadlock):
                self._reported[from_least(list(item.members))] = item
            if self._steps or isinstance(item, TimedEvent):
                self._on_event(self._timeline.as_event(item))

    def _tally(self, at_ms: float, kind: str, count: int) -> None:
        self._outcome.traffic[(int(at_ms) // _BUCKET_MS + 1) * _BUCKET_MS, kind] += count

    def _conclude(self, over: bool) -> Outcome:
        outcome, (real, _) = self._outcome, self._call_log.cycles()
        if self._placement.setup.monitored:
            cycles = [report.members for report in self._reported.values()]
            outcome.mistakes = len(self._reported.keys() ^ set(real))
            found = self._reported.keys() & set(real)
            outcome.detections = sorted((self._call_log.closed_at(each), self._reported[each].at_ms) for each in found)
        else:
            cycles = [self._timeline.from_first(cycle) for cycle in real if over]
        outcome.cycles = sorted(map(self._scenario.path, cycles))
        outcome.verdict = "deadlock" if cycles else "terminated" if over else "timeout"
        return outcome
