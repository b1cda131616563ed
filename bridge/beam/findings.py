"""What is worth saying besides deadlocks: waits that lead out of sight, and where long chains end."""

from __future__ import annotations

from collections.abc import Iterable

from bridge.detect import graph
from bridge.detect.algorithm import Wait
from bridge.detect.detector import Detector
from bridge.model.events import Caution, Stalled, Uninspected
from bridge.term import Atom, Pid

NOT_FOLLOWED = "it is not among the named nodes, and no ddbridge watches it"
_MOST_STALLS = 10


def all_waits(detector: Detector) -> set[Wait]:
    return {wait for lock in detector.monitors.locks.values() for wait in lock.waits}


def loose_ends(detector: Detector, waits: Iterable[Wait]) -> dict[Atom, list[Pid]]:
    """The nodes outside our sight that `waits` lead to, each with those who wait for it directly."""
    ends: dict[Atom, list[Pid]] = {}
    for wait in waits:
        if wait.target_node not in detector.sites:
            ends.setdefault(wait.target_node, []).append(wait.caller)
    return ends


async def is_watched_by_another(detector: Detector, node: Atom, waiter: Pid) -> bool:
    """Whether `node` has a host, asked by way of the node of one who waits for it."""
    site = detector.sites.get(waiter.node)
    return bool(site and await site.ask((node,), (Atom("owes"), [])) == ("ok", []))


async def uninspected(detector: Detector, node: str, reason: str, waiters: list[Pid]) -> Uninspected:
    blocked = await detector.describe([*waiters, *graph.stuck_behind(detector.monitors, waiters)])
    return Uninspected(node=str(node), reason=reason, blocked=tuple(filter(None, blocked)))


async def stalls(detector: Detector, lasting: set[Wait]) -> list[Stalled]:
    """The ends of the chains that most processes wait in."""
    ends = [
        (end, waiters)
        for end, waiters in graph.chain_ends(detector.monitors, lasting).items()
        if (end.node if isinstance(end, Pid) else end[1]) in detector.sites
    ]
    found: dict[tuple[str, str], Stalled] = {}
    for end, waiters in sorted(ends, key=lambda pair: -len(pair[1]))[:_MOST_STALLS]:
        member, *blocked = await detector.describe([end, *waiters])
        if member and any(blocked):
            earlier = found.get((member.node, member.pid))  # Some know it by pid, others by name.
            crowd = (*(earlier.blocked if earlier else ()), *filter(None, blocked))
            found[member.node, member.pid] = Stalled(end=member, blocked=crowd)
    return list(found.values())


def unreadable(node: str, count: int) -> Caution:
    return Caution(
        node=str(node),
        reason=f"the stacks of {count} waiting process(es) are too large to read or have an unknown layout; "
        "a cycle through them can only be suspected",
    )
