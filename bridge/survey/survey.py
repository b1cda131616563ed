"""Decides which processes to read, and tells the detector what they wait for.

The sweeps report every lasting waiter by a cheap glance. Reading a stack can harm a node, so a process is read only
if its leads put it on a possible cycle, or if its kind of wait shows no leads at all. A healthy node with slow calls
is therefore not read. Only the candidates' waits go to the monitors; the crowd behind them stays in the `WaitMap`.
"""

from __future__ import annotations

import asyncio
import contextlib
import logging
import math
import time
from collections.abc import Callable, Iterable, Sequence

from bridge.detect.detector import Detector
from bridge.detect.protocol import Site
from bridge.model.errors import Exit
from bridge.model.facts import Effort, Facts, Glance, Posture
from bridge.model.waits import Blocked, Target, Wait, node_of
from bridge.rules import catalogue
from bridge.rules.kind import MUST_READ, Kind
from bridge.survey.fetching import Fetcher
from bridge.survey.source import Source
from bridge.survey.tracker import Entry, Tracker
from bridge.survey.waitmap import Reading, WaitMap
from bridge.survey.witness import TRIES, TRY_SECONDS, AnswerTest, Witness, has_answer_queued
from bridge.term import Atom, Pid

log = logging.getLogger("bridge.survey")

# The holders of a pool or lock are read again this often, or less often if that would take more than one part in
# `_REFRESH_SHARE` of the nodes' time.
_REFRESH_SECONDS, _REFRESH_SHARE = 0.5, 100
# A reading that is a guess is made again after the first pause, and the pause doubles up to the second.
_FIRST_RETRY_SECONDS, _MAX_RETRY_SECONDS = 0.5, 60.0
_READ_AT_ONCE = 1000  # After each batch the candidates are found anew, which may spare the rest.
_MAX_FOLLOWED = 200  # Each followed process costs its node a look in every round.
_MIN_PASS_GAP_SECONDS = 0.02  # Eager probes change the monitors with every call, and a pass for each would be a waste.


class Survey:
    """`expected` gives the nodes that are about to become sites. Waits for them are not read as if they led out of sight."""

    def __init__(self, detector: Detector, probe_delay: float = 0.0, expected: Callable[[], set[Atom]] = set) -> None:
        self.detector = detector
        self.map = WaitMap(detector.monitors)
        self.sources: dict[str, Source] = {}
        self.fetcher = Fetcher(self.sources, detector.sites)
        self.trouble: Exit | None = None  # Why the last pass could not be finished.
        self.on_leads: Callable[[], None] = lambda: None  # It is called when the nodes that waits lead to are known.
        self._probe_delay = probe_delay
        self._expected = expected
        self._trackers: dict[str, Tracker] = {}
        self._published: set[Pid] = set()
        self._pauses: dict[Pid, float] = {}
        self._followed: dict[str, list[Target]] = {}
        self._next_refresh = 0.0
        self._sites_of_last_pass: set[str] = set()
        self._changed = asyncio.Event()
        self.between_passes = asyncio.Lock()  # During a pass the map lacks the readings that are being renewed.
        detector.on_refuted.append(self._refuted)
        detector.on_input.append(self._changed.set)

    def close(self) -> None:
        self.detector.on_refuted.remove(self._refuted)
        self.detector.on_input.remove(self._changed.set)

    # Nodes

    def tracker(self, node: Atom) -> Tracker:
        if node not in self._trackers:
            self._trackers[node] = Tracker(self.detector, self._probe_delay, self.map.glances.__contains__)
        return self._trackers[node]

    def add_source(self, node: Atom, source: Source, is_answered: AnswerTest = has_answer_queued) -> Witness:
        """Starts to survey a BEAM node or a dump, whose waiters then come through `note`."""
        witness = Witness(node, source, self.fetcher, self.detector.sites, self.map.glances.get, is_answered)
        self.sources[node], self.detector.sites[node] = source, witness
        self._followed.pop(node, None)
        return witness

    def add_site(self, node: Atom, site: Site) -> None:
        """Starts to survey a Python node, whose exact waits then come through its `tracker`."""
        self.detector.sites[node] = site

    def remove_node(self, node: Atom, why: str) -> None:
        self.sources.pop(node, None)
        self.detector.sites.pop(node, None)
        self._sites_of_last_pass.discard(node)
        self.tracker(node).clear(why)
        self.note(self.waiters_on(node))
        del self._trackers[node]

    def waiters_on(self, node: Atom) -> list[Pid]:
        return [pid for posture, pids in self.map.postures.items() if posture.node == node for pid in pids]

    def note(self, changes: Iterable[Glance | Pid]) -> None:
        """Takes the glances of processes that wait, and the pids of those that wait no more."""
        for change in changes:
            pid = change if isinstance(change, Pid) else change.pid
            self._pauses.pop(pid, None)
            if isinstance(change, Pid) or _is_ours(change.posture):
                self.map.remove(pid)
                self._publish(pid, None)
            else:
                self.map.note(change)
            self._changed.set()

    def leads_out_of_sight(self) -> bool:
        groups = (group for group in self.map.groups() if not group.leads.routine)
        return any(node_of(target) not in self.detector.sites for group in groups for target in group.leads.targets)

    # Passes

    async def run(self) -> None:
        """Keeps the detector up to date, until cancelled."""
        while True:
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(_REFRESH_SECONDS):
                    await self._changed.wait()
            began = time.process_time()
            try:
                await self.update()
            except Exception:  # A rule that fails on one node's facts must not end the watch of all.
                log.exception("could not read the waiting processes")
                await asyncio.sleep(_MAX_RETRY_SECONDS / 10)
            await asyncio.sleep(max(_MIN_PASS_GAP_SECONDS, min(time.process_time() - began, _REFRESH_SECONDS)))

    async def update(self, *, afresh: bool = False) -> None:
        """Reads what has changed and needs reading. With `afresh`, that is all holders and guesses, whatever the pace."""
        async with self.between_passes:
            self._changed.clear()
            now, busy = time.monotonic(), self._busy_seconds()
            # Once a node has joined, the guesses that were made without it can be replaced by proofs.
            afresh = afresh or not self.detector.sites.keys() <= self._sites_of_last_pass
            self._sites_of_last_pass = set(self.detector.sites)
            refresh = afresh or now >= self._next_refresh
            try:
                await self._pass(math.inf if afresh else now, refresh)
                self.trouble = None
            except Exit as error:
                self.trouble = error
            if refresh:
                self._next_refresh = now + max(_REFRESH_SECONDS, (self._busy_seconds() - busy) * _REFRESH_SHARE)

    async def _pass(self, expired_by: float, refresh: bool) -> None:
        waits, facts = self.map, self.fetcher.facts(Effort.OPTIONAL)
        for pid, reading in list(waits.readings.items()):
            is_shared_posture = _is_shared(waits.leads.get(waits.glances[pid].posture, (None,))[0])
            if (reading.expires is not None and reading.expires <= expired_by) or (
                refresh and (_is_shared(reading.kind) or is_shared_posture)
            ):
                del waits.readings[pid]
        postures = [p for p in waits.postures if p not in waits.leads or (refresh and _is_shared(waits.leads[p][0]))]
        for posture, found in zip(postures, await self.fetcher.solve(facts, catalogue.leads_of, postures), strict=True):
            if posture in waits.postures:
                waits.leads[posture] = found

        blind = (pids for posture, pids in waits.postures.items() if waits.leads.get(posture, (0, 0))[1] is MUST_READ)
        await self.read([pid for pids in blind for pid in pids if pid not in waits.readings], facts, Effort.NORMAL)

        self.on_leads()
        in_sight = self._expected().union(self.detector.sites)
        # The former holders of a busy pool are soon its waiters again, and then seem to be a knot. So a wait for
        # holders is read only while its leads are new, which also keeps those reads to the pace of the refresh.
        outdated = {posture for posture, (kind, _) in waits.leads.items() if _is_shared(kind)}.difference(postures)
        read_now: set[Pid] = set()
        while True:
            candidates = waits.candidates(lambda node: node not in in_sight)
            unread = [pid for pid in candidates if pid not in read_now and self._needs_reading(pid)]
            unread = [pid for pid in unread if waits.glances[pid].posture not in outdated]
            if not unread:
                break
            # One process that monitors many makes all of them candidates, until it has been read.
            batch = ([pid for pid in unread if candidates[pid] > 1] or unread)[:_READ_AT_ONCE]
            read_now.update(batch)
            await self.read(batch, self.fetcher.facts(Effort.SAFE), self.detector.effort, is_candidate=True)

        # A member that the sweep has listed again during this pass only seems to be out of its cycle until the next.
        if not any(map(self._lacks_leads, self._published)):
            for pid in self._published - candidates.keys():
                self._publish(pid, None)
        for pid in candidates:
            if pid in waits.readings:
                self._publish(pid, waits.readings[pid].blocked)
        self._follow(candidates)

    def _lacks_leads(self, pid: Pid) -> bool:
        return self.map.leads_of(pid) is MUST_READ

    def _needs_reading(self, pid: Pid) -> bool:
        reading = self.map.readings.get(pid)
        return reading is None or bool(reading.blocked and reading.blocked.unread and not reading.as_candidate)

    async def read(self, pids: Sequence[Pid], facts: Facts, most: Effort, *, is_candidate: bool = False) -> None:
        """Reads processes with the effort of `facts`, and with more, up to `most`, where that leaves a guess.

        For a process that is no candidate, a guess that names one target is good enough.
        """
        swept = {pid: self.map.glances[pid] for pid in pids if pid in self.map.glances}
        found: dict[Pid, tuple[Kind, Blocked] | None] = {}
        unsure = list(swept)
        for effort in range(facts.effort, most + 1):
            found |= await self._read_asleep([swept[pid] for pid in unsure], facts.with_effort(Effort(effort)))
            guesses = {pid: each[1] for pid in unsure if (each := found[pid]) and each[1].unread}
            unsure = [pid for pid, blocked in guesses.items() if is_candidate or len(blocked.waits) != 1]
        now = time.monotonic()
        for pid, glance in swept.items():
            if self.map.glances.get(pid) is glance:  # Otherwise the sweep has told of a change meanwhile.
                kind, blocked = found[pid] or (None, None)
                is_idle = blocked and blocked.routine and not blocked.waits  # Its monitors then do not matter.
                has_choice = len(glance.posture.monitors) > 1 and not is_idle
                is_sure = blocked and not (blocked.unread or glance.moving or has_choice)
                expires = None if is_sure else now + self._next_pause(pid)
                self.map.readings[pid] = Reading(kind, blocked, expires, is_candidate)

    async def _read_asleep(self, swept: list[Glance], facts: Facts) -> dict[Pid, tuple[Kind, Blocked] | None]:
        """One that retries is read again if it is met between two sleeps, where it would seem to have left its wait."""
        found: dict[Pid, tuple[Kind, Blocked] | None] = {}
        for tries_left in reversed(range(TRIES)):
            pids = [glance.pid for glance in swept]
            results = await self.fetcher.solve(facts, _read_afresh, pids)
            found.update(zip(pids, results, strict=True))
            others = (glance for glance, each in zip(swept, results, strict=True) if not (each and each[0].retries))
            swept = [glance for glance in others if catalogue.retries(glance.posture)]
            if not (swept and tries_left):
                break
            await asyncio.sleep(TRY_SECONDS)
            facts = self.fetcher.facts(facts.effort)
        return found

    def _next_pause(self, pid: Pid) -> float:
        pause = self._pauses.get(pid, _FIRST_RETRY_SECONDS)
        self._pauses[pid] = min(2 * pause, _MAX_RETRY_SECONDS)
        return pause

    def _publish(self, pid: Pid, blocked: Blocked | None) -> None:
        if blocked and blocked.waits:
            self._published.add(pid)
            entry = Entry(frozenset(blocked.waits), self.map.glances[pid].addresses, blocked.any_one)
            self.tracker(pid.node).watch(pid, entry)
        elif pid in self._published:
            self._published.remove(pid)
            self.tracker(pid.node).watch(pid, None)

    def _refuted(self, wait: Wait) -> None:
        """The process is read again after a pause, since it may well be in a new wait of the same posture.

        One that has no reading is about to be read anyway, and a pause would only hold that up.
        """
        if tracker := self._trackers.get(wait.caller.node):
            tracker.refuted(wait)
        if wait.caller in self.map.readings:
            self.map.readings[wait.caller] = Reading(None, None, time.monotonic() + self._next_pause(wait.caller))
            self._publish(wait.caller, None)

    def _follow(self, candidates: Iterable[Pid]) -> None:
        """The agent follows monitors by itself. It is told of the candidates, and of targets that no monitor shows."""
        every_leads = [reading.leads for reading in self.map.readings.values()]
        every_leads += [leads for kind, leads in self.map.leads.values() if _is_shared(kind)]
        wanted: dict[str, list[Target]] = {node: [] for node in self.sources}
        targets = (target for leads in every_leads if not leads.routine for target in leads.targets)
        for target in dict.fromkeys([*candidates, *targets]):
            if len(theirs := wanted.get(node_of(target), [])) < _MAX_FOLLOWED:
                theirs.append(target)
        for node, theirs in wanted.items():
            if set(theirs) != set(self._followed.get(node, ())):
                self._followed[node] = theirs
                self.sources[node].follow(theirs)

    def _busy_seconds(self) -> float:
        return max((source.busy_seconds for source in self.sources.values()), default=0.0)


def _read_afresh(facts: Facts, pid: Pid) -> tuple[Kind, Blocked] | None:
    glance = facts.glance(pid)
    return glance and catalogue.read(facts, glance)


def _is_shared(kind: Kind | None) -> bool:
    return bool(kind and kind.shared)


def _is_ours(posture: Posture) -> bool:
    """Whether this is a process of some ddbridge's agent. A scenario's services are not, though we load them too."""
    modules = (place.function.module for place in posture.stack)
    return any(module.startswith("ddbridge_") and not module.startswith("ddbridge_scenario") for module in modules)
