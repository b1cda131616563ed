"""Each safeguard of the proxy on a real node, with an Erlang process for a monitor. proxy_rig.erl has the scenes."""

from pathlib import Path

import pytest

from bridge import Atom
from bridge.beam.bytecode import APPLICATION

HERE = Path(__file__).parent
SOURCES = [
    *(HERE / name for name in ("../support/puppet.erl", "conduct.erl", "proxy_rig.erl")),
    *(APPLICATION / name for name in ("proxy", "src/ddbridge.erl")),
    *(APPLICATION / f"agent/ddbridge_{name}.erl" for name in ("guest", "process")),
]


@pytest.fixture
def scene(cluster):
    node = cluster.beam(sources=SOURCES, watch=False)
    return lambda name: node.rpc("proxy_rig", "run", Atom(name))


def test_a_call_is_held_until_the_monitor_passes_it(scene):
    assert scene("held_until_passed") == (True, "timeout", "done", True)


def test_a_cast_is_reported_and_not_held(scene):
    assert scene("casts_are_not_held") == "received"


def test_holds_do_not_add_up_along_a_queue(scene):
    blocking_cast, unheld_call = ["received"], ["received", "replied"]
    assert scene("only_the_last_queued_call_is_held") == [*blocking_cast, *unheld_call * 2, "holding"]


def test_a_silent_monitor_is_passed_over_until_it_answers_a_ping(scene):
    first_reply, mailbox_after_late_pass, events_while_stalled, events_after_pong = scene("silent_monitor")
    assert (first_reply, mailbox_after_late_pass) == ("first", ("messages", []))
    assert (events_while_stalled, events_after_pong) == ([], ["received"])


def test_a_flooded_server_reports_only_the_end_of_the_flood(scene):
    assert 1 < scene("flood") <= 102


def test_a_flooded_server_from_module_ddbridge_makes_plain_calls(scene):
    assert scene("flood_from_start") == (1, 0)


def test_a_server_that_is_proxied_both_ways_reports_each_message_once(scene):
    assert scene("hooked_twice") == ["received"]


def test_a_relay_tells_of_a_wait_and_of_its_end(scene):
    assert scene("relayed_wait") is True


def test_a_relay_that_falls_behind_ends_at_once_and_is_replaced(scene):
    assert scene("relay_falls_behind") == ("normal", [], True)


def test_a_relay_that_reaches_its_heap_limit_loses_nothing(scene):
    assert scene("relay_reaches_its_heap_limit") == ("killed", ("length", 5_000_000))


def test_every_process_has_a_heap_limit(scene):
    assert scene("heap_limits") == [True, True]


def test_another_tracer_keeps_its_server(scene):
    assert scene("other_tracer") is True


def test_with_no_name_to_follow_the_proxy_sleeps(scene):
    assert scene("idle_proxy") == "asleep"


def test_a_hook_is_off_as_soon_as_its_monitor_has_gone(scene):
    assert scene("leaving_behind_a_backlog") == ("ran",)


def test_a_killed_proxy_leaves_a_plain_server(scene):
    assert scene("killed_proxy") == ("killed", "ok", 0, [])


def test_a_starting_server_is_proxied_only_after_its_init(scene):
    assert scene("starting_server") == (("got", "go"), True, 1)


def test_the_proxy_follows_a_name_to_another_server(scene):
    assert scene("name_moves") == (0, 1)


def test_a_malformed_request_is_refused_and_ends_no_proxying(scene):
    assert scene("malformed_requests") == ([("error", "badarg"), ("error", "badarg"), ("ok", ["unknown"])], True)
