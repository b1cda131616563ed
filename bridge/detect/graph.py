"""Questions about the waits that one ddbridge knows of, asked once a report is due."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator

from bridge.detect.algorithm import Target, Wait
from bridge.detect.monitors import Monitors
from bridge.term import Pid, encode


def stuck_behind(monitors: Monitors, members: Iterable[Pid]) -> list[Pid]:
    """Those who wait for `members`, directly or not, nearest first."""
    found = list(members)
    seen, start = set(found), len(found)
    for pid in found:
        for wait in monitors.waiting_for(pid):
            if wait.caller not in seen and wait.caller in monitors.locks:
                seen.add(wait.caller)
                found.append(wait.caller)
    return found[start:]


def representative(monitors: Monitors, cycle: tuple[Wait, ...]) -> tuple[Wait, ...]:
    """The cycle that every observer picks for the knot around `cycle`: a shortest one through its least pid.

    Waits for several processes can tie many cycles together, and they are one deadlock.
    """
    members = [wait.caller for wait in cycle]
    if all(len(monitors.waits_of(pid)) < 2 for pid in members):
        return cycle
    behind = {*members, *stuck_behind(monitors, members)}
    knot = [pid for _, pid in _reach(monitors, members[0], behind.__contains__)]
    if members[0] not in knot:
        return cycle
    start = min(knot, key=encode)
    reached_by = {pid: wait for wait, pid in _reach(monitors, start, behind.__contains__)}
    if start not in reached_by:
        return cycle
    waits = [reached_by[start]]
    while waits[-1].caller != start:
        waits.append(reached_by[waits[-1].caller])
    return tuple(reversed(waits))


def _reach(monitors: Monitors, start: Pid, allowed: Callable[[Pid], bool]) -> Iterator[tuple[Wait, Pid]]:
    order, seen = [start], set()
    for pid in order:
        for wait in sorted(monitors.waits_of(pid), key=lambda wait: encode(wait.target)):
            callee = monitors.resolve(wait.target)
            if callee and callee not in seen and allowed(callee):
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
