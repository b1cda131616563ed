"""Questions about the waits that one ddbridge knows of, asked once a report is due."""

from __future__ import annotations

from collections.abc import Container, Iterable, Iterator

from bridge.detect.algorithm import Target, Wait, in_order
from bridge.detect.monitors import Monitors
from bridge.term import Pid, encode


def stuck_behind(monitors: Monitors, members: Iterable[Pid]) -> list[Pid]:
    """Those who wait for `members`, directly or not, nearest first."""
    found = list(members)
    seen, start = set(found), len(found)
    for pid in found:
        for wait in monitors.waiting_for(pid):
            if wait.caller not in seen and wait in monitors.waits_of(wait.caller):
                seen.add(wait.caller)
                found.append(wait.caller)
    return found[start:]


def knot(monitors: Monitors, cycle: tuple[Wait, ...]) -> list[Pid]:
    """The members of `cycle`, then all who both wait for them and are waited for by them.

    Waits for several processes can tie many cycles together, and they are one deadlock.
    """
    members = [wait.caller for wait in cycle]
    if not _branches(monitors, members):
        return members
    behind = set(stuck_behind(monitors, members))
    return members + [pid for _, pid in _reach(monitors, members, behind)]


def representative(monitors: Monitors, cycle: tuple[Wait, ...]) -> tuple[Wait, ...]:
    """The cycle that every observer of a whole knot picks for it: a shortest one through its least pid."""
    tied = knot(monitors, cycle)
    if not _branches(monitors, tied):
        return cycle
    start = min(tied, key=encode)
    reached_by = {pid: wait for wait, pid in _reach(monitors, [start], set(tied))}
    if start not in reached_by:
        return cycle
    waits = [reached_by[start]]
    while waits[-1].caller != start:
        waits.append(reached_by[waits[-1].caller])
    return tuple(reversed(waits))


def cycle_avoiding(monitors: Monitors, pids: list[Pid], avoided: Container[Wait]) -> tuple[Wait, ...]:
    """A cycle among `pids` that has none of the `avoided` waits, or nothing."""
    untried = {pid: iter(in_order(monitors.waits_of(pid))) for pid in pids}
    for start in pids:
        path: dict[Pid, Wait | None] = {start: None}  # Depth first: each pid, with the wait that led to it.
        while path:
            wait = next(untried[next(reversed(path))], None)
            if wait is None:
                path.popitem()
            elif wait not in avoided and (callee := monitors.resolve(wait.target)) and callee in untried:
                if callee in path:
                    return (*filter(None, list(path.values())[list(path).index(callee) + 1 :]), wait)
                path[callee] = wait
    return ()


def _branches(monitors: Monitors, pids: list[Pid]) -> bool:
    return any(len(monitors.waits_of(pid)) > 1 for pid in pids)


def _reach(monitors: Monitors, starts: list[Pid], allowed: Container[Pid]) -> Iterator[tuple[Wait, Pid]]:
    order, seen = list(starts), set()
    for pid in order:
        for wait in in_order(monitors.waits_of(pid)):
            callee = monitors.resolve(wait.target)
            if callee and callee not in seen and callee in allowed:
                seen.add(callee)
                order.append(callee)
                yield wait, callee


def chain_ends(monitors: Monitors, waits: set[Wait]) -> dict[Target, list[Pid]]:
    """Where chains made of `waits` end, each end with all who wait for it, nearest first."""
    callers = {wait.caller for wait in waits}
    ends: dict[Target, list[Pid]] = {}
    for wait in waits:
        callee = monitors.resolve(wait.target)
        if callee not in callers:
            ends.setdefault(callee or wait.target, []).append(wait.caller)
    for direct in ends.values():
        direct.sort(key=encode)
        direct += [pid for pid in stuck_behind(monitors, direct) if pid in callers]
    return ends
