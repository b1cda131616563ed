"""The cycles that are claimed or stand, so that each deadlock is examined and reported once. No I/O."""

from __future__ import annotations

from dataclasses import dataclass, field

from bridge.detect.algorithm import Wait
from bridge.detect.events import Cycle, Deadlock
from bridge.detect.monitors import fingerprint
from bridge.term import Pid


@dataclass(eq=False)
class Case:
    id: str
    cycle: tuple[Wait, ...]
    doubtful: bool = False
    report: Cycle | None = None
    settled: bool = False
    shelved: dict[str, tuple[Wait, ...]] = field(default_factory=dict)
    """Cycles that share a member with this one. They get their turn if it falls."""


class Cases:
    def __init__(self) -> None:
        self.by_id: dict[str, Case] = {}
        self._by_member: dict[Pid, list[Case]] = {}

    def open(self, cycle: tuple[Wait, ...]) -> Case | None:
        """A new case for `cycle`, unless an open one covers it."""
        case_id = fingerprint(cycle).hex()
        if case_id in self.by_id:
            return None
        if rival := next((case for case in self.sharing(cycle) if not case.doubtful), None):
            rival.shelved[case_id] = cycle
            return None
        first = min(range(len(cycle)), key=lambda at: cycle[at].caller.wire)
        case = self.by_id[case_id] = Case(case_id, cycle[first:] + cycle[:first])
        for wait in cycle:
            self._by_member.setdefault(wait.caller, []).append(case)
        return case

    def close(self, case: Case) -> None:
        del self.by_id[case.id]
        for wait in case.cycle:
            self._by_member[wait.caller].remove(case)
            if not self._by_member[wait.caller]:
                del self._by_member[wait.caller]

    def sharing(self, cycle: tuple[Wait, ...]) -> list[Case]:
        return [case for wait in cycle for case in self._by_member.get(wait.caller, ())]

    def resting_on(self, wait: Wait) -> list[Case]:
        return [case for case in self._by_member.get(wait.caller, ()) if wait in case.cycle]

    def is_news(self, case: Case, *, proved: bool) -> bool:
        """A proof is news unless the knot has one; a doubt is news unless the knot has any report."""
        reports = [other.report for other in self.sharing(case.cycle) if other.report]
        return not any(isinstance(report, Deadlock) or not proved for report in reports)
