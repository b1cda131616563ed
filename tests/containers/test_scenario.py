"""The one command finds the shop's deadlock, and its status can be trusted."""

import pytest

from tests.containers.cluster import CYCLE, MONITORS, NODES, until
from tests.support import cycle_names, cycles

pytestmark = [pytest.mark.containers, pytest.mark.timeout(400, func_only=True)]


def test_the_one_command_finds_the_cycle_and_stops_cleanly(project):
    done = project.compose("up", "--build", "--exit-code-from", "scenario")
    assert done.stdout.count("DEADLOCK: ") == 1
    assert all(f"on {node}@{node} (" in done.stdout for node in NODES)
    reports = project.cycles()
    assert reports.keys() >= set(MONITORS)
    assert [cycle_names(event) for events in reports.values() for event in events] == [CYCLE] * len(reports)
    assert len({events[0]["id"] for events in reports.values()}) == 1
    # Compose stops them with SIGTERM, the nodes in mid-deadlock. One that ignored it would end with 137.
    services = ("cookie", *NODES, *MONITORS)
    assert {each: project.inspect(each)["State"]["ExitCode"] for each in services} == dict.fromkeys(services, 0)


def test_a_healthy_run_has_no_report(shop):
    assert "no deadlock" in shop.drive("--healthy").stdout
    assert shop.check() == (0, [])
    assert shop.cycles() == {}
    assert all([event["event"] for event in shop.events(each)] == ["attached"] for each in MONITORS)


def test_the_deadlock_stays_for_a_check_by_hand(shop):
    shop.drive()
    shop.compose("stop", *MONITORS)  # So that it has no help, and must follow the waits from one node.
    status, events = shop.check("orders")
    assert (status, [cycle_names(event) for event in cycles(events)]) == (1, [CYCLE])
    assert events[0]["id"] == shop.events("stock-monitor", "deadlock")[0]["id"]


def test_the_scenario_fails_if_another_cycle_stands_too(shop):
    ring = """
        Ask = fun() -> receive {ask, Other} -> gen_server:call(Other, hello, infinity) end end,
        [Left, Right] = [spawn(Ask), spawn(Ask)],
        Left ! {ask, Right}, Right ! {ask, Left}, ok"""
    shop.erlang("stock", ring)
    until(lambda: shop.events("stock-monitor", "deadlock"))
    done = shop.drive(check=False)
    assert done.returncode == 1
    assert "FAILED: ddbridge check reported what was not expected" in done.stdout
