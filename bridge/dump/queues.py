"""Shows where the largest queues of a dump end.

A dump has no ages. On a busy node many processes are in a call at any instant, so only a queue is worth a report.
"""

from __future__ import annotations

import collections
import heapq
from collections.abc import Mapping
from dataclasses import replace

from bridge.dump.processes import Dump
from bridge.model.events import Stalled
from bridge.model.facts import HIDDEN
from bridge.model.waits import Target, node_of
from bridge.survey.long_waits import LongWaits
from bridge.survey.survey import Survey
from bridge.term import Pid

_MIN_CALLERS = 3  # One caller is being served, and a second may have just arrived. Three are a queue.
_MIN_MESSAGES = 1000  # A healthy server's burst of casts stays below this.
_MAX_MAILBOXES = 5  # Of each node.
_NO_OTHER_END = "A dump does not show who has the other end of a socket, so a cycle may lead through it."


async def largest_queues(
    survey: Survey, long_waits: LongWaits, ends: Mapping[Target, list[Pid]], dumps: Mapping[str, Dump]
) -> list[Stalled]:
    """`ends` has all who wait for each end. An end is shown if it, or one of those, has a queue."""
    waits = survey.map
    callers: collections.Counter[Target] = collections.Counter()
    for group in waits.groups():
        for target in set(map(waits.resolve, group.leads.targets)) if not group.leads.routine else ():
            callers[_pid_at(dumps, target)] += len(group.pids)
    flooded = [
        dump.pid(row)
        for dump in dumps.values()
        for row in heapq.nlargest(_MAX_MAILBOXES, dump.queues, key=dump.queues.__getitem__)
        if dump.queues[row] >= _MIN_MESSAGES
    ]
    queued = {*flooded, *(target for target, count in callers.items() if count >= _MIN_CALLERS)}
    shown = {end: pids for end, pids in ends.items() if _pid_at(dumps, end) in queued or not queued.isdisjoint(pids)}
    on_sockets = {end: pids for end, pids in ends.items() if _may_be_on_a_cycle_of_sockets(survey, dumps, end, pids)}
    shown |= on_sockets
    ended = {_pid_at(dumps, end) for end in shown}
    for pid in flooded:  # One that waits is in the report on what it waits for.
        leads = waits.leads_of(pid)
        if pid not in ended and not (leads and leads.targets):
            shown[pid] = []
    return [
        replace(stall, detail=f"{stall.detail} {_NO_OTHER_END}")
        if end in on_sockets
        else _at_an_instant(stall, dumps[node_of(end)], end)
        for end, stall in await long_waits.stalls(shown)
    ]


def _may_be_on_a_cycle_of_sockets(survey: Survey, dumps: Mapping[str, Dump], end: Target, waiters: list[Pid]) -> bool:
    """A server that reads is mostly waiting for a database. It matters only if one who waits for it has a port."""
    kind = survey.map.kind_of(end) if isinstance(end, Pid) and end in survey.map.glances else None
    if not kind or kind.name != "socket_recv":
        return bool(kind and kind.name == "socket_send")
    rows = ((dumps[pid.node], dumps[pid.node].row_of(pid)) for pid in waiters)
    return any(HIDDEN in dump.summary(row).relations(dump.nodes).links for dump, row in rows if row is not None)


def _pid_at(dumps: Mapping[str, Dump], target: Target) -> Target:
    dump = dumps.get(node_of(target))
    row = dump.row_of(target) if dump else None
    return dump.pid(row) if dump and row is not None else target


def _at_an_instant(stall: Stalled, dump: Dump, end: Target) -> Stalled:
    """A server between two requests has not lost those that it is about to take."""
    row = dump.row_of(end)
    summary = None if row is None else dump.summary(row)
    if stall.state != "idle" or not summary or (summary.status == "waiting" and stall.blocked):
        return stall
    queued = f"It has {summary.queue:,} messages queued."
    if summary.status in ("waiting", "suspended"):
        return replace(stall, state="blocked", detail=f"It is {summary.status}. {queued}")
    return replace(stall, state="working", detail=f"It is running, or about to. {queued}")
