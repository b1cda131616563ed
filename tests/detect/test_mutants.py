"""The simulator can fail: each of these mistakes in the product is caught, in a system that passes without it."""

import dataclasses

import pytest

from bridge.detect import algorithm, confirm, graph
from bridge.detect.algorithm import Alarm, Hop, MonitorState, NewWaits, Probe, in_order
from bridge.detect.cases import Cases
from bridge.detect.monitors import Monitors
from bridge.detect.observer import Observer
from bridge.detect.protocol import read_wait
from bridge.model.events import Deadlock
from bridge.model.waits import Proof, Wait, is_request
from bridge.survey.tracker import Tracker
from tests.detect.sim.explore import exhaust
from tests.detect.sim.model import Violation
from tests.detect.sim.services import Services
from tests.detect.sim.systems import DEEP, QUICK
from tests.detect.sim.world import World

SYSTEMS = {system.name: system for system in QUICK + DEEP}
step, find_knots, judge, questions = algorithm.step, graph.find_knots, confirm.judge, confirm.questions
notice, repeat_notices, read_sighting = Monitors.notice, Monitors.repeat_notices, confirm._read_sighting
conclude, receive, set_alternatives = Observer._conclude, Observer.receive, Observer._set_alternatives
set_waits, apply, arrive = Observer.set_waits, Tracker._apply, World.arrive


def forward_probes(state, event, waiting):
    """Probes follow the calls. Monitors deliver a probe to the caller of its wait, so each wait is turned round."""

    def onward(path):
        turned = (Wait(each.target, each.call, state.me) for each in state.waits)
        return [Probe((0, 0), 0, Hop(each, state.me, state.mark, path)) for each in turned]

    if isinstance(event, NewWaits):
        state = MonitorState(event.me, event.waits, event.mark, None, spread=True)
        return (state if event.waits else None), onward(None)
    if not (state and isinstance(event, Probe)):
        return state, []
    if loop := algorithm._loop(event.path, state):
        return state, [Alarm(tuple(Wait(each.target, each.call, each.caller) for each in reversed(loop)))]
    return state, onward(event.path)


def reused_probes(state, event, waiting):
    """Every wait of a service has the same probe."""
    return step(state, dataclasses.replace(event, mark=-event.me.id) if isinstance(event, NewWaits) else event, waiting)


def no_alarms(state, event, waiting):
    state, effects = step(state, event, waiting)
    return state, [effect for effect in effects if not isinstance(effect, Alarm)]


def never_look_again(self, case, verdict):
    conclude(self, case, verdict)
    if isinstance(case.report, Deadlock) and not self._all_ours(case.cycle):
        self.actions.pop()


def repeat_if_waited_for(self, *, everything):
    self._announced_once.clear()
    repeat_notices(self)


def ignore_notices_of_own_waits(self, wait, until):
    if not self._covers(wait.caller.node):
        notice(self, wait, until)


def members_only(monitors, cycle):
    return [wait.caller for wait in cycle]


def accept(proof):
    return property(lambda self: self in (Proof.HANDLING, Proof.PROVED, proof))


def ignore_ended_waits(cycle, answers, knot):
    heard = [
        (asked, ("ok", [("proved", {"node": "", "pid": str(wait.caller.id)}) for wait, _ in asked]))
        for asked, _ in answers
    ]
    return judge(cycle, [old if old[1][0] == "ok" else new for old, new in zip(answers, heard, strict=True)], knot)


def ask_about_one_holder(cycle, knot):
    """A pool's holders share an id, so one question might seem to do for those on all nodes."""
    groups = questions(cycle, knot).items()
    kept = {nodes: [pair for pair in asked if is_request(pair[0]) or pair[0] in cycle] for nodes, asked in groups}
    return {nodes: asked for nodes, asked in kept.items() if asked}


def uncounted_alternatives(member):
    return read_sighting(member)._replace(alternatives=0)


def any_one_as_all(self, pid, waits, known_as=(), why=None, *, any_one=False):
    set_waits(self, pid, waits, known_as, why)


def only_lost_alternatives_end(self, pid, waits, known_as):
    return in_order(frozenset(set_alternatives(self, pid, waits, known_as)) - waits)


def knots_without_names(monitors, any_of, addresses, avoided):
    return find_knots(monitors, any_of, {}, avoided)


def knots_with_doubted_waits(monitors, any_of, addresses, avoided):
    return find_knots(monitors, any_of, addresses, frozenset())


def knots_as_their_cycles(*arguments):
    return ((cycle, ()) for cycle, _ in find_knots(*arguments))


def believe_every_ending(self, message, now):
    if message[0] == "ended":
        self._refuted(read_wait(message[1]), None, tell=False)
    else:
        receive(self, message, now)


def release_once(self, view):
    del self._timers[view]
    for pid in view.delay.take_due(self._clock.time()):
        self._apply(pid)


def never_withdraw(self, pid):
    if pid in self.watched:
        apply(self, pid)


# Each row has what is replaced, its replacement, the system that shows the mistake, and the promise that it breaks.
MUTANTS = {
    "forward probes": (algorithm, "step", forward_probes, "ring of 3, 3 nodes", "false alarm"),
    "reused probes": (algorithm, "step", reused_probes, "ring of 3, a second call", "false alarm"),
    "no alarms": (algorithm, "step", no_alarms, "pair, eager", "missed"),
    "no second examination": (
        Observer,
        "_conclude",
        never_look_again,
        "pair, a restart and a timeout",
        "never resolved",
    ),
    "lost notices stay lost": (Monitors, "repeat_notices", repeat_if_waited_for, "pair, 2 lost messages", "missed"),
    "overlapping observers keep apart": (
        Monitors,
        "notice",
        ignore_notices_of_own_waits,
        "ring of 3, overlapping observers",
        "missed",
    ),
    "a report for each cycle of a group": (graph, "linked_group", members_only, "AND, 2 tied pairs", "reported twice"),
    "a group never comes apart": (Cases, "linked_by", lambda *_: [], "AND, 2 tied pairs, a timeout", "missed"),
    "a doubt hides a provable cycle": (graph, "cycle_avoiding", lambda *_: (), "AND, a deferred reply", "missed"),
    "an unproved wait counts": (Proof, "holds", accept(Proof.UNPROVED), "pair, a deferred reply", "false deadlock"),
    "an ambiguous wait counts": (Proof, "holds", accept(Proof.AMBIGUOUS), "AND, an ambiguous wait", "false deadlock"),
    "an unread callee counts": (
        Proof,
        "holds",
        accept(Proof.CALLEE_UNREAD),
        "pair, an unread callee, a deferred reply",
        "false deadlock",
    ),
    "an ended wait counts": (confirm, "judge", ignore_ended_waits, "pair, lagging view, a timeout", "false deadlock"),
    "alternatives are not counted": (
        confirm,
        "_read_sighting",
        uncounted_alternatives,
        "any one, changing, lagging view",
        "false deadlock",
    ),
    "holders are asked about on one node": (
        confirm,
        "questions",
        ask_about_one_holder,
        "pool, 3 nodes",
        "false deadlock",
    ),
    "any one is taken for all": (Observer, "set_waits", any_one_as_all, "any one, a timeout", "missed"),
    "a knot outlasts a new alternative": (
        Observer,
        "_set_alternatives",
        only_lost_alternatives_end,
        "any one, changing",
        "never resolved",
    ),
    "a knot is only its cycle": (graph, "find_knots", knots_as_their_cycles, "any one, a timeout", "missed"),
    "knots know no names": (graph, "find_knots", knots_without_names, "any one, a deferred reply, by name", "missed"),
    "a doubt hides a provable knot": (
        graph,
        "find_knots",
        knots_with_doubted_waits,
        "any one and AND, a deferred reply",
        "missed",
    ),
    "the end of a cycle ends the knot after it": (
        Observer,
        "receive",
        believe_every_ending,
        "any one, growing from one",
        "resolved too soon",
    ),
    "a grown knot is reported again": (
        Cases,
        "should_report",
        lambda *_, **__: True,
        "any one and AND, a deferred reply",
        "reported twice",
    ),
    "the delay's timer fires once": (Tracker, "_release", release_once, "ring of 3, delayed, a timeout", "missed"),
    "an ended wait is not withdrawn": (Tracker, "_apply", never_withdraw, "pair, a timeout", "probes live on"),
}


def caught(system):
    with pytest.raises(Violation) as raised:
        exhaust(SYSTEMS[system])
    return raised.value.kind


@pytest.mark.parametrize("name", MUTANTS)
def test_the_mutant_is_caught(name, monkeypatch):
    owner, attribute, mutant, system, kind = MUTANTS[name]
    monkeypatch.setattr(owner, attribute, mutant)
    assert caught(system) == kind


@pytest.mark.parametrize("mutant", [forward_probes, reused_probes])
def test_the_mutants_of_the_paper_are_not_simply_broken(mutant, monkeypatch):
    monkeypatch.setattr(algorithm, "step", mutant)
    assert exhaust(SYSTEMS["pair, eager"])["deadlock"] > 0


# These two change the simulator, and are no mutants of the product. They show what its assumptions are worth.


def test_a_last_look_that_overtakes_replies_would_confirm_a_false_deadlock(monkeypatch):
    def look_at_once(self, here, there, message):
        if message[0] == "look":
            self.arrive(there, message)
        else:
            Services.post(self, here, there, message)

    monkeypatch.setattr(World, "post", look_at_once)
    assert caught("ring of 3, an early reply") == "false deadlock"


def test_a_repeated_request_would_be_noticed(monkeypatch):
    def twice(self, node, message):
        for _ in range(2 if message[0] == "request" else 1):
            arrive(self, node, message)

    monkeypatch.setattr(World, "arrive", twice)
    assert caught("pair, eager") == "not transparent"
