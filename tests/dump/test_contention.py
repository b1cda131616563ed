"""A dump shows who holds the workers of a pool. It does not show who holds a lock, and says so."""

import pytest

from tests.beam.contention import assert_cycles, stage, start
from tests.dump.dumping import checked_dumps, dumped, of_kind
from tests.support.libraries import ebins


def assert_as_deserved(nodes, module, group, folder):
    staged = stage(*nodes, module, group)
    result = checked_dumps(*dumped(folder, *nodes))
    assert_cycles(staged, result.events)
    return result


@pytest.mark.parametrize("group", ["stuck", "healthy"])
def test_poolboy(cluster, group, tmp_path):
    assert_as_deserved(start(cluster, "poolboy_scenes.erl", ebins("poolboy")), "poolboy_scenes", group, tmp_path)


def test_a_worker_may_be_on_its_way_back_between_two_dumps(cluster, tmp_path):
    nodes = start(cluster, "poolboy_scenes.erl", ebins("poolboy"))
    staged = stage(*nodes, "poolboy_scenes", "across_nodes")
    result = checked_dumps(*dumped(tmp_path, *nodes))
    assert_cycles({"deadlock": [], "suspected": staged["deadlock"] + staged["suspected"]}, result.events)
    assert all("not of one instant" in report.reason for report in of_kind(result, "suspected"))


def test_a_pool_whose_manager_is_about_to_run_is_unknown(cluster, tmp_path):
    nodes = start(cluster, "poolboy_scenes.erl", ebins("poolboy"))
    stage(*nodes, "poolboy_scenes", ["nested"])
    (path,) = dumped(tmp_path, nodes[0])
    path.write_bytes(path.read_bytes().replace(b"Waiting\nName: orders\n", b"Scheduled\nName: orders\n"))
    result = checked_dumps(path)
    assert (result.verdict, "was changing" in result.reason) == ("unknown", True)


@pytest.mark.parametrize("group", ["global_stuck", "global_healthy", "mnesia_stuck", "mnesia_healthy"])
@pytest.mark.full_otp
def test_the_holders_of_a_lock_are_said_to_be_unknown(cluster, group, tmp_path):
    nodes = start(cluster, "lock_scenes.erl")
    assert "mnesia" not in group or nodes[0].rpc("lock_scenes", "start_mnesia", nodes[1].name) == "ok"
    stage(*nodes, "lock_scenes", group)
    result = checked_dumps(*dumped(tmp_path, *nodes))
    assert (result.verdict, of_kind(result, "suspected")) == ("unknown", [])
    assert "lock" in result.reason and "no contents of ETS tables" in result.reason
    assert of_kind(result, "warning")
