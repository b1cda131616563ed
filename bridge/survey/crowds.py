"""Describes the processes that are stuck behind a deadlock, a long wait, or a node that is out of sight."""

from __future__ import annotations

import time
from collections.abc import Sequence
from dataclasses import replace

from bridge.model.events import Member
from bridge.model.facts import Effort, Facts, Glance
from bridge.model.waits import Target
from bridge.rules import calls, members
from bridge.rules.kind import NO_WAIT
from bridge.survey.survey import Survey
from bridge.survey.waitmap import Group, Waiters, WaitMap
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
    now = time.monotonic()
    glances = [survey.map.glances.get(pid) for pid in pids]
    found = _from_glances(survey.map, glances, now)

    def briefly(facts: Facts, at: int) -> Member:
        glance, known = glances[at], found[at]
        assert glance and known
        searching = facts.with_effort(Effort.NORMAL) if deadlocked and at < _MAX_SEARCHED else facts
        member = members.briefly(searching, glance, known.waits, now, known.resource)
        if at < _MAX_REQUESTS and member.waits == "call" and not member.own_frame:
            return replace(member, request=calls.request_of(facts, glance.pid))
        return member

    asked = [at for at, glance in enumerate(glances[:_MAX_ASKED]) if glance]
    others = [at for at, glance in enumerate(glances) if not glance]  # These are Python's, or known through a proxy.
    described: list[Member | None] = [
        *await survey.fetcher.solve(survey.fetcher.facts(Effort.OPTIONAL), briefly, asked)
    ]
    described += await survey.detector.describe([pids[at] for at in others])
    for at, member in zip([*asked, *others], described, strict=True):
        found[at] = member
    return tuple(filter(None, found))


def _from_glances(waits: WaitMap, glances: Sequence[Glance | None], now: float) -> list[Member | None]:
    """Those who have not been read have the kind and the resource of their posture."""

    def member(glance: Glance) -> Member:
        if reading := waits.readings.get(glance.pid):
            kind, leads = reading.kind, reading.leads
        else:
            kind, leads = waits.leads.get(glance.posture, (None, NO_WAIT))
        return members.from_glance(glance, kind.name if kind else None, now, leads.resource)

    return [glance and member(glance) for glance in glances]


async def behind(survey: Survey, ends: Sequence[Target]) -> tuple[Member, ...]:
    return await describe(survey, await stuck_behind(survey, ends), deadlocked=True)
