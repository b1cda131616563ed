"""Calls through other libraries' behaviours, and the shutdowns of their supervisors."""

import pytest

from tests.beam.staging import ERLANG, SCENES, assert_found, assert_no_cycle, by_scene, member_of, stage
from tests.support.libraries import ebins
from tests.support.watching import checked


@pytest.fixture
def nodes(cluster):
    paths = [*ebins("p1_utils"), *ebins("rabbit_common")]
    return [cluster.beam("shop", sources=ERLANG, code_paths=paths, watch=False)]


@pytest.mark.full_otp
def test_requests_in_hand_or_in_either_queue_are_proved(cluster, nodes):
    staged, reports = assert_found(cluster, nodes, "forks", "stuck")
    callers = {scene: member_of(reports[scene], members[0]) for scene, members in staged.items()}
    assert {caller.request for caller in callers.values() if caller.waits == "call"} == {"{do,_}"}
    assert {caller.timeout_ms for caller in callers.values() if caller.waits != "call"} == {600_000}


def test_lookalikes_are_only_suspected(cluster, nodes):
    assert_found(cluster, nodes, "forks", "suspected")


def test_slow_servers_and_children(cluster, nodes):
    assert_no_cycle(cluster, nodes, "forks")


def test_a_queue_that_cannot_be_read_is_not_taken_for_a_deferred_reply(cluster, nodes):
    stage(nodes, "forks", [("behind_large_state", "gen_server2")])
    result = checked(cluster, *nodes)
    assert result.verdict == "unknown"
    assert "too large" in result.reason


def test_a_fork_of_dynamic_supervisor(with_elixir, cluster):
    node = cluster.beam("shop", sources=[*ERLANG, SCENES / "streams.ex"], watch=False)
    staged = stage([node], "forks", [("dynamic_fork", "Elixir.WorkerSupervisor")])
    assert by_scene(staged, checked(cluster, node).deadlocks).keys() == staged.keys()
