"""Questions about the known waits."""

import pytest

from bridge.detect import graph
from bridge.term import Atom
from tests.detect.support import cycle, monitors_of, pid, wait

# Two pairs are tied into one group, with 4 behind it and 5 ahead of it.
GROUP = {0: [1], 1: [0, 2], 2: [3], 3: [2, 0, 5], 4: [3], 5: [6]}


def test_those_behind_come_nearest_first():
    monitors = monitors_of({4: [3], 3: [2], 2: [0], 0: [1], 1: [0], 7: [8]})
    assert graph.stuck_behind(monitors, [pid(0), pid(1)]) == [pid(2), pid(3), pid(4)]


def test_callers_by_name_are_behind_and_callers_elsewhere_are_not():
    name = (Atom("db"), Atom("A"))
    monitors = monitors_of({1: [name]})
    monitors.set_waits(pid(0), frozenset([wait(0, 9)]), (name,))
    monitors.notice(wait(pid(5, "B"), 0), until=10)
    assert graph.stuck_behind(monitors, [pid(0)]) == [pid(1)]


@pytest.mark.parametrize("found", [cycle(1, 0), cycle(2, 3), cycle(2, 3, 0, 1)])
def test_every_cycle_of_a_group_leads_to_the_same_group_and_representative(found):
    monitors = monitors_of(GROUP)
    assert sorted(each.id for each in graph.linked_group(monitors, found)) == [0, 1, 2, 3]
    assert graph.representative(monitors, found) == cycle(0, 1)


def test_a_simple_cycle_represents_itself():
    assert graph.representative(monitors_of({0: [1], 1: [0]}), cycle(1, 0)) == cycle(1, 0)


@pytest.mark.parametrize(
    ("avoided", "expected"),
    [
        ([], cycle(0, 1)),
        ([wait(0, 1)], cycle(2, 3)),
        ([wait(1, 0), wait(3, 2)], cycle(0, 1, 2, 3)),
        ([wait(1, 0), wait(2, 3)], ()),
    ],
)
def test_a_cycle_that_avoids_some_waits(avoided, expected):
    assert graph.cycle_avoiding(monitors_of(GROUP), [pid(each) for each in range(5)], avoided) == expected
