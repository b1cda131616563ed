"""The real detection code against the oracle. `exhaust` and `wander` raise at the first broken promise."""

from collections import Counter

import pytest

from tests.detect.sim import oracle
from tests.detect.sim.explore import exhaust, wander
from tests.detect.sim.model import Call, System
from tests.detect.sim.stores import Live
from tests.detect.sim.systems import QUICK, generate
from tests.detect.sim.world import World


@pytest.mark.parametrize("system", QUICK, ids=lambda system: system.name)
def test_every_interleaving(system):
    counts = exhaust(system)
    assert 0 < counts["deadlock"] < counts["at rest"]
    assert bool(counts["resolved"]) == bool({"timeout", "crash", "alter"} & system.faults.keys())
    assert bool(counts["suspected"]) == bool({"defer", "ambiguous"} & system.faults.keys())


def test_random_runs_of_larger_systems():
    counts = sum((wander(generate(seed), seed) for seed in range(200)), Counter())
    assert min(counts[kind] for kind in ("deadlock", "suspected", "resolved")) > 0


def test_a_seed_repeats_its_run():
    assert [wander(generate(seed), seed) for seed in range(8)] == [wander(generate(seed), seed) for seed in range(8)]


@pytest.mark.parametrize("salt", range(30))
def test_a_cycle_that_ended_elsewhere_does_not_hide_the_next(salt):
    """Service 3 is deadlocked on itself, and is also on a longer cycle, which a timeout on node B cuts short."""
    world = World(System("hidden", "ABBA", ("A", "B"), (1, 1, 2, 1), (), {"timeout": 1}, salt=salt), Live())
    calls = [("call", who, group) for who, group in enumerate([(1,), (2,), (3,), (0, 3)])]
    for move in [*calls, ("timeout", Call(2, 0, 3)), ("call", 2, (0,))]:
        world.apply(move)
        world.come_to_rest()
    world.check_at_rest()
    found = {(report.observer, *sorted(oracle.callers(report.cycle))) for report in oracle.standing(world)}
    assert found == {(0, 3), (0, 0, 1, 2), (1, 0, 1, 2)}


@pytest.mark.parametrize(
    ("edges", "expected"),
    [
        ("01 12", []),
        ("00", ["00"]),
        ("01 10 20 13", ["01 10"]),
        ("01 10 12 23 32", ["01 10", "23 32"]),
        ("01 10 12 23 32 30", ["01 10 12 23 32 30"]),
    ],
)
def test_the_oracle_finds_groups(edges, expected):
    assert list(oracle.groups(graph(edges))) == [graph(group) for group in expected]


@pytest.mark.parametrize(
    ("edges", "any_one", "expected"),
    [
        ("01 02 10", "", "01 10"),
        ("01 02 10", "01 02", ""),
        ("01 02 10 20 30 34", "01 02", "01 02 10 20 30"),
        ("01 02 10 23", "01 02", ""),
        ("00 01 11", "00 01", "00 01 11"),
    ],
)
def test_the_oracle_finds_who_is_stuck(edges, any_one, expected):
    assert oracle.closed_part(graph(edges), frozenset([graph(any_one)])) == graph(expected)


def graph(text):
    return frozenset(Call(int(caller), 0, int(callee)) for caller, callee in text.split())
