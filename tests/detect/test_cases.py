"""Each deadlock has one case, one id and one report."""

import pytest

from bridge.detect.cases import Cases
from bridge.detect.confirm import Verdict
from bridge.model.events import Deadlock, Suspected
from tests.detect.support import cycle, pid, wait


def open_case(cases, *members, call=0):
    return cases.open(cycle(*members, call=call), [pid(each) for each in members])


def test_the_id_and_the_order_do_not_depend_on_who_raised_the_alarm():
    one, other = open_case(Cases(), 0, 1, 2), open_case(Cases(), 2, 0, 1)
    assert (one.id, one.cycle) == (other.id, other.cycle)


def test_new_calls_among_the_same_members_are_a_new_deadlock():
    assert open_case(Cases(), 0, 1).id != open_case(Cases(), 0, 1, call=1).id


def test_a_cycle_has_one_case_until_it_is_closed():
    cases = Cases()
    case = open_case(cases, 0, 1)
    assert open_case(cases, 1, 0) is None
    assert (cases.resting_on(wait(0, 1)), cases.resting_on(wait(0, 2))) == ([case], [])
    cases.close(case)
    assert cases.among([pid(0), pid(1)]) == []
    assert open_case(cases, 1, 0).id == case.id


def test_another_cycle_of_the_group_is_deferred():
    cases = Cases()
    case = open_case(cases, 0, 1)
    assert cases.open(cycle(2, 3), [pid(each) for each in range(5)]) is None
    assert (cases.linked_by(pid(4)), cases.linked_by(pid(5))) == ([case], [])
    assert cases.take_deferred(case) == [cycle(2, 3)]
    assert (cases.linked_by(pid(4)), cases.take_deferred(case)) == ([], [])


def test_a_doubtful_case_defers_nothing():
    cases = Cases()
    open_case(cases, 0, 1).verdict = Verdict(doubt="deferred")
    assert open_case(cases, 0, 2).cycle == cycle(0, 2)


@pytest.mark.parametrize(
    ("report", "reports_proof", "reports_doubt"),
    [
        (None, True, True),
        (Suspected(id="x", cycle=(), reason=""), True, False),
        (Deadlock(id="x", cycle=()), False, False),
    ],
)
def test_what_is_reported(report, reports_proof, reports_doubt):
    cases = Cases()
    open_case(cases, 0, 1).report = report
    assert cases.should_report([pid(1), pid(2)], proved=True) == reports_proof
    assert cases.should_report([pid(1), pid(2)], proved=False) == reports_doubt
