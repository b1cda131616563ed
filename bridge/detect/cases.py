"""The cycles that are claimed or stand, so that each deadlock is examined and reported once. No I/O."""

from __future__ import annotations

from collections.abc import Collection, Iterable
from dataclasses import dataclass, field

from bridge.detect.algorithm import Wait
from bridge.detect.monitors import fingerprint
from bridge.model.events import Cycle, Deadlock
from bridge.term import Pid


@dataclass(eq=False)
class Case:
    id: str
    cycle: tuple[Wait, ...]
    doubtful: bool = False
    unproved: frozenset[Wait] = frozenset()
    report: Cycle | None = None
    settled: bool = False
    shelved: dict[str, tuple[Wait, ...]] = field(default_factory=dict)
    """Other cycles of the same knot. They get their turn if this one falls or the knot comes apart."""

    @property
    def members(self) -> list[Pid]:
        return [wait.caller for wait in self.cycle]

    @property
    def crosses_nodes(self) -> bool:
        return any(wait.caller.node != wait.target_node for wait in self.cycle)


class Cases:
    def __init__(self) -> None:
        self.by_id: dict[str, Case] = {}
        self._by_member: dict[Pid, list[Case]] = {}
        self._ties: dict[Case, set[Pid]] = {}  # Whose waits hold a case and its shelved cycles together.

    def open(self, cycle: tuple[Wait, ...], knot: Collection[Pid]) -> Case | None:
        """A new case for `cycle`, unless it has one, or is shelved under the case that speaks for `knot`."""
        case_id = fingerprint(cycle).hex()
        if case_id in self.by_id:
            return None
        if rival := self.rival(knot):
            rival.shelved[case_id] = cycle
            self._ties.setdefault(rival, set()).update(knot)
            return None
        first = min(range(len(cycle)), key=lambda at: cycle[at].caller.wire)
        case = self.by_id[case_id] = Case(case_id, cycle[first:] + cycle[:first])
        for pid in case.members:
            self._by_member.setdefault(pid, []).append(case)
        return case

    def close(self, case: Case) -> None:
        del self.by_id[case.id]
        for pid in case.members:
            self._by_member[pid].remove(case)
            if not self._by_member[pid]:
                del self._by_member[pid]

    def unshelve(self, case: Case) -> list[tuple[Wait, ...]]:
        self._ties.pop(case, None)
        shelved, case.shelved = case.shelved, {}
        return list(shelved.values())

    def among(self, pids: Iterable[Pid]) -> list[Case]:
        """The cases that have any of `pids` as a member."""
        return list(dict.fromkeys(case for pid in pids for case in self._by_member.get(pid, ())))

    def rival(self, knot: Iterable[Pid]) -> Case | None:
        """The case that speaks for this knot. A doubtful one does not, as another cycle may be provable."""
        return next((case for case in self.among(knot) if not case.doubtful), None)

    def tied_by(self, pid: Pid) -> list[Case]:
        return [case for case, knot in self._ties.items() if pid in knot]

    def resting_on(self, wait: Wait) -> list[Case]:
        return [case for case in self._by_member.get(wait.caller, ()) if wait in case.cycle]

    def is_news(self, knot: Iterable[Pid], *, proved: bool) -> bool:
        """A proof is news unless the knot has one; a doubt is news unless the knot has any report."""
        reports = [case.report for case in self.among(knot) if case.report]
        return not any(isinstance(report, Deadlock) or not proved for report in reports)
