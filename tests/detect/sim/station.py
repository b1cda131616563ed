"""One simulated ddbridge: the real `Observer` and `Delay`, with plain values going in and coming out."""

from collections import Counter, OrderedDict, deque
from types import BuiltinMethodType

from bridge.detect import confirm
from bridge.detect.algorithm import Alarm
from bridge.detect.cases import Case, Cases
from bridge.detect.delay import Delay
from bridge.detect.monitors import Monitors
from bridge.detect.observer import Closed, Describe, Examine, Observer, Tell
from bridge.detect.protocol import member_term
from bridge.model.events import Cycle, Member, Resolved
from bridge.model.waits import Wait
from bridge.term import Atom, Pid, decode, encode
from tests.detect.sim.model import Call, Violation


class Station:
    """Its inputs are methods. Time only orders the delayed waits, and makes notices expire when told to."""

    def __init__(self, system, nodes):
        self.system = system
        self.nodes = set(nodes)
        self.observer = Observer(self.nodes)
        self.delay = Delay(1.0 if system.delayed else 0.0)
        self.clock = 0
        self.known = {}  # The waits of each service, whether or not they have outlasted the delay.
        self.describing = {}

    def feed(self, event):
        """What comes out, and the moves that the station now has to make."""
        out = []
        monitors = self.observer.monitors
        monitors.trace = lambda _, seen: isinstance(seen, Alarm) and out.append(("alarm", calls(seen.cycle)))
        getattr(self, event[0])(*event[1:])
        if not self.system.batched:
            self.pump()
        monitors.trace = None
        while self.observer.actions:
            out += self._plain(self.observer.actions.popleft())
        return tuple(out), ("pump",) * monitors.busy + ("ripen",) * bool(self.delay.held)

    # Inputs

    def attach(self, node):
        self.nodes.add(node)

    def waits(self, who, waits):
        self.clock += 1
        before = self.known.pop(who, ())
        if waits:
            self.known[who] = waits
        for call in before:
            if call not in waits:
                self.delay.drop(call)
        for call in waits:
            if call not in before:
                self.delay.hold(call, self.clock)
        if not self.delay.seconds:
            self.delay.take_due(self.clock)
        self._tell_monitor(who)

    def ripen(self):
        for who in dict.fromkeys(call.caller for call in self.delay.take_due(self.delay.next_due())):
            self._tell_monitor(who)

    def pump(self):
        self.observer.run()

    def cast(self, wire):
        self.observer.receive(decode(wire), 0.0)

    def repeat(self, expire):
        self.observer.repeat(1e9 if expire else 0.0, everything=True)

    def answered(self, case_id, answers):
        case = self.observer.cases.by_id[case_id]
        groups = confirm.questions(case.cycle).values()
        terms = [(asked, self._answer(asked, answer)) for asked, answer in zip(groups, answers, strict=True)]
        self.observer.judged(case, confirm.judge(case.cycle, terms))

    def described(self, case_id):
        self.observer.described(self.observer.cases.by_id[case_id], self.describing.pop(case_id), ())

    # Translation

    def _tell_monitor(self, who):
        lasting = frozenset(self._wait(call) for call in self.known.get(who, ()) if call not in self.delay.held)
        self.observer.set_waits(self._pid(who), lasting, (self._address(who),) if self.system.named else ())

    def _pid(self, who):
        return Pid(self.system.homes[who], who, 0, 1)

    def _address(self, who):
        return (Atom(f"s{who}"), Atom(self.system.homes[who])) if self.system.named else self._pid(who)

    def _wait(self, call):
        return Wait(self._pid(call.caller), (call.number, call.callee, self.system.salt), self._address(call.callee))

    def _answer(self, asked, answer):
        if answer[0] == "ended":
            return (Atom("ended"), tuple(self._wait(answer[1])))
        # Each member's stack names its call, so that the oracle can judge a report by the event alone.
        members = [Member(node="", pid="", stack=call) for call in calls(wait for wait, _ in asked)]
        return (Atom("ok"), [(Atom(proof), member_term(who)) for proof, who in zip(answer[1], members, strict=True)])

    def _plain(self, action):
        if isinstance(action, Examine | Closed):
            self.describing.pop(action.case.id, None)
        match action:
            case Tell(site, route, message) if site in self.nodes:
                return [("tell", str(site), "".join(route), encode(message))]
            case Examine(case, later):
                ways, groups = confirm.routes(case.cycle, dict.fromkeys(self.nodes)), confirm.questions(case.cycle)
                if any(host not in ways for host, _ in groups):
                    raise Violation("no route", case.cycle)
                return [("examine", case.id, later, tuple(tuple(map(calls, asked)) for asked in groups.values()))]
            case Describe(case, verdict):
                self.describing[case.id] = verdict
                return [("describe", case.id)]
            case Closed(case):
                return [("closed", case.id)]
            case Cycle():
                return [("report", action.id, action.event, tuple(Call(*member.stack) for member in action.cycle))]
            case Resolved():
                return [("report", action.id, action.event, None)]
        return []


def calls(waits):
    return tuple(Call(wait.caller.id, *wait.call[:2]) for wait in waits)


class Live:
    """Feeds stations in place, for a single run."""

    def new(self, system, nodes):
        return Station(system, nodes)

    def feed(self, station, event):
        return station, *station.feed(event)


class Shared:
    """Numbers the distinct states of stations, and runs the real code once for each state and input."""

    def __init__(self):
        self._stations, self._numbers, self._results = [], {}, {}

    def new(self, system, nodes):
        return self._number(Station(system, nodes))

    def feed(self, number, event):
        if (number, event) not in self._results:
            station = _clone(self._stations[number], {})
            result = station.feed(event)
            self._results[number, event] = (self._number(station), *result)
        return self._results[number, event]

    def _number(self, station):
        number = self._numbers.setdefault(_freeze(station), len(self._stations))
        if number == len(self._stations):
            self._stations.append(station)
        return number


# These two walk whatever fields the real classes have, so a field that is added later becomes part of the state.

_OBJECTS = (Station, Observer, Monitors, Cases, Case, Delay)


def _clone(value, done):
    kind = type(value)
    if id(value) in done:
        return done[id(value)]
    if kind in _OBJECTS:
        twin = object.__new__(kind)
        twin.__dict__ = {name: _clone(each, done) for name, each in vars(value).items()}
    elif kind in (dict, OrderedDict):
        twin = kind((_clone(key, done), _clone(each, done)) for key, each in value.items())
    elif kind is list:
        twin = [_clone(each, done) for each in value]
    elif kind in (set, deque, Counter):
        twin = value.copy()
    elif kind is BuiltinMethodType:
        twin = getattr(_clone(value.__self__, done), value.__name__)
    else:
        return value
    done[id(value)] = twin
    return twin


def _freeze(value):
    kind = type(value)
    if kind is Delay:
        return tuple(value.held)
    if kind in _OBJECTS:
        return tuple(_freeze(each) for name, each in vars(value).items() if name not in _NOT_STATE)
    if kind is dict:
        return tuple((_freeze(key), _freeze(each)) for key, each in value.items())
    if kind in (list, deque):
        return tuple(map(_freeze, value))
    if kind is set:
        return frozenset(value)
    return (value.event, value.cycle) if isinstance(value, Cycle) else value  # An event carries the time of day.


_NOT_STATE = {"system", "clock", "sent", "_covers"}
