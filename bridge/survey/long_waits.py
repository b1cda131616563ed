"""Finds where the waits that last, and are part of no deadlock, come to an end."""

from __future__ import annotations

import asyncio
import time
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field

from bridge.detect.reduction import Needs, cyclic_components, stuck
from bridge.model.events import Member, Stalled
from bridge.model.facts import Effort, Facts
from bridge.model.waits import Target, node_of
from bridge.rules import chain_ends
from bridge.survey import crowds
from bridge.survey.survey import Survey
from bridge.survey.waitmap import Group, Waiters
from bridge.term import Atom, Pid

_MAX_SHOWN = 10  # More ends than this would bury the ones that matter.
_MAX_EXAMINED = 200  # The ends with the most direct waiters are ranked by their whole crowd.
_MAX_SHARING = 3  # The holders of one pool have the same crowd, which is shown behind this many of them.
_SHARED_CROWD = 1000  # A crowd larger than this is shown only once.
_MAX_DIRECT = 100  # An idle end is searched for the requests of this many of its callers.
_SAMPLE_SECONDS = 0.2  # An end is watched for this long, to tell whether it works.


@dataclass
class Chains:
    """The lasting waits of one moment, sorted by where they lead."""

    ends: dict[Target, list[Pid]] = field(default_factory=dict)  # Each with all who wait for it, nearest first.
    out_of_sight: dict[Atom, list[Pid]] = field(default_factory=dict)  # The same for nodes that are no sites.
    unexplained: list[Pid] = field(default_factory=list)  # These form a cycle that has no report.


class LongWaits:
    """A wait is long once it has been seen for `seconds`."""

    def __init__(self, survey: Survey, seconds: float, sample_seconds: float = _SAMPLE_SECONDS) -> None:
        self._survey = survey
        self._sample_seconds = sample_seconds
        self._seconds = seconds
        self._first_seen: dict[tuple[Pid, int], float] = {}  # For the waits that only the monitors know.

    async def unreported(self, *, lasting: bool = True) -> list[Group]:
        """The waiters that no report accounts for. Without `lasting`, also those that may yet turn out short."""
        async with self._survey.between_passes:
            groups = self._unreported(lasting)
            if lasting and await crowds.sharpen(self._survey, groups):
                groups = self._unreported(lasting)
        return groups

    def _unreported(self, lasting: bool) -> list[Group]:
        waits, now = self._survey.map, time.monotonic()
        marks = [(pid, state.mark) for pid, state in self._survey.detector.monitors.waiting.items()]
        self._first_seen = {key: self._first_seen.get(key, now) for key in marks}
        since = {pid: seen for (pid, _), seen in self._first_seen.items()}

        groups = list(waits.groups())
        reported: list[Target] = [pid for case in self._survey.detector.cases if case.report for pid in case.members]
        behind = {id(group) for group in Waiters(groups, waits.resolve).behind(reported, only_stuck=True)}
        members = set(reported)

        def counts(pid: Pid) -> bool:
            glance = waits.glances.get(pid)
            if pid in members or (glance and glance.moving):
                return False
            began = glance.since if glance else since.get(pid, now)
            return not lasting or began is None or now - began >= self._seconds

        kept = [
            Group(pids, group.leads)
            for group in groups
            # One that only may be behind a deadlock is kept, until it has been read.
            if not (id(group) in behind and group.leads.exact) and (pids := [pid for pid in group.pids if counts(pid)])
        ]
        awaited = {waits.resolve(target) for group in kept if not group.leads.routine for target in group.leads.targets}
        return [group for group in kept if self._is_of_interest(group, awaited)]

    def _is_of_interest(self, group: Group, awaited: Collection[Target]) -> bool:
        if group.leads.routine:
            return any(pid in awaited for pid in group.pids)
        first = next(iter(group.pids))
        kind = self._survey.map.kind_of(first) if first in self._survey.map.glances else None
        return bool(group.leads.targets or (kind and kind.worth_showing))

    async def chains(self) -> Chains:
        waits, sites = self._survey.map, self._survey.detector.sites
        groups = await self.unreported()
        waiters = Waiters(groups, waits.resolve)
        going_on = {pid: group for group in groups if group.leads.targets for pid in group.pids if pid in waiters.of}
        reported = {pid for case in self._survey.detector.cases if case.report for pid in case.members}
        ends = [end for end in waiters.of if end not in going_on and end not in reported]
        found = Chains()

        unseen: dict[Atom, list[Target]] = {}
        for end in ends:
            if node_of(end) not in sites:
                unseen.setdefault(node_of(end), []).append(end)
        found.out_of_sight = {node: _pids(waiters.behind(theirs)) for node, theirs in unseen.items()}

        seen = [end for end in ends if node_of(end) in sites]
        seen.sort(key=lambda end: -sum(len(group.pids) for group in waiters.of[end]))
        shown: dict[int, int] = {}
        for end in seen[:_MAX_EXAMINED]:
            crowd = waiters.behind([end])
            shown[id(crowd[0])] = times = shown.get(id(crowd[0]), 0) + 1
            if times <= (_MAX_EXAMINED if sum(len(group.pids) for group in crowd) <= _SHARED_CROWD else 1):
                found.ends[end] = _pids(crowd)
        for group in groups:
            if not group.leads.targets:
                found.ends.update({pid: [] for pid in list(group.pids)[:_MAX_SHOWN] if pid not in found.ends})

        # A wait for any one of several that has a way out is on no deadlock, although it may be on a cycle.
        plain = {
            pid: Needs([*map(waits.resolve, group.leads.targets)], group.leads.any_one)
            for pid, group in going_on.items()
        }
        found.unexplained = [pid for part in cyclic_components(stuck(plain)) for pid in part if isinstance(pid, Pid)]
        return found

    async def stalls(self, ends: dict[Target, list[Pid]]) -> list[tuple[Target, Stalled]]:
        """The reports on the ends that most processes wait for. Of a pool's holders, those that do not work come first."""
        ranked = sorted(ends, key=lambda end: -len(ends[end]))[: _MAX_SHOWN * _MAX_SHARING]
        examined = await self._examine(ranked, ends)
        merged: dict[tuple[str, str], tuple[Target, chain_ends.End, list[Pid]]] = {}
        for end, found in examined.items():  # Some know a process by its pid, and others by its name.
            key = (found.member.node, found.member.pid)
            merged[key] = (end, found, [*merged.get(key, ((), (), []))[2], *ends[end]])
        reports: list[tuple[Target, Stalled]] = []
        times_shown: dict[Pid, int] = {}
        for end, found, pids in sorted(merged.values(), key=lambda each: (-len(each[2]), each[1].state == "working")):
            if pids:
                times_shown[pids[0]] = times_shown.get(pids[0], 0) + 1
            if len(reports) < _MAX_SHOWN and (not pids or times_shown[pids[0]] <= _MAX_SHARING):
                blocked = await crowds.describe(self._survey, pids)
                if blocked or not pids:
                    reports.append(
                        (end, Stalled(end=found.member, blocked=blocked, state=found.state, detail=found.detail))
                    )
        return reports

    async def _examine(self, ranked: Sequence[Target], ends: dict[Target, list[Pid]]) -> dict[Target, chain_ends.End]:
        fetcher = self._survey.fetcher
        ours = [end for end in ranked if node_of(end) in fetcher.sources]
        found: dict[Target, chain_ends.End] = {}
        if ours:
            began = time.monotonic()
            before = await fetcher.solve(fetcher.facts(Effort.OPTIONAL), chain_ends.sample, ours)
            await asyncio.sleep(self._sample_seconds)
            now, behind = time.monotonic(), [self._crowd(end, ends[end]) for end in ours]

            def examine(facts: Facts, at: int) -> chain_ends.End | None:
                return chain_ends.examine(facts, before[at], now - began, behind[at], now)

            results = await fetcher.solve(fetcher.facts(Effort.OPTIONAL), examine, range(len(ours)))
            found.update((end, result) for end, result in zip(ours, results, strict=True) if result)
        hosted = [end for end in ranked if end not in ours]
        for end, member in zip(hosted, await self._survey.detector.describe(hosted), strict=True):
            if member:
                found[end] = _hosted_end(member)
        return found

    def _crowd(self, end: Target, pids: list[Pid]) -> chain_ends.Crowd:
        waits = self._survey.map
        nearest = ((waits.glances.get(pid), waits.leads_of(pid)) for pid in pids[:_MAX_DIRECT])
        direct = [glance for glance, leads in nearest if glance and leads and end in map(waits.resolve, leads.targets)]
        return chain_ends.Crowd(direct, set(pids))


def _pids(groups: list[Group]) -> list[Pid]:
    return [pid for group in groups for pid in group.pids]


def _hosted_end(member: Member) -> chain_ends.End:
    """A Python service shows a stack only while it is inside a callback."""
    return chain_ends.End(member, "blocked" if member.stack else "idle", None)
