"""Answers the observer's questions about the waits that one ddbridge knows of, such as who is behind a cycle."""

from __future__ import annotations

from collections.abc import Callable, Container, Iterable, Iterator, Mapping, Set

from bridge.detect.algorithm import in_order
from bridge.detect.confirm import Pair
from bridge.detect.monitors import Monitors
from bridge.detect.reduction import Needs, knots
from bridge.model.waits import Target, Wait
from bridge.term import Pid, encode


def stuck_behind(monitors: Monitors, members: Iterable[Pid]) -> list[Pid]:
    """Returns those who wait for `members`, directly or not, nearest first."""
    found = list(members)
    seen, start = set(found), len(found)
    for pid in found:
        for wait in monitors.waiting_for(pid):
            if wait.caller not in seen and wait in monitors.waits_of(wait.caller):
                seen.add(wait.caller)
                found.append(wait.caller)
    return found[start:]


def linked_group(monitors: Monitors, cycle: tuple[Wait, ...]) -> list[Pid]:
    """Returns the members of `cycle`, then all who both wait for them and are waited for by them.

    Waits for several processes can link many cycles together, and they are one deadlock.
    """
    members = [wait.caller for wait in cycle]
    if not _branches(monitors, members):
        return members
    behind = set(stuck_behind(monitors, members))
    return members + [pid for _, pid in _reach(monitors, members, behind)]


def representative(monitors: Monitors, cycle: tuple[Wait, ...]) -> tuple[Wait, ...]:
    """Returns the cycle that every observer of a whole group picks for it: a shortest one through its least pid."""
    group = linked_group(monitors, cycle)
    if not _branches(monitors, group):
        return cycle
    start = min(group, key=encode)
    reached_by: dict[Target, Wait] = {pid: wait for wait, pid in _reach(monitors, [start], set(group))}
    return _trace_back(reached_by, start) if start in reached_by else cycle


def cycle_avoiding(monitors: Monitors, pids: list[Pid], avoided: Container[Wait]) -> tuple[Wait, ...]:
    """Returns a cycle among `pids` that has none of the `avoided` waits, or nothing."""
    untried = {pid: iter(in_order(monitors.waits_of(pid))) for pid in pids}
    for start in pids:
        path: dict[Pid, Wait | None] = {start: None}  # The search is depth first, and keeps the wait to each pid.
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


def find_knots(
    monitors: Monitors, any_of: Mapping[Pid, frozenset[Wait]], addresses: Mapping[Target, Pid], avoided: Set[Wait]
) -> Iterator[tuple[tuple[Wait, ...], tuple[Pair, ...]]]:
    """Yields each deadlock that rests on one of the waits `any_of`, as a cycle to show it by and its further waits.

    `addresses` has the names of those who wait for any one. The `avoided` waits are taken to be about to end.
    """

    def callee(wait: Wait) -> Target:
        return monitors.resolve(wait.target) or addresses.get(wait.target, wait.target)

    waits = {pid: state.waits - avoided for pid, state in monitors.waiting.items()}
    waits.update((pid, each) for pid, each in any_of.items() if each.isdisjoint(avoided))
    graph: dict[Target, Needs[Target]] = {
        pid: Needs([callee(wait) for wait in each], pid in any_of) for pid, each in waits.items()
    }
    for component in knots(graph):
        members = {pid: None for pid in sorted(component, key=encode) if isinstance(pid, Pid)}
        inside: dict[Target, list[Wait]] = {
            pid: [wait for wait in in_order(waits[pid]) if callee(wait) in members] for pid in members
        }
        cycle = _cycle_to_show(inside, callee)
        shown = set(cycle)
        further = (wait for each in inside.values() for wait in each if wait not in shown)
        yield cycle, tuple((wait, inside[callee(wait)][0]) for wait in further)


def _cycle_to_show(waits: Mapping[Target, list[Wait]], callee: Callable[[Wait], Target]) -> tuple[Wait, ...]:
    """Returns a shortest cycle through a knot's first member. It passes another member, if there is one."""
    start = next(iter(waits))
    reached_by: dict[Target, Wait] = {}
    order = [start]
    for pid in order:
        for wait in waits[pid]:
            if (target := callee(wait)) not in reached_by and (target != pid or len(waits) == 1):
                reached_by[target] = wait
                order.append(target)
    return _trace_back(reached_by, start)


def _trace_back(reached_by: Mapping[Target, Wait], start: Target) -> tuple[Wait, ...]:
    """Returns the cycle by which a search from `start` came back to it."""
    waits = [reached_by[start]]
    while waits[-1].caller != start:
        waits.append(reached_by[waits[-1].caller])
    return tuple(reversed(waits))
