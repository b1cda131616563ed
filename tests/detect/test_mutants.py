"""The simulator can fail: each of these mistakes is caught, in a system that passes without it."""

import dataclasses

import pytest

from bridge.detect import algorithm, graph
from bridge.detect.algorithm import Alarm, Hop, MonitorState, NewWaits, Probe
from bridge.detect.cases import Cases
from bridge.detect.monitors import Monitors
from bridge.detect.observer import Observer
from bridge.model.events import Deadlock
from bridge.model.waits import Wait
from tests.detect.sim import hosts
from tests.detect.sim.explore import exhaust
from tests.detect.sim.model import Violation
from tests.detect.sim.services import Services
from tests.detect.sim.systems import DEEP, QUICK
from tests.detect.sim.world import World

SYSTEMS = {system.name: system for system in QUICK + DEEP}
step, conclude = algorithm.step, Observer._conclude
notice, repeat_notices = Monitors.notice, Monitors.repeat_notices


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
    """Every lock of a service has the same probe."""
    return step(state, dataclasses.replace(event, mark=-event.me.id) if isinstance(event, NewWaits) else event, waiting)


def no_alarms(state, event, waiting):
    state, effects = step(state, event, waiting)
    return state, [effect for effect in effects if not isinstance(effect, Alarm)]


def no_last_look(self, here, there, message):
    if message[0] == "look":
        _, name, group, _, proofs = message
        self._note(name, group, ("ok", proofs))
    else:
        Services.post(self, here, there, message)


def look_at_once(self, here, there, message):
    if message[0] == "look":
        self.arrive(there, message)
    else:
        Services.post(self, here, there, message)


def renew_at_will(self, pids):
    for pid in pids:
        self.monitors.renew(pid)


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


MUTANTS = {
    "forward probes": (algorithm, "step", forward_probes, "ring of 3, 3 nodes", "false alarm"),
    "reused probes": (algorithm, "step", reused_probes, "ring of 3, a second call", "false alarm"),
    "no alarms": (algorithm, "step", no_alarms, "pair, eager", "missed"),
    "confirmation without owes": (hosts, "owes", lambda *_: True, "pair, a deferred reply", "false deadlock"),
    "confirmation without the last look": (World, "post", no_last_look, "ring of 3, an early reply", "false deadlock"),
    "a last look that overtakes": (World, "post", look_at_once, "ring of 3, an early reply", "false deadlock"),
    "unlimited renewals": (Observer, "_renew", renew_at_will, "pair, lagging view, a timeout", "probes live on"),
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
    "a report for each cycle of a knot": (graph, "linked_group", members_only, "AND, 2 tied pairs", "reported twice"),
    "a knot never comes apart": (Cases, "linked_by", lambda *_: [], "AND, 2 tied pairs, a timeout", "missed"),
    "a doubt hides a proof": (graph, "cycle_avoiding", lambda *_: (), "AND, a deferred reply", "missed"),
}


@pytest.mark.parametrize("name", MUTANTS)
def test_the_mutant_is_caught(name, monkeypatch):
    owner, attribute, mutant, system, kind = MUTANTS[name]
    monkeypatch.setattr(owner, attribute, mutant)
    with pytest.raises(Violation) as caught:
        exhaust(SYSTEMS[system])
    assert caught.value.kind == kind


@pytest.mark.parametrize("mutant", [forward_probes, reused_probes])
def test_the_mutants_of_the_paper_are_not_simply_broken(mutant, monkeypatch):
    monkeypatch.setattr(algorithm, "step", mutant)
    assert exhaust(SYSTEMS["pair, eager"])["deadlock"] > 0


def test_a_monitor_that_repeats_a_request_is_caught(monkeypatch):
    arrive = World.arrive

    def twice(self, node, message):
        for _ in range(2 if message[0] == "request" else 1):
            arrive(self, node, message)

    monkeypatch.setattr(World, "arrive", twice)
    with pytest.raises(Violation) as caught:
        exhaust(SYSTEMS["pair, eager"])
    assert caught.value.kind == "not transparent"
