"""Waits for io devices, for logger's standard handler and for the code server."""

import pytest

from bridge.beam import checking
from tests.beam.staging import ERLANG, assert_found, assert_no_cycle, by_scene, member_of, stage, two_nodes
from tests.support import eventually
from tests.support.watching import checked, watching


@pytest.fixture
def node(cluster):
    return cluster.beam("shop", sources=ERLANG, watch=False)


@pytest.mark.full_otp
def test_devices_and_on_load_functions_that_call_back(cluster):
    staged, reports = assert_found(cluster, two_nodes(cluster), "devices", "stuck")
    waiters = {scene: member_of(reports[scene], members[0]) for scene, members in staged.items()}
    assert waiters["server_device"].request.startswith("{put_chars,")
    assert waiters["reading"].request == "{get_line,_,_}"
    assert waiters["second_to_load"].resource == "module wanted_twice"
    assert "s3cret" not in repr(reports)


def test_a_device_that_has_deferred_its_reply_is_only_suspected(cluster, node):
    assert_found(cluster, [node], "devices", "suspected")


@pytest.mark.full_otp
def test_slow_devices_and_on_load_functions(cluster, node):
    assert_no_cycle(cluster, [node], "devices")


def test_a_wait_for_input_is_clear_at_once(cluster, node, monkeypatch):
    monkeypatch.delattr(checking._Check, "_let_time_pass")
    assert_no_cycle(cluster, [node], "devices", "quiet")


def test_a_code_server_that_is_stuck_ends_the_long_wait(cluster, node):
    with watching(cluster, node, long_wait=0.1) as watch:
        node.eval("""
            Server = puppet:start(loader),
            code_server ! {system, {spawn(fun() -> ok end), tag}, suspend},
            puppet:tell(Server, fun code:get_path/0)""")
        stall = watch.wait_for("stalled")
        node.eval("code_server ! {system, {spawn(fun() -> ok end), tag}, resume}")
    assert (stall.end.name, stall.blocked[0].name, stall.blocked[0].waits) == ("code_server", "loader", "code")


@pytest.mark.parametrize("scene", ["logging_device", "logging_server"])
def test_a_cycle_through_the_log_handler(cluster, node, scene):
    staged = stage([node], "devices", [scene])
    report = eventually(lambda: by_scene(staged, checked(cluster, node).deadlocks))[scene]
    assert member_of(report, staged[scene][1]).timeout_ms == 5000


def test_a_slow_log_ends_at_its_device(cluster, node):
    stage([node], "devices", ["slow_log"])
    (stall,) = eventually(lambda: checked(cluster, node).events)
    assert (stall.event, stall.end.module) == ("stalled", "devices")
