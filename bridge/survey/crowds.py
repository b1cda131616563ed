"""Describes the processes that are stuck behind a deadlock, a long wait, or a node that is out of sight."""

from __future__ import annotations

import time
from collections.abc import Sequence
from dataclasses import replace

from bridge.model.events import Member
from bridge.model.facts import Effort, Facts
from bridge.model.waits import Target
from bridge.rules import calls, members
from bridge.survey.survey import Survey
from bridge.survey.waitmap import Group, Waiters
from bridge.term import Pid

# The nearest of a crowd are asked for their modules and names. The rest are described by their glance alone, which
# costs the node nothing more.
_MAX_ASKED = 2000
# Behind a cycle, the stacks of this many may be read to find the program's own frame under a deep library.
_MAX_SEARCHED = 20
# A caller with no frame of the program's own is known only by its request, which is read for this many.
_MAX_REQUESTS = 100
# A waiter with several monitors is read to find which of them it waits for, up to this many. One beyond that is
# listed because it is in a call and monitors a stuck process.
_MAX_READ = 20_000


async def sharpen(survey: Survey, groups: Sequence[Group]) -> bool:
    """Reads those whose leads name too many targets. Returns whether there were any."""
    unsure = [pid for group in groups if not group.leads.exact for pid in group.pids if pid not in survey.map.readings]
    await survey.read(unsure[:_MAX_READ], survey.fetcher.facts(Effort.OPTIONAL), Effort.SAFE)
    return bool(unsure)


async def stuck_behind(survey: Survey, ends: Sequence[Target]) -> list[Pid]:
    """Those who cannot go on until `ends` do, nearest first."""

    def find() -> list[Group]:
        groups = (group for group in survey.map.groups() if not group.leads.routine)
        return Waiters(groups, survey.map.resolve).behind(ends, only_stuck=True)

    async with survey.between_passes:
        found = find()
        if await sharpen(survey, found):
            found = find()
    excluded = set(ends)
    return [pid for group in found for pid in group.pids if pid not in excluded]


async def describe(survey: Survey, pids: Sequence[Pid], *, deadlocked: bool = False) -> tuple[Member, ...]:
    waits, now = survey.map, time.monotonic()
    swept = {pid: (glance, waits.kind_of(pid)) for pid in pids if (glance := waits.glances.get(pid))}
    resources = {pid: leads.resource for pid in swept if (leads := waits.leads_of(pid))}

    nearest = set(pids[:_MAX_SEARCHED]) if deadlocked else set()
    near = set(pids[:_MAX_REQUESTS])

    def briefly(facts: Facts, pid: Pid) -> Member:
        glance, kind = swept[pid]
        searching = facts.with_effort(Effort.NORMAL) if pid in nearest else facts
        member = members.briefly(searching, glance, kind.name if kind else None, now, resources.get(pid))
        if pid in near and member.waits == "call" and not member.own_frame:
            return replace(member, request=calls.request_of(facts, pid))
        return member

    asked = [pid for pid in pids[:_MAX_ASKED] if pid in swept]
    found: dict[Pid, Member | None] = dict(
        zip(asked, await survey.fetcher.solve(survey.fetcher.facts(Effort.OPTIONAL), briefly, asked), strict=True)
    )
    others = [pid for pid in pids if pid not in swept]  # These are Python's, or are known only through a proxy.
    found.update(zip(others, await survey.detector.describe(others), strict=True))
    for pid, (glance, kind) in swept.items():
        if pid not in found:
            found[pid] = members.from_glance(glance, kind.name if kind else None, now, resources.get(pid))
    return tuple(member for pid in pids if (member := found[pid]))


async def behind(survey: Survey, ends: Sequence[Target]) -> tuple[Member, ...]:
    return await describe(survey, await stuck_behind(survey, ends), deadlocked=True)
