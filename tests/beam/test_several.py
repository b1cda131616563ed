"""Waits for several at once: task streams, Task.yield_many and collections of requests."""

import pytest

from tests.beam.staging import ERLANG, SCENES, assert_found, assert_no_cycle, member_of, two_nodes


@pytest.fixture
def elixir_nodes(with_elixir, cluster):
    return two_nodes(cluster, [*ERLANG, SCENES / "streams.ex"])


def timeouts(staged, reports):
    members = {scene: member_of(report, staged[scene][0]) for scene, report in reports.items()}
    return {scene: member.timeout_ms for scene, member in members.items() if member.timeout_ms is not None}


def test_tasks_that_call_their_owner(cluster, elixir_nodes):
    staged, reports = assert_found(cluster, elixir_nodes, "Elixir.Streams", "stuck")
    assert {scene: round(ms, -5) for scene, ms in timeouts(staged, reports).items()} == {
        "killed_in_time": 600_000,
        "timed_yield_many": 600_000,
    }
    # An unordered stream needs all its tasks to be stuck, and an ordered one only its first.
    assert (len(reports["unordered"].knot), len(reports["ordered"].knot)) == (1, 0)


def test_tasks_that_can_still_end(cluster, elixir_nodes):
    staged, result = assert_no_cycle(cluster, elixir_nodes, "Elixir.Streams")
    assert not any("holds" in stall.detail for stall in result.events)
    waiting = [member for stall in result.events for member in stall.blocked]
    assert [scene for scene, (server,) in staged.items() if not any(map(server.is_, waiting))] == []


def test_collections_of_requests(cluster):
    staged, reports = assert_found(cluster, two_nodes(cluster), "collections", "stuck")
    assert timeouts(staged, reports) == {"machines": 600_000, "timed_workers": 600_000}


def test_a_deferred_request_of_a_collection_leaves_a_suspicion(cluster):
    _, reports = assert_found(cluster, two_nodes(cluster), "collections", "suspected")
    assert "deferred" in reports["one_deferred"].reason


def test_a_collection_with_a_way_out(cluster):
    assert_no_cycle(cluster, two_nodes(cluster), "collections")
