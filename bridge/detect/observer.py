"""Every decision of one ddbridge, from a wait to a report. No I/O and no clock: it leaves actions to perform."""

from __future__ import annotations

from collections import deque
from collections.abc import Container, Iterable
from dataclasses import dataclass
from typing import TypeAlias

from bridge.detect import graph
from bridge.detect.algorithm import Alarm, Called, Target, Wait
from bridge.detect.cases import Case, Cases
from bridge.detect.confirm import Verdict, paths
from bridge.detect.monitors import Monitors
from bridge.detect.protocol import Route, probe_term, read_probe, read_wait
from bridge.model.events import Deadlock, Event, Member, Resolved, Suspected
from bridge.term import Atom, Pid, Term

REPEAT_SECONDS = 1.0
"""How often waits and deadlocks that cross to another ddbridge are announced again, for late starters."""
_NOTICE_SECONDS = 5 * REPEAT_SECONDS


@dataclass(frozen=True, slots=True)
class Tell:
    """Cast `message` through the host of `site`."""

    site: Atom
    route: Route
    message: Term


@dataclass(frozen=True, slots=True)
class Examine:
    """Have the cycle confirmed, at once or after a pause, and call `judged`. Replaces the case's earlier job."""

    case: Case
    later: bool = False


@dataclass(frozen=True, slots=True)
class Describe:
    """Ask about those who are stuck behind the cycle, and call `described`."""

    case: Case
    verdict: Verdict
    behind: list[Pid]


@dataclass(frozen=True, slots=True)
class Closed:
    """Abandon the case's job."""

    case: Case


@dataclass(frozen=True, slots=True)
class Refuted:
    """A host has said that this wait is over."""

    wait: Wait


Action: TypeAlias = Tell | Examine | Describe | Closed | Refuted | Event


class Observer:
    """`nodes` are those whose waits it is told of. Its owner takes from `actions` after every call."""

    def __init__(self, nodes: Container[str]) -> None:
        self.monitors = Monitors(nodes.__contains__)
        self.cases = Cases()
        self.actions: deque[Action] = deque()
        self._nodes = nodes
        self._renewed: set[int] = set()  # The marks of the locks renewed since the last `repeat`.
        self._to_renew: dict[Pid, None] = {}

    # Inputs

    def set_waits(
        self, pid: Pid, waits: frozenset[Wait], known_as: tuple[Target, ...] = (), why: str | None = None
    ) -> None:
        over = self.monitors.set_waits(pid, waits, known_as)
        for wait in over:
            # Losing sight of a node ends our reports, but is no news for those who still see it.
            self._end(wait, why, tell=pid.node in self._nodes)
        if over:
            for case in self.cases.tied_by(pid):
                self._unshelve(case)

    def receive(self, message: Term, now: float) -> None:
        """Takes a cast from another ddbridge. Raises if it is malformed."""
        match message:
            case ("probe", rank, length, path):
                self.monitors.probe(read_probe(rank, length, path))
            case ("called", waits):
                for wait in map(read_wait, waits):
                    if wait.target_node in self._nodes:
                        self.monitors.notice(wait, now + _NOTICE_SECONDS)
            case ("alarm", [_, *_] as waits):
                if self._holds(cycle := tuple(map(read_wait, waits))):
                    self._claim(cycle)
            case ("ended", wait, bytes() | None as why):
                self._refuted(read_wait(wait), why.decode(errors="replace") if why else None, tell=False)

    def run(self) -> None:
        """Delivers every probe that stays here."""
        notices: dict[tuple[Atom, Atom], list[Wait]] = {}
        for sender, effect in self.monitors.run():
            if isinstance(effect, Alarm):
                self._alarm(sender, effect.cycle)
            elif isinstance(effect, Called):
                notices.setdefault((sender.node, effect.wait.target_node), []).append(effect.wait)
            elif effect.path:
                self.actions.append(Tell(sender.node, (effect.path.wait.caller.node,), probe_term(effect)))
        for (here, there), waits in notices.items():
            self.actions.append(Tell(here, (there,), (Atom("called"), waits)))

    def repeat(self, now: float, *, everything: bool) -> None:
        """Due every `REPEAT_SECONDS`. It makes up for lost messages and for monitors that came late."""
        self.monitors.expire(now)
        self.monitors.repeat_notices(everything=everything)
        overdue, self._to_renew, self._renewed = self._to_renew, {}, set()
        self._renew(overdue)
        for case in self.cases.by_id.values():
            if case.report:
                self._share(case)

    def judged(self, case: Case, verdict: Verdict) -> None:
        if verdict.ended:
            self._refuted(verdict.ended if verdict.ended in case.cycle else case.cycle[0], None, tell=True)
        elif isinstance(case.report, Deadlock):
            self.actions.append(Examine(case, later=True))
        elif verdict.doubt and not case.doubtful:  # A deferred reply that comes soon is not worth a report.
            self._conclude(case, verdict)
        elif self._is_news(case, verdict) and (behind := graph.stuck_behind(self.monitors, case.members)):
            self.actions.append(Describe(case, verdict, behind))
        else:
            self.described(case, verdict, ())

    def described(self, case: Case, verdict: Verdict, blocked: tuple[Member, ...]) -> None:
        if self._is_news(case, verdict):
            if verdict.doubt:
                case.report = Suspected(id=case.id, cycle=verdict.members, blocked=blocked, reason=verdict.doubt)
            else:
                case.report = Deadlock(id=case.id, cycle=verdict.members, blocked=blocked)
            self.actions.append(case.report)
            self._share(case)
        case.settled = True
        self._conclude(case, verdict)

    # Opening a case

    def _alarm(self, raiser: Pid, cycle: tuple[Wait, ...]) -> None:
        if not self._holds(cycle):
            self._renew([raiser])
            return
        if not self.cases.among(wait.caller for wait in cycle):
            self._claim(graph.representative(self.monitors, cycle))
        self._claim(cycle)

    def _holds(self, cycle: tuple[Wait, ...]) -> bool:
        ours = [wait for wait in cycle if wait.caller.node in self._nodes]
        distinct = len({wait.caller for wait in cycle}) == len(cycle)
        return distinct and bool(ours) and all(wait in self.monitors.waits_of(wait.caller) for wait in ours)

    def _all_ours(self, cycle: tuple[Wait, ...]) -> bool:
        return all(wait.caller.node in self._nodes for wait in cycle)

    def _claim(self, cycle: tuple[Wait, ...]) -> None:
        knot = [wait.caller for wait in cycle]
        if not self._all_ours(cycle):
            knot = []  # Never shelved: it could end unseen, and its probes would then hide the next cycle.
        elif not self.cases.rival(knot):  # A large knot raises many alarms, so it is walked only when that matters.
            knot = graph.knot(self.monitors, cycle)
        if case := self.cases.open(cycle, knot):
            self.actions.append(Examine(case))

    def _unshelve(self, case: Case) -> None:
        for cycle in self.cases.unshelve(case):
            if self._holds(cycle):
                self._claim(cycle)
            else:
                self._renew(wait.caller for wait in cycle)

    # Keeping it

    def _is_news(self, case: Case, verdict: Verdict) -> bool:
        return self.cases.is_news(graph.knot(self.monitors, case.cycle), proved=not verdict.doubt)

    def _conclude(self, case: Case, verdict: Verdict) -> None:
        case.doubtful, case.unproved = bool(verdict.doubt), verdict.unproved
        if case.doubtful:
            self._unshelve(case)
            # Probes need not go round every cycle of a knot, and one that they left out may be provable.
            knot = graph.knot(self.monitors, case.cycle)
            unproved = {wait for other in self.cases.among(knot) for wait in other.unproved}
            if cycle := graph.cycle_avoiding(self.monitors, knot, unproved):
                self._claim(cycle)
        # We see our own waits end. Of other waits we may never be told: their monitor may have no such case.
        if not (isinstance(case.report, Deadlock) and self._all_ours(case.cycle)):
            self.actions.append(Examine(case, later=True))

    def _share(self, case: Case) -> None:
        if case.crosses_nodes:
            self._tell_members(case, (Atom("alarm"), list(case.cycle)))

    def _tell_members(self, case: Case, message: Term) -> None:
        self.actions.extend(Tell(site, route, message) for site, route in paths(case.cycle, self._nodes).values())

    # Closing it

    def _refuted(self, wait: Wait, why: str | None, *, tell: bool) -> None:
        self._end(wait, why, tell=tell)
        self.actions.append(Refuted(wait))

    def _end(self, wait: Wait, why: str | None, *, tell: bool) -> None:
        ended = self.cases.resting_on(wait)
        for case in ended:
            self.cases.close(case)
            self.actions.append(Closed(case))
            if tell and (case.report or not self._all_ours(case.cycle)):
                self._tell_members(case, (Atom("ended"), wait, why))
            if case.report:
                member = case.report.cycle[case.cycle.index(wait)]
                timed = "" if member.timeout_ms is None else f"; its timeout was {member.timeout_ms} ms"
                self.actions.append(Resolved(id=case.id, reason=why or f"{member.label} no longer waits{timed}"))
        for case in ended:
            if case.report:  # It may have kept others of its knot from being news.
                for other in self.cases.among(graph.knot(self.monitors, case.cycle)):
                    if other.settled and not isinstance(other.report, Deadlock):
                        self.actions.append(Examine(other))
            self._unshelve(case)
            self._renew(case.members)

    def _renew(self, pids: Iterable[Pid]) -> None:
        """Once a lock until the next `repeat`: while a monitor's view lags, each renewal raises the same alarm."""
        for pid in dict.fromkeys(pids):
            if not (lock := self.monitors.locks.get(pid)):
                continue
            if lock.mark in self._renewed:
                self._to_renew[pid] = None
            else:
                self._renewed.add(lock.mark)
                self.monitors.renew(pid)
