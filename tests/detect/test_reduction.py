"""Graph reduction against a brute force over all subsets of small random graphs."""

import itertools
import random

import pytest

from bridge.detect.reduction import Needs, cyclic_components, knots, stuck

BATCHES = range(5)


def graphs(batch):
    """Targets may repeat, be the waiter itself, be missing from the graph, or be none at all."""
    rng = random.Random(batch)
    for _ in range(300):
        size, any_share = rng.randint(1, 7), rng.random()
        counts = rng.choices(range(4), (1, 8, 8, 3), k=size)
        yield {
            vertex: Needs(rng.choices(range(size + 1), [4] * size + [1], k=count), rng.random() < any_share)
            for vertex, count in enumerate(counts)
        }


def traps(graph, among):
    """Every set whose members keep each other from going on."""
    subsets = (set(each) for size in range(len(among)) for each in itertools.combinations(among, size + 1))
    return [members for members in subsets if all(is_held(graph[vertex], members) for vertex in members)]


def is_held(needs, members):
    inside = [target in members for target in needs.targets]
    return any(inside) and (all(inside) or not needs.any_one)


def reach(graph, start, among):
    found = [start]
    for vertex in found:
        found += [each for each in set(graph[vertex].targets) if each in among and each not in found[1:]]
    return set(found[1:])


@pytest.mark.parametrize("batch", BATCHES)
def test_the_stuck_are_those_in_some_trap(batch):
    for graph in graphs(batch):
        members = set().union(*traps(graph, graph))
        edges = {each: [target for target in graph[each].targets if target in members] for each in members}
        assert stuck(graph) == {each: Needs(edges[each], graph[each].any_one) for each in members}, graph


@pytest.mark.parametrize("batch", BATCHES)
def test_components_are_those_who_reach_each_other_and_come_after_those_they_lead_to(batch):
    for graph in graphs(batch):
        reached = {vertex: reach(graph, vertex, graph) for vertex in graph}
        expected = {tuple(sorted(each for each in reached[vertex] if vertex in reached[each])) for vertex in graph}
        found = [tuple(sorted(component)) for component in cyclic_components(graph)]
        assert sorted(found) == sorted(expected - {()}), graph
        assert not any(later[0] in reached[sooner[0]] for sooner, later in itertools.combinations(found, 2)), graph


@pytest.mark.parametrize("batch", BATCHES)
def test_knots_are_the_largest_connected_traps_off_the_plain_cycles(batch):
    with_a_knot = 0
    for graph in graphs(batch):
        plain = [vertex for vertex in graph if not graph[vertex].any_one]
        rest = [vertex for vertex in graph if vertex not in plain or vertex not in reach(graph, vertex, plain)]
        connected = [trap for trap in traps(graph, rest) if all(reach(graph, each, trap) == trap for each in trap)]
        largest = [trap for trap in connected if not any(trap < other for other in connected)]
        assert sorted(map(sorted, knots(graph))) == sorted(map(sorted, largest)), graph
        with_a_knot += bool(largest)
    assert with_a_knot > 50


def test_a_ring_longer_than_the_recursion_limit_is_one_knot():
    size = 5000
    ring = {vertex: Needs([vertex, (vertex + 1) % size], any_one=True) for vertex in range(size)}
    assert [len(knot) for knot in knots(ring)] == [size]
