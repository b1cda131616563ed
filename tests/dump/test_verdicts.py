"""The dumps of every scene get the verdict that its live nodes got a moment before."""

from pathlib import Path

import pytest

from tests.beam.test_waits import stage
from tests.dump.dumping import checked_dumps, dumped, dumped_after_check, of_kind
from tests.support import eventually
from tests.support.watching import checked

TESTS = Path(__file__).parents[1]


def reports(result):
    """What both kinds of check can know of each report. Of many cycles through one process, any may be shown."""

    def outline(member):
        who = None if is_one_of_many else (member.node, member.pid)
        return str((who, member.waits, member.request, member.module))

    found = []
    for report in of_kind(result, "deadlock") + of_kind(result, "suspected"):
        is_one_of_many = any(member.waits == "shutdown_all" for member in report.cycle)
        found.append((report.event, sorted(map(outline, (*report.cycle, *report.knot))), len(report.blocked)))
    return sorted(found)


def assert_alike(cluster, folder, nodes, count):
    live = eventually(lambda: len(reports(result := checked(cluster, nodes[0]))) >= count and result)
    from_dumps = checked_dumps(*dumped_after_check(folder, *nodes))
    assert reports(from_dumps) == reports(live)
    assert from_dumps.verdict == live.verdict
    return from_dumps


@pytest.mark.parametrize("group", ["calls", "lifecycle", "unprovable", ["application_start"]], ids=str)
def test_stuck_scenes(cluster, shop, depot, group, tmp_path):
    result = assert_alike(cluster, tmp_path, [shop, depot], len(stage(shop, depot, group)))
    assert {member.waited_ms for report in result.deadlocks for member in report.cycle} <= {None}


def test_healthy_twins(shop, depot, tmp_path):
    """Two of them call each other all the time, so that a dump may catch them with an answer on its way."""
    stage(shop, depot, "healthy")
    assert not checked_dumps(*dumped(tmp_path, shop, depot)).deadlocks


def test_healthy_twins_that_lie_still_are_not_even_suspected(shop, depot, tmp_path):
    stage(
        shop, depot, [name for name in shop.rpc("scenes", "healthy") if name not in ("early_answers", "busy_both_ways")]
    )
    result = checked_dumps(*dumped(tmp_path, shop, depot))
    assert {event.event for event in result.events} <= {"dump", "stalled"}
    assert result.verdict in ("clear", "waiting")


def test_elixir(with_elixir, cluster, tmp_path):
    node = cluster.beam("ex", sources=[TESTS / "support", TESTS / "beam/scenes.ex"], watch=False)
    stage(node, node, "healthy", "Elixir.Scenes")
    result = assert_alike(cluster, tmp_path, [node], len(stage(node, node, "stuck", "Elixir.Scenes")))
    assert "Scenes.Counter" in {member.label for report in result.deadlocks for member in report.cycle}


def test_the_members_of_a_stopping_application_are_named_as_on_a_live_node(cluster, shop, tmp_path):
    def names(result):
        (report,) = result.deadlocks
        return [(m.label, m.known_as, m.application, m.supervisor, m.timeout_ms) for m in report.cycle]

    shop.eval("""
        Server = puppet:start(stopper),
        ok = behaviours:application(stops, [behaviours:child(#{terminate => scenes:ask(Server)})]),
        puppet:tell(Server, fun() -> application:stop(stops) end)""")
    live = eventually(lambda: (result := checked(cluster, shop)).deadlocks and result)
    assert names(checked_dumps(*dumped_after_check(tmp_path, shop))) == names(live)
