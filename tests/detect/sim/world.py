"""Services with their agents and observers. It carries messages and decides nothing; the oracle checks each report."""

from typing import NamedTuple

from tests.detect.sim import agents, oracle
from tests.detect.sim.model import Report, Violation
from tests.detect.sim.services import Services

_ROUNDS = 8  # Of every timer firing, before a lasting cycle counts as missed.
_MOVES_TO_REST = 20_000  # Far more than the largest system needs, before probes count as immortal.


class Job(NamedTuple):
    """An observer's work on a case. Each of `answers` is None until asked, then "looking", then the answer."""

    stage: str  # asleep, asking or describing
    groups: tuple = ()
    answers: tuple = ()


class World(Services):
    def __init__(self, system, store):
        super().__init__(system)
        self.store = store
        self.covered = tuple("" if at in system.late else nodes for at, nodes in enumerate(system.observers))
        self.stations = tuple(store.new(system, nodes) for nodes in self.covered)
        self.chores = ((),) * len(self.stations)  # Follows from `stations`, so it is no part of the key.
        self.polls = {}  # (observer, node): changes of waits on their way.
        self.jobs = {}  # (observer, case id): Job
        self.to_reread = frozenset()  # (observer, service): a wait that was refuted, though it goes on.
        self.reports = frozenset()
        self.past = frozenset()

    def key(self):
        busy = frozenset(self.polls.items()) if self.polls else (), frozenset(self.jobs.items()) if self.jobs else ()
        return *super().key(), self.stations, *busy, self.to_reread, self.reports, self.past

    def due(self):
        moves = super().due()
        moves += [("poll", *source) for source in self.polls]
        moves += [("feed", at, (chore,)) for at, chores in enumerate(self.chores) for chore in chores]
        for name, job in self.jobs.items():
            if job.stage == "describing":
                moves.append(("described", name))
            elif None in job.answers:
                moves += [("attest", name, at) for at, answer in enumerate(job.answers) if answer is None]
            elif job.stage == "asking" and "looking" not in job.answers:
                moves.append(("answered", name))
        if self.covered != self.system.observers:
            for at, nodes in enumerate(self.system.observers):
                moves += [("attach", at, node) for node in nodes if node not in self.covered[at]]
        return moves

    def optional(self):
        moves = super().optional()
        if any(self.budget):
            moves += [
                (fault, at)
                for fault in ("restart", "timer", "expire")
                if self.may(fault)
                for at, nodes in enumerate(self.covered)
                if nodes
            ]
            if self.may("timer"):
                moves += [("wake_early", name) for name, job in self.jobs.items() if job.stage == "asleep"]
            if self.may("lose"):
                moves += [("lose", link) for link, queue in self.channels.items() if queue[0][0] == "cast"]
        return moves

    # Observers

    def feed(self, at, event):
        station, outputs, chores = self.store.feed(self.stations[at], event)
        self.stations, self.chores = _with(self.stations, at, station), _with(self.chores, at, chores)
        for kind, *details in outputs:
            getattr(self, "on_" + kind)(at, *details)

    def waits_changed(self, who):
        for at, nodes in enumerate(self.covered):
            if self.system.homes[who] in nodes:
                self._show(at, who)

    def _show(self, at, who):
        service = self.services[who]
        event, source = ("waits", who, service.waits, service.any_one), (at, self.system.homes[who])
        if at in self.system.polled:
            self.polls = {**self.polls, source: (*self.polls.get(source, ()), event)}
        else:
            self.feed(at, event)

    def poll(self, at, node):
        self.polls = dict(self.polls)
        first, *rest = self.polls.pop((at, node))
        if rest:
            self.polls[at, node] = tuple(rest)
        self.feed(at, first)

    def attach(self, at, node):
        now = "".join(each for each in self.system.observers[at] if each in self.covered[at] + node)
        self.covered = _with(self.covered, at, now)
        self.feed(at, ("attach", node))
        for who, service in enumerate(self.services):
            if service.waits and self.system.homes[who] == node:
                self._show(at, who)

    def restart(self, at):
        self.spend("restart")
        self.covered, self.chores = _with(self.covered, at, ""), _with(self.chores, at, ())
        self.stations = _with(self.stations, at, self.store.new(self.system, ""))
        self.polls = {source: events for source, events in self.polls.items() if source[0] != at}
        self.to_reread = frozenset(each for each in self.to_reread if each[0] != at)
        self.reports = frozenset(report for report in self.reports if report.observer != at)
        for owner, case_id in self.jobs:
            if owner == at:
                self.on_closed(at, case_id)

    def timer(self, at):
        self.spend("timer")
        self.feed(at, ("repeat", False))

    def expire(self, at):
        self.spend("expire")
        self.feed(at, ("repeat", True))

    def lose(self, link):
        self.spend("lose")
        self.set_channel(link, self.channels[link][1:])

    # What observers do

    def on_tell(self, at, site, route, wire):
        self.post(site, route[:1] or site, ("cast", route[1:], wire))

    def on_alarm(self, at, cycle):
        if self.system.as_in_paper:
            oracle.check_alarm(self, cycle)

    def on_examine(self, at, case_id, later, groups):
        self.on_closed(at, case_id)
        self._set_job((at, case_id), Job("asleep", groups))
        if not later:
            self.wake((at, case_id))

    def on_describe(self, at, case_id):
        self._set_job((at, case_id), Job("describing"))

    def on_closed(self, at, case_id):
        name = (at, case_id)
        self.jobs = dict(self.jobs)
        if "looking" in self.jobs.pop(name, Job("")).answers:  # Nobody will read the answers, so save their states.
            for link, queue in self.channels.items():
                self.set_channel(link, tuple(message for message in queue if message[:2] != ("look", name)))

    def on_refuted(self, at, call):
        """The survey reads a refuted process again. That matters only if no change of its waits is on the way."""
        if call in self.services[call.caller].waits:
            self.to_reread |= {(at, call.caller)}

    def on_report(self, at, case_id, kind, *claimed):
        claimed = claimed or next((each[3:] for each in self.reports if each[:2] == (at, case_id)), [()])
        report = Report(at, case_id, kind, *claimed)
        oracle.check_report(self, report)
        self.reports |= {report}

    def before_unblocking(self):
        self.past |= oracle.reportable(self)

    # Confirmation. Only the last look keeps to a channel: questions and answers may overtake anything.

    def wake(self, name):
        groups = self.jobs[name].groups
        self._set_job(name, Job("asking", groups, (None,) * len(groups)))

    def wake_early(self, name):
        self.spend("timer")
        self.wake(name)

    def attest(self, name, group):
        waits, onward = zip(*self.jobs[name].groups[group], strict=True)
        if over := agents.ended(self, onward):
            self._note(name, group, ("ended", over))
            return
        self._note(name, group, "looking")
        proofs = tuple(agents.proof(self, call) for call in waits)
        self.send(onward[0].caller, waits[0].caller, ("look", name, group, waits, proofs))

    def answered(self, name):
        answers = self.jobs[name].answers
        self.on_closed(*name)
        self.feed(name[0], ("answered", name[1], answers))

    def described(self, name):
        self.on_closed(*name)
        self.feed(name[0], ("described", name[1]))

    def _note(self, name, group, answer):
        job = self.jobs[name]
        self._set_job(name, Job(job.stage, job.groups, _with(job.answers, group, answer)))

    def _set_job(self, name, job):
        self.jobs = {**self.jobs, name: job}

    def arrive(self, node, message):
        match message:
            case ("cast", "", wire):
                for at, nodes in enumerate(self.covered):
                    if node in nodes:
                        self.feed(at, ("cast", wire))
            case ("cast", route, wire):
                self.on_tell(None, node, route, wire)
            case ("look", name, group, waits, proofs):
                self._note(name, group, agents.last_look(self, waits, proofs))
            case _:
                super().arrive(node, message)

    # The long run

    def come_to_rest(self):
        for _ in range(_MOVES_TO_REST):
            if not (moves := self.due()):
                return
            self.apply(moves[0])
        raise Violation("probes live on", "the monitors never fell silent")

    def fire_timers(self):
        rereads, self.to_reread = self.to_reread, frozenset()
        for at, who in sorted(rereads):
            self._show(at, who)
        for name, job in self.jobs.items():
            if job.stage == "asleep":
                self.wake(name)
        for at in range(len(self.stations)):
            self.feed(at, ("repeat", False))

    def check_at_rest(self):
        """Nothing is due, and suppose that no service moves again. Only timers can now settle what is owed."""
        rounds = 0 if self.system.as_in_paper else _ROUNDS
        while owed := oracle.outstanding(self):
            if not rounds:
                raise owed
            rounds -= 1
            self.fire_timers()
            self.come_to_rest()
        self.fire_timers()
        if not oracle.waits(self) and (self.channels or self.jobs):
            raise Violation("probes live on", "nobody waits, yet a timer set monitors to work")
        self.come_to_rest()


def _with(items, at, item):
    return (*items[:at], item, *items[at + 1 :])
