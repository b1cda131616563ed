"""One simulated ddbridge: the real `Tracker`, `Observer` and `confirm.judge`, with plain values going in and out."""

from bridge.detect import confirm
from bridge.detect.algorithm import Alarm
from bridge.detect.observer import Closed, Describe, Examine, Observer, Refuted, Tell
from bridge.detect.protocol import member_term
from bridge.model.events import Cycle, Member, Resolved
from bridge.model.waits import Wait, is_request
from bridge.survey.tracker import Entry, Tracker
from bridge.term import Atom, Pid, decode, encode
from tests.detect.sim.model import Call, Violation
from tests.detect.support import Clock

_PROBE_DELAY = 1e6  # The clock ticks once for each input, and no run has this many.


class Station:
    """Its inputs are methods. Time only orders the delayed waits, and makes notices expire when told to."""

    def __init__(self, system, nodes):
        self.system = system
        self.nodes = set(nodes)
        self.observer = Observer(self.nodes)
        self.clock = Clock()
        self.tracker = Tracker(self.observer, _PROBE_DELAY if system.delayed else 0.0, bool, self.clock)
        self.describing = {}

    def feed(self, event):
        """What comes out, and the moves that the station now has to make."""
        out = []
        monitors = self.observer.monitors
        monitors.trace = lambda _, seen: isinstance(seen, Alarm) and out.append(("alarm", calls(seen.cycle)))
        getattr(self, event[0])(*event[1:])
        while (actions := self.observer.actions) or (self.observer.busy and not self.system.batched):
            if actions:
                out += self._perform(actions.popleft())
            else:
                self.pump()
        monitors.trace = None
        return tuple(out), ("pump",) * self.observer.busy + ("end_delay",) * bool(self.clock.timers)

    # Inputs

    def attach(self, node):
        self.nodes.add(node)

    def waits(self, who, waits, any_one):
        self.clock.advance(1)
        known_as = (self._address(who),) if self.system.named else ()
        entry = Entry(frozenset(map(self._wait, waits)), known_as, any_one) if waits else None
        self.tracker.watch(self._pid(who), entry)

    def end_delay(self):
        self.clock.advance(max(0, min(timer.when for timer in self.clock.timers) - self.clock.now))

    def pump(self):
        self.observer.run()

    def cast(self, wire):
        self.observer.receive(decode(wire), 0.0)

    def repeat(self, expire):
        self.observer.repeat(1e9 if expire else 0.0, everything=True)

    def answered(self, case_id, answers):
        case = self.observer.cases.by_id[case_id]
        groups = confirm.questions(case.cycle, case.knot).values()
        terms = [(asked, self._answer(asked, answer)) for asked, answer in zip(groups, answers, strict=True)]
        self.observer.judged(case, confirm.judge(case.cycle, terms, case.knot))

    def described(self, case_id):
        self.observer.described(self.observer.cases.by_id[case_id], self.describing.pop(case_id), ())

    # Translation

    def _pid(self, who):
        return Pid(self.system.homes[who], who, 0, 1)

    def _address(self, who):
        return (Atom(f"s{who}"), Atom(self.system.homes[who])) if self.system.named else self._pid(who)

    def _wait(self, call):
        kind = Atom("holders") if call.pooled else call.callee
        call_id = (kind, call.number, call.version, self.system.salt)
        return Wait(self._pid(call.caller), call_id, self._address(call.callee))

    def _answer(self, asked, answer):
        if answer[0] == "ended":
            return (Atom("ended"), tuple(self._wait(answer[1])))
        rows = []
        for (wait, _), (proof, alternatives, synchronous) in zip(asked, answer[1], strict=True):
            member = Member(node="", pid=str(wait.caller.id))
            rows.append((Atom(proof), member_term(member, alternatives=alternatives, synchronous=synchronous)))
        return (Atom("ok"), rows)

    def _perform(self, action):
        """Does what `Detector` does with an action, or leaves it to the world as plain values."""
        if isinstance(action, Examine | Closed):
            self.describing.pop(action.case.id, None)
        match action:
            case Tell(site, route, message) if site in self.nodes:
                return [("tell", str(site), "".join(route), encode(message))]
            case Examine(case, later):
                ways = confirm.routes(case.waits, dict.fromkeys(self.nodes))
                groups = confirm.questions(case.cycle, case.knot)
                if any(node not in ways for node, _ in groups):
                    raise Violation("no route", case.cycle)
                return [("examine", case.id, later, tuple(tuple(map(calls, asked)) for asked in groups.values()))]
            case Describe(case, verdict):
                self.describing[case.id] = verdict
                return [("describe", case.id)]
            case Closed(case):
                return [("closed", case.id)]
            case Refuted(wait) if wait.caller.node in self.nodes:
                self.tracker.refuted(wait)
                return [("refuted", *calls([wait]))]
            case Cycle():
                return [("report", action.id, action.event, *self._claimed(action))]
            case Resolved():
                return [("report", action.id, action.event)]
        return []

    def _claimed(self, event):
        """The calls on which a report rests. The event must name just their callers, with the cycle in its order."""
        case = self.observer.cases.by_id[event.id]
        cycle, knot = calls(case.cycle), calls(wait for wait, _ in case.knot)
        on_cycle = [call.caller for call in cycle]
        named = [int(member.pid) for member in event.cycle], sorted(int(member.pid) for member in event.knot)
        if named != (on_cycle, sorted({call.caller for call in knot}.difference(on_cycle))):
            raise Violation("wrong members", (named, cycle, knot))
        return cycle, knot


def calls(waits):
    return tuple(map(_call, waits))


def _call(wait):
    callee = wait.target.id if isinstance(wait.target, Pid) else int(wait.target[0][1:])
    return Call(wait.caller.id, wait.call[1], callee, wait.call[2], pooled=not is_request(wait))
