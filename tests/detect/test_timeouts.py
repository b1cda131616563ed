"""The timeout that is named as the first is the first, whenever the waits really began."""

import random

import pytest

from bridge.detect.timeouts import Deadline, first_to_time_out


def scene(rng):
    """Returns what is truly left of each timeout, with its age, and what an observer could know of that."""
    size = rng.randint(1, 5)
    ages = [rng.randint(0, 12) for _ in range(size + rng.randint(0, 2))]
    caused = [ages[at] > ages[(at + 1) % size] and rng.random() < 0.8 for at in range(size)]
    left, deadlines = {}, []
    for at, age in enumerate(ages):
        if rng.random() < 0.2:
            deadlines.append(None)
            continue
        given = rng.choice((13, 15, 15, 20))
        left[at] = given - age
        soonest, latest = rng.choice((0, rng.randint(0, left[at]))), rng.randint(left[at], given)
        deadlines.append(Deadline(given if rng.random() < 0.8 else None, soonest, latest))
    return left, deadlines, caused


@pytest.mark.parametrize("seed", range(5))
def test_a_named_timeout_comes_before_every_other(seed):
    rng, named = random.Random(seed), 0
    for _ in range(4000):
        left, deadlines, caused = scene(rng)
        if (first := first_to_time_out(deadlines, caused)) is not None:
            assert all(left[first] < other for at, other in left.items() if at != first), (left, deadlines, caused)
            named += len(left) > 1
    assert named > 100


def vague(given):
    return Deadline(given, 0, given)


@pytest.mark.parametrize(
    ("deadlines", "caused", "first"),
    [
        ([None, None], [False, False], None),
        ([None, vague(5000)], [False, False], 1),
        ([vague(5000), vague(5000)], [False, False], None),
        ([vague(5000), vague(5000)], [False, True], 1),
        ([vague(5000), None, vague(5000)], [True, True, False], 0),
        ([vague(5000), vague(1000)], [True, False], None),
        ([Deadline(5000, 4000, 4900), vague(1000)], [True, False], 1),
        ([vague(5000), vague(5000), vague(5000)], [True, False], None),  # The third is in the knot, off the cycle.
        ([Deadline(None, 70, 70), Deadline(None, 70, 70)], [True, False], None),
    ],
)
def test_the_first_is_named_where_it_is_certain(deadlines, caused, first):
    assert first_to_time_out(deadlines, caused) == first
