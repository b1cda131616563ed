"""How an observer behaves while its view stays stale. In the simulator, the tracker drops a refuted wait at once."""

import pytest

from bridge.detect.confirm import Verdict
from bridge.detect.observer import Examine, Observer
from tests.detect.support import pid, wait


def examined(observer):
    observer.run()
    actions = [observer.actions.popleft() for _ in range(len(observer.actions))]
    return [action.case for action in actions if isinstance(action, Examine)]


@pytest.mark.parametrize(("callees", "at_once"), [([1], 2), ([0, 1], 1)], ids=["a cycle", "a knot"])
def test_a_refuted_case_comes_back_at_the_pace_of_the_repeats(callees, at_once):
    def refutations():
        for count in range(10):
            if not (cases := examined(observer)):
                return count
            observer.judged(cases[0], Verdict(ended=wait(1, 0)))
        return None

    observer = Observer({"A"})
    observer.set_waits(pid(0), frozenset(wait(0, callee) for callee in callees), any_one=True)
    observer.set_waits(pid(1), frozenset([wait(1, 0)]))
    assert refutations() == at_once
    observer.repeat(0.0, everything=True)
    assert refutations() == 1


def test_a_standing_knot_is_not_searched_for_again_at_each_repeat():
    observer = Observer({"A"})
    observer.set_waits(pid(0), frozenset([wait(0, 0), wait(0, 1)]), any_one=True)
    observer.set_waits(pid(1), frozenset([wait(1, 0)]))
    assert len(examined(observer)) == 1
    observer.repeat(0.0, everything=True)
    assert not observer.busy
