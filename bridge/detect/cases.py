"""Keeps the deadlocks that are claimed or stand, so that each is examined and reported once. It does no I/O.

Waits for all of several processes can link many cycles into one group, which is still one deadlock. One case is the
group's primary, and the other cycles are deferred until it ends or turns out to be doubtful.
"""

from __future__ import annotations

from collections.abc import Collection, Iterable
from dataclasses import dataclass, field

from bridge.detect.confirm import Pair, Verdict
from bridge.detect.monitors import fingerprint
from bridge.model.events import Cycle, Deadlock
from bridge.model.waits import Wait
from bridge.term import Pid


@dataclass(eq=False)
class Case:
    """One cycle or knot, from its alarm until one of its waits ends. Every observer computes the same `id` for it."""

    id: str
    cycle: tuple[Wait, ...]
    knot: tuple[Pair, ...] = ()  # These further waits are needed if a member waits for any one of several.
    verdict: Verdict | None = None  # This is the latest one that was not a refutation.
    report: Cycle | None = None
    settled: bool = False  # It has been examined often enough for `check` to give its verdict.
    deferred: dict[str, tuple[Wait, ...]] = field(default_factory=dict)

    @property
    def waits(self) -> tuple[Wait, ...]:
        return (*self.cycle, *(wait for wait, _ in self.knot))

    @property
    def members(self) -> list[Pid]:
        return list(dict.fromkeys(wait.caller for wait in self.waits))

    @property
    def doubtful(self) -> bool:
        return bool(self.verdict and self.verdict.doubt)

    @property
    def crosses_nodes(self) -> bool:
        return any(wait.caller.node != wait.target_node for wait in self.cycle)


class Cases:
    def __init__(self) -> None:
        self.by_id: dict[str, Case] = {}
        self._by_member: dict[Pid, list[Case]] = {}
        self._groups: dict[Case, set[Pid]] = {}  # These processes' waits link a case with its deferred cycles.

    def open(self, cycle: tuple[Wait, ...], group: Collection[Pid], knot: tuple[Pair, ...] = ()) -> Case | None:
        """Returns a new case for `cycle`, unless it has one already, or is deferred to the primary case of `group`."""
        case_id = fingerprint((*cycle, *(wait for wait, _ in knot))).hex()
        if case_id in self.by_id:
            return None
        if primary := self.primary_for(group):
            primary.deferred[case_id] = cycle
            self._groups.setdefault(primary, set()).update(group)
            return None
        first = min(range(len(cycle)), key=lambda at: cycle[at].caller.wire)
        case = self.by_id[case_id] = Case(case_id, cycle[first:] + cycle[:first], knot)
        for pid in case.members:
            self._by_member.setdefault(pid, []).append(case)
        return case

    def close(self, case: Case) -> None:
        del self.by_id[case.id]
        for pid in case.members:
            self._by_member[pid].remove(case)
            if not self._by_member[pid]:
                del self._by_member[pid]

    def take_deferred(self, case: Case) -> list[tuple[Wait, ...]]:
        self._groups.pop(case, None)
        deferred, case.deferred = case.deferred, {}
        return list(deferred.values())

    def among(self, pids: Iterable[Pid]) -> list[Case]:
        """Returns the cases that have any of `pids` as a member."""
        return list(dict.fromkeys(case for pid in pids for case in self._by_member.get(pid, ())))

    def primary_for(self, group: Iterable[Pid]) -> Case | None:
        """Returns the case that speaks for this group. A doubtful one does not, as another cycle may be provable."""
        return next((case for case in self.among(group) if not case.doubtful), None)

    def linked_by(self, pid: Pid) -> list[Case]:
        return [case for case, group in self._groups.items() if pid in group]

    def resting_on(self, wait: Wait) -> list[Case]:
        return [case for case in self._by_member.get(wait.caller, ()) if wait in case.waits]

    def should_report(self, group: Iterable[Pid], *, proved: bool) -> bool:
        """Report one deadlock for each group of linked cycles, and a suspicion only if the group has no report yet."""
        reports = [case.report for case in self.among(group) if case.report]
        return not any(isinstance(report, Deadlock) or not proved for report in reports)
