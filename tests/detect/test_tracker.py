"""What a tracker hands to the monitors, and when. The simulator drives it too, but without the proxy's calls."""

import pytest

from bridge.survey.tracker import Entry, Tracker
from tests.detect.support import Clock, pid, wait

ME, FIRST, SECOND = pid(0), wait(0, 1), wait(0, 2, call=1)
BOTH = frozenset([FIRST, SECOND])


class Rig:
    def __init__(self, probe_delay=0.0):
        self.clock, self.told, self.swept = Clock(), [], set()
        self.tracker = Tracker(self, probe_delay, self.swept.__contains__, self.clock)

    def set_waits(self, pid, waits, known_as=(), why=None, *, any_one=False):
        self.told.append((set(waits), any_one))


def test_a_call_is_handed_over_once_it_has_lasted_and_a_short_one_never():
    rig = Rig(probe_delay=10)
    rig.tracker.call_began(FIRST, ())
    rig.clock.advance(9)
    rig.tracker.call_ended(ME)
    rig.tracker.call_began(SECOND, ())
    rig.clock.advance(9)
    assert rig.told == []
    rig.clock.advance(1)
    assert (rig.told, rig.clock.timers) == ([({SECOND}, False)], [])


def test_a_wait_that_goes_on_is_not_delayed_again():
    rig = Rig(probe_delay=10)
    rig.tracker.watch(ME, Entry(BOTH))
    rig.clock.advance(10)
    rig.tracker.watch(ME, Entry(frozenset([FIRST])))
    assert rig.told == [(BOTH, False), ({FIRST}, False)]


@pytest.mark.parametrize(("any_one", "left"), [(False, {SECOND}), (True, set())])
def test_a_refuted_wait_is_dropped_and_takes_its_alternatives_with_it(any_one, left):
    rig = Rig()
    rig.tracker.watch(ME, Entry(BOTH, any_one=any_one))
    rig.tracker.refuted(FIRST)
    assert rig.told == [(BOTH, any_one), (left, False)]


def test_a_refutation_drops_a_proxied_call_but_not_a_later_one():
    rig = Rig()
    rig.tracker.call_began(SECOND, ())
    rig.tracker.refuted(FIRST)
    assert rig.told == [({SECOND}, False)]
    rig.tracker.refuted(SECOND)
    assert rig.told[1:] == [(set(), False)]


@pytest.mark.parametrize(("any_one", "expected"), [(False, BOTH), (True, {FIRST})])
def test_a_proxied_call_adds_to_waits_for_all_and_not_to_alternatives(any_one, expected):
    rig = Rig()
    rig.tracker.watch(ME, Entry(frozenset([FIRST]), any_one=any_one))
    rig.tracker.call_began(SECOND, ())
    assert rig.told[-1] == (expected, any_one)


def test_only_a_lasting_call_that_no_sweep_has_found_is_unswept():
    rig = Rig(probe_delay=10)
    rig.tracker.call_began(FIRST, ())
    assert rig.tracker.unswept() == []
    rig.clock.advance(10)
    assert rig.tracker.unswept() == [FIRST]
    rig.swept.add(ME)
    assert rig.tracker.unswept() == []


def test_clearing_withdraws_every_wait_and_stops_the_timers():
    rig = Rig(probe_delay=10)
    rig.tracker.call_began(FIRST, ())
    rig.tracker.clear("the node has gone")
    assert (rig.told, rig.clock.timers) == ([(set(), False)], [])
