"""Makes every decision of one ddbridge, from a wait to a report. It does no I/O, and leaves actions to `Detector`.

An alarm or a knot opens a case. The case is examined by its members' nodes, and reported if it is confirmed. It is
closed when one of its waits ends.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Container, Iterable
from dataclasses import dataclass
from typing import TypeAlias

from bridge.detect import graph
from bridge.detect.algorithm import Alarm, Called, in_order
from bridge.detect.cases import Case, Cases
from bridge.detect.confirm import Verdict, paths
from bridge.detect.monitors import Monitors
from bridge.detect.protocol import Route, probe_term, read_probe, read_wait
from bridge.model.events import Cycle, Deadlock, Event, Member, Resolved, Suspected
from bridge.model.waits import Target, Wait
from bridge.term import Atom, Pid, Term

REPEAT_SECONDS = 1.0
"""How often waits and deadlocks that cross to another ddbridge are announced again, for late starters."""
_NOTICE_SECONDS = 5 * REPEAT_SECONDS  # A call from elsewhere is believed this long, so a late repeat does no harm.


@dataclass(frozen=True, slots=True)
class Tell:
    """Cast `message` through the agent of `site`."""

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
    """An agent has said that this wait is over."""

    wait: Wait


Action: TypeAlias = Tell | Examine | Describe | Closed | Refuted | Event


class Observer:
    """`nodes` are those whose waits it is told of. Its owner takes from `actions` after every call.

    Waits for all of their targets go to the monitors, whose probes find the cycles. Waits for any one of several are
    kept here, and graph reduction finds their knots, as far as our own nodes reach.
    """

    def __init__(self, nodes: Container[str]) -> None:
        self.monitors = Monitors(nodes.__contains__)
        self.cases = Cases()
        self.actions: deque[Action] = deque()
        self.knows_every_waiter = True  # If not, the owner is asked who is stuck behind each deadlock.
        self._nodes = nodes
        self._any_of: dict[Pid, frozenset[Wait]] = {}
        self._any_of_addresses: dict[Target, Pid] = {}
        self._must_reduce = False
        self._must_reduce_at_repeat = False
        self._renewed: set[int] = set()  # These are the marks of the monitors that were renewed since `repeat`.
        self._to_renew: dict[Pid, None] = {}

    @property
    def busy(self) -> bool:
        """Whether `run` has anything to do."""
        return self._must_reduce or self.monitors.busy

    # Inputs

    def set_waits(
        self,
        pid: Pid,
        waits: frozenset[Wait],
        known_as: tuple[Target, ...] = (),
        why: str | None = None,
        *,
        any_one: bool = False,
    ) -> None:
        alternatives = waits if any_one and len(waits) > 1 else frozenset()
        """Takes what `pid` now waits for: all of `waits`, or `any_one` of them."""
        over = self.monitors.set_waits(pid, waits - alternatives, known_as)
        if self._any_of or alternatives:
            over += self._set_alternatives(pid, alternatives, known_as)
        for wait in over:
            # Losing sight of a node ends our reports, but tells nothing to those who still see it.
            self._end(wait, why, tell=pid.node in self._nodes)
        if over:
            for case in self.cases.linked_by(pid):
                self._resume_deferred(case)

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
            case ("ended", term, bytes() | None as why):
                wait = read_wait(term)
                # A cycle also ends when its wait gets an alternative. That wait goes on, and may now be in a knot.
                if wait not in self._any_of.get(wait.caller, ()):
                    self._refuted(wait, why.decode(errors="replace") if why else None, tell=False)

    def run(self) -> None:
        """Delivers every probe that stays here, and looks for knots."""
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
        if self._must_reduce:
            self._must_reduce = False
            self._open_knots()

    def repeat(self, now: float, *, everything: bool) -> None:
        """Makes up for lost messages and for monitors that came late. The owner calls it every `REPEAT_SECONDS`."""
        self.monitors.expire(now)
        self.monitors.repeat_notices(everything=everything)
        if self._must_reduce_at_repeat:
            self._must_reduce, self._must_reduce_at_repeat = bool(self._any_of), False
        overdue, self._to_renew, self._renewed = self._to_renew, {}, set()
        self._renew(overdue)
        for case in self.cases.by_id.values():
            if case.report:
                self._share(case)

    def judged(self, case: Case, verdict: Verdict) -> None:
        if verdict.ended:
            self._refuted(verdict.ended if verdict.ended in case.waits else case.cycle[0], None, tell=True)
        elif isinstance(case.report, Deadlock):
            self.actions.append(Examine(case, later=True))
        elif verdict.doubt and not case.doubtful:  # A deferred reply that comes soon is not worth a report.
            self._conclude(case, verdict)
        elif self._should_report(case, verdict):
            behind = graph.stuck_behind(self.monitors, case.members)
            if behind or not self.knows_every_waiter:
                self.actions.append(Describe(case, verdict, behind))
            else:
                self.described(case, verdict, ())
        else:
            self.described(case, verdict, ())

    def described(self, case: Case, verdict: Verdict, blocked: tuple[Member, ...]) -> None:
        if self._should_report(case, verdict):
            case.report = report_of(case, verdict, blocked)
            self.actions.append(case.report)
            self._share(case)
        case.settled = True
        self._conclude(case, verdict)

    def _set_alternatives(self, pid: Pid, waits: frozenset[Wait], known_as: tuple[Target, ...]) -> list[Wait]:
        """Returns the waits that are over. A further alternative ends a knot too, so any change ends them all."""
        old = self._any_of.pop(pid, frozenset())
        if old:
            self._any_of_addresses = {address: each for address, each in self._any_of_addresses.items() if each != pid}
        if waits:
            self._any_of[pid] = waits
            self._any_of_addresses.update(dict.fromkeys(known_as, pid))
        self._must_reduce = bool(self._any_of)
        return [] if old == waits else in_order(old)

    # Opening a case

    def _open_knots(self) -> None:
        self._open_knots_avoiding(frozenset())
        # A doubtful cycle or knot can overlap a knot that is provable. That one shows once the doubted waits are gone.
        if unproved := _unproved(self.cases.by_id.values()):
            self._open_knots_avoiding(unproved)

    def _open_knots_avoiding(self, avoided: frozenset[Wait]) -> None:
        for cycle, knot in graph.find_knots(self.monitors, self._any_of, self._any_of_addresses, avoided):
            members = {wait.caller for wait in cycle} | {wait.caller for wait, _ in knot}
            # A knot grows when a further process joins it. That is still the deadlock that stands.
            if not self.cases.primary_for(members) and (case := self.cases.open(cycle, (), knot)):
                self.actions.append(Examine(case))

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
        group = [wait.caller for wait in cycle]
        if not self._all_ours(cycle):
            group = []  # Such a cycle is never deferred: it could end unseen, and its probes would hide the next one.
        elif not self.cases.primary_for(group):  # A large group raises many alarms, so it is walked only if needed.
            group = graph.linked_group(self.monitors, cycle)
        if case := self.cases.open(cycle, group):
            self.actions.append(Examine(case))

    def _resume_deferred(self, case: Case) -> None:
        for cycle in self.cases.take_deferred(case):
            if self._holds(cycle):
                self._claim(cycle)
            else:
                self._renew(wait.caller for wait in cycle)

    # Keeping a case

    def _should_report(self, case: Case, verdict: Verdict) -> bool:
        if verdict.unreachable and not self._all_ours(case.cycle):
            return False  # The ddbridge that raised the alarm has left, and we know nothing of the other members.
        return self.cases.should_report(self._group_of(case), proved=not verdict.doubt)

    def _group_of(self, case: Case) -> list[Pid]:
        return case.members if case.knot else graph.linked_group(self.monitors, case.cycle)

    def _conclude(self, case: Case, verdict: Verdict) -> None:
        case.verdict = verdict
        if case.doubtful:
            self._resume_deferred(case)
            # Probes need not go round every cycle of a group, and one that they left out may be provable.
            group = self._group_of(case)
            if cycle := graph.cycle_avoiding(self.monitors, group, _unproved(self.cases.among(group))):
                self._claim(cycle)
            self._must_reduce = bool(self._any_of)
        # We see our own waits end. Of other waits we may never be told, as their monitor may have no such case.
        if not (isinstance(case.report, Deadlock) and self._all_ours(case.cycle)):
            self.actions.append(Examine(case, later=True))

    def _share(self, case: Case) -> None:
        if case.crosses_nodes:
            self._tell_members(case, (Atom("alarm"), list(case.cycle)))

    def _tell_members(self, case: Case, message: Term) -> None:
        """Tells the other observers of a cycle's members. They hear nothing of a knot, which each finds by itself."""
        if not case.knot:
            self.actions.extend(Tell(site, route, message) for site, route in paths(case.cycle, self._nodes).values())

    # Closing a case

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
                self.actions.append(Resolved(id=case.id, reason=why or _why_resolved(case, wait)))
        for case in ended:
            if case.report:  # It may have kept other cycles of its group from being reported.
                for other in self.cases.among(self._group_of(case)):
                    if other.settled and not isinstance(other.report, Deadlock):
                        self.actions.append(Examine(other))
            self._resume_deferred(case)
            self._renew(case.members)
            # It may have hidden a knot. With stale data, looking at once would open this same case again.
            self._must_reduce_at_repeat |= bool(self._any_of)

    def _renew(self, pids: Iterable[Pid]) -> None:
        """Restarts a process's probes at most once a second. With stale data, each restart would raise the same alarm."""
        for pid in dict.fromkeys(pids):
            if not (state := self.monitors.waiting.get(pid)):
                continue
            if state.mark in self._renewed:
                self._to_renew[pid] = None
            else:
                self._renewed.add(state.mark)
                self.monitors.renew(pid)


def _unproved(cases: Iterable[Case]) -> frozenset[Wait]:
    return frozenset(wait for case in cases if case.verdict for wait in case.verdict.unproved)


def report_of(case: Case, verdict: Verdict, blocked: tuple[Member, ...]) -> Cycle:
    size, start = len(case.cycle), verdict.start
    cycle, knot = (*verdict.members[start:size], *verdict.members[:start]), verdict.members[size:]
    if verdict.doubt:
        return Suspected(id=case.id, cycle=cycle, knot=knot, blocked=blocked, reason=verdict.doubt)
    return Deadlock(id=case.id, cycle=cycle, knot=knot, blocked=blocked)


def _why_resolved(case: Case, wait: Wait) -> str:
    """Another member's timeout may have ended the deadlock unseen, so a timeout is named only if it was the first."""
    assert case.verdict
    member = case.verdict.members[case.members.index(wait.caller)]
    return f"{member.label} no longer waits" + (
        f"; its timeout was {member.timeout_ms} ms" if member.times_out_first else ""
    )
