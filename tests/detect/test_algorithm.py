"""One monitor, fed one input at a time; then what many of them cost."""

import math
import random

import pytest

from bridge.detect.algorithm import Alarm, Called, Hop, MonitorState, NewWaits, Probe, Renew, step
from bridge.detect.delay import Delay
from bridge.detect.monitors import Monitors
from tests.detect.support import cycle, monitors_of, pid, wait

# The monitor is that of 1. It waits for 2, and 0 waits for it.
ME, MARK, OUT, IN = pid(1), 50, wait(1, 2), wait(0, 1)
OWN = Probe((0, MARK), 0, None)
FRESH = MonitorState(ME, frozenset([OUT]), MARK, OWN, spread=False)
SPREAD = FRESH._replace(spread=True)


def arriving(rank, against=OUT, earlier=None, length=1):
    return Probe(rank, length, Hop(against, pid(2), 7, earlier))


def passed_on(probe):
    return Probe(probe.rank, probe.length + 1, Hop(IN, ME, MARK, probe.path))


def round_trip(mark):
    return arriving(OWN.rank, earlier=Hop(wait(2, 1), ME, mark, None), length=2)


BETTER, WORSE, RENEWED = arriving((0, 99)), arriving((0, 7)), Probe((1, MARK), 0, None)
LONGER = arriving((0, 99), earlier=Hop(wait(2, 3), pid(3), 99, None), length=2)
HOLDING = SPREAD._replace(best=BETTER)

TABLE = {
    "a call goes out": (None, NewWaits(ME, FRESH.waits, MARK), FRESH, [Called(OUT)]),
    "a new wait forgets the old probes": (HOLDING, NewWaits(ME, FRESH.waits, MARK), FRESH, [Called(OUT)]),
    "the reply comes in": (SPREAD, NewWaits(ME, frozenset(), 0), None, []),
    "a call comes in, while free": (None, Called(IN), None, []),
    "a call comes in, while waiting": (FRESH, Called(IN), FRESH, [passed_on(OWN)]),
    "a late caller gets the best probe": (HOLDING, Called(IN), HOLDING, [passed_on(BETTER)]),
    "a probe, while free": (None, BETTER, None, []),
    "a probe against another call": (FRESH, arriving((0, 99), wait(1, 2, call=1)), FRESH, []),
    "a probe without a path": (FRESH, Probe((9, 9), 0, None), FRESH, []),
    "a better probe": (SPREAD, BETTER, HOLDING, [passed_on(BETTER)]),
    "the same probe again": (HOLDING, BETTER, HOLDING, []),
    "the same probe, by a longer way": (HOLDING, LONGER, SPREAD._replace(best=LONGER), [passed_on(LONGER)]),
    "a worse probe, the first": (FRESH, WORSE, SPREAD, [passed_on(OWN)]),
    "a worse probe, later": (SPREAD, WORSE, SPREAD, []),
    "its own probe": (SPREAD, round_trip(MARK), SPREAD, [Alarm(cycle(1, 2))]),
    "its own probe, since outranked": (HOLDING, round_trip(MARK), HOLDING, []),
    "a probe that passed an earlier wait": (
        SPREAD,
        round_trip(49),
        SPREAD._replace(best=round_trip(49)),
        [passed_on(round_trip(49))],
    ),
    "a renewal": (HOLDING, Renew(), SPREAD._replace(best=RENEWED), [passed_on(RENEWED)]),
    "a renewal, while free": (None, Renew(), None, []),
}


@pytest.mark.parametrize("row", TABLE)
def test_step(row):
    before, event, after, effects = TABLE[row]
    assert step(before, event, [IN]) == (after, effects)


def test_a_wait_for_several_tells_each_and_takes_probes_from_each():
    waits = [wait(1, 2), wait(1, 3)]
    state, effects = step(None, NewWaits(ME, frozenset(waits), MARK), [])
    assert effects == [Called(each) for each in waits]
    for probe in (arriving((0, 99), each) for each in waits):
        assert step(state, probe, [IN])[1] == [passed_on(probe)]


@pytest.mark.parametrize("size", [16, 256, 2048])
@pytest.mark.parametrize("order", ["forwards", "backwards", "shuffled"])
def test_a_simultaneous_ring_costs_n_log_n_probes(size, order):
    waits = list(cycle(*range(size)))
    if order == "backwards":
        waits.reverse()
    elif order == "shuffled":
        random.Random(size).shuffle(waits)
    monitors = Monitors({"A"}.__contains__)
    for each in waits:
        monitors.set_waits(each.caller, frozenset([each]))
    assert [set(alarm.cycle) for _, alarm in monitors.run()] == [set(waits)]
    # Random ranks cost n ln n on average; the rest is room for chance and for answering each call.
    assert size <= monitors.sent["probes"] <= size * (math.log(size) + 3)


def test_callers_of_a_free_service_cost_no_probes():
    monitors = monitors_of({caller: [0] for caller in range(1, 100)})
    assert list(monitors.run()) == []
    assert monitors.sent["probes"] == 0


def test_only_waits_that_outlast_the_delay_come_due():
    delay = Delay(5)
    for now, key in enumerate("abc"):
        delay.hold(key, now)
    assert delay.drop("a")
    assert (delay.next_due(), delay.take_due(5.9), delay.take_due(6)) == (6, [], ["b"])
    assert not delay.drop("b")
    assert (delay.take_due(100), delay.next_due()) == (["c"], None)


def test_a_wait_that_nobody_is_behind_is_repeated_once_and_then_only_with_everything():
    away = wait(0, pid(1, "B"))
    monitors = monitors_of({0: [away.target]})

    def repeated(**options):
        monitors.repeat_notices(**options)
        return [effect for _, effect in monitors.run()]

    assert list(monitors.run()) == [(pid(0), Called(away))]
    assert [repeated(), repeated(), repeated(everything=True)] == [[Called(away)], [], [Called(away)]]


def test_a_notice_expires_unless_it_is_repeated():
    monitors, first, second = monitors_of({}), wait(pid(1, "B"), 0), wait(pid(2, "B"), 0)
    for each, until in [(first, 5), (second, 5), (second, 9)]:
        monitors.notice(each, until)
    monitors.expire(6)
    assert list(monitors.waiting_for(pid(0))) == [second]
