"""After a fault in mid-order there is no false report, and a new deadlock is still found."""

import pytest

from tests.containers.cluster import CYCLE, MONITORS, docker, until
from tests.support import cycle_names, cycles

pytestmark = [pytest.mark.containers, pytest.mark.timeout(400, func_only=True)]

LOYALTY = "{loyalty, loyalty@loyalty}"


def order(shop, customer):
    """Places an order in the background. Its outcome is kept on the node."""
    place = f"persistent_term:put(outcome, catch 'Elixir.Orders':place({customer}, tea, 1))"
    shop.erlang("orders", f"persistent_term:erase(outcome), spawn(fun() -> {place} end), ok")


def outcome(shop, seconds=60):
    def look():
        return shop.erlang("orders", "persistent_term:get(outcome, pending)").replace("pending", "")

    return until(look, seconds)


def long_callers(shop):
    """The names of those whose calls have lasted. No cycle may stand."""
    status, events = shop.check()
    assert (status, cycles(events)) == (0, [])
    stalls = [event for event in events if event["event"] == "stalled"]
    return {member["name"] for stall in stalls for member in (stall["end"], *stall["blocked"]) if member["waits"]}


def loyalty_has_called_orders(shop):
    return shop.erlang("orders", "element(2, process_info(whereis('Elixir.Orders'), message_queue_len))") == "1"


def hold_an_order(shop, customer):
    """Leaves three of the cycle's four waits standing, so that one stale wait would complete it."""
    shop.erlang("stock", f"sys:suspend({LOYALTY})")
    order(shop, customer)
    until(lambda: long_callers(shop) >= CYCLE - {"loyalty"})


def release(shop):
    shop.erlang("stock", f"sys:resume({LOYALTY})")


def assert_silent_until_a_new_deadlock(shop):
    shop.drive("--healthy")
    assert shop.cycles() == {}
    shop.drive()
    reports = shop.cycles()
    assert reports.keys() >= set(MONITORS)
    assert [cycle_names(event) for events in reports.values() for event in events] == [CYCLE] * len(reports)


def test_a_node_restarts_in_mid_order(shop):
    hold_an_order(shop, '<<"newcomer">>')
    docker("kill", shop.container("orders"))
    until(lambda: shop.events("orders-monitor", "node_down"))
    shop.up("orders")
    until(lambda: shop.events("orders-monitor", "node_up"))

    # By name, the four now form the cycle. But stock's caller was the old Orders, and the new one waits for nobody.
    shop.erlang("orders", "sys:suspend('Elixir.Orders')")
    release(shop)
    until(lambda: loyalty_has_called_orders(shop))
    assert "stock" in until(lambda: long_callers(shop))
    shop.erlang("orders", "sys:resume('Elixir.Orders')")
    assert_silent_until_a_new_deadlock(shop)


def test_a_restart_resolves_a_deadlock_and_the_next_one_is_new(shop):
    shop.drive()
    shop.compose("restart", "--no-deps", "pricing")
    for monitor in MONITORS:
        until(lambda monitor=monitor: shop.events(monitor, "resolved"))
    shop.up()
    shop.drive()
    for monitor in MONITORS:
        first, resolved, second = (event for event in shop.events(monitor) if "id" in event)
        assert [event["event"] for event in (first, resolved, second)] == ["deadlock", "resolved", "deadlock"]
        assert first["id"] == resolved["id"] != second["id"]


def test_a_monitor_is_killed_in_mid_order(shop):
    ours = '[M || {M, _} <- code:all_loaded(), lists:prefix("ddbridge", atom_to_list(M))]'
    hold_an_order(shop, "guest")
    assert shop.erlang("stock", ours) != "[]"
    docker("kill", shop.container("stock-monitor"))
    until(lambda: shop.erlang("stock", ours) == "[]")
    release(shop)
    assert outcome(shop) == "{ok, 450}"
    shop.up("stock-monitor")
    assert_silent_until_a_new_deadlock(shop)


def test_a_deadlock_that_forms_while_a_monitor_is_dead_is_found_on_its_return(shop):
    docker("kill", shop.container("stock-monitor"))
    order(shop, '<<"newcomer">>')
    blind_spot = until(lambda: shop.events("orders-monitor", "uninspected"))[0]
    assert blind_spot["node"] == "stock@stock"
    until(lambda: loyalty_has_called_orders(shop))
    shop.up("stock-monitor")
    for monitor in MONITORS:
        reports = until(lambda monitor=monitor: cycles(shop.events(monitor)))
        assert [(event["event"], cycle_names(event)) for event in reports] == [("deadlock", CYCLE)]


def test_a_container_is_disconnected_and_its_connections_survive(shop):
    hold_an_order(shop, "guest")
    shop.disconnect("pricing")
    release(shop)
    # The answer has been sent, and cannot arrive.
    assert shop.erlang("stock", f"gen_server:call({LOYALTY}, {{discount, guest}})") == "0"
    assert shop.erlang("orders", "persistent_term:get(outcome, pending)") == "pending"
    shop.reconnect("pricing")
    assert outcome(shop) == "{ok, 450}"
    assert_silent_until_a_new_deadlock(shop)


def test_a_container_is_disconnected_until_it_is_given_up(shop):
    hold_an_order(shop, "guest")
    shop.disconnect("stock")
    # Nodes and monitors give up on a silent peer after 45 to 75 s.
    assert outcome(shop, 150) == "{error, unavailable}"
    until(lambda: shop.events("stock-monitor", "node_down"), 150)
    shop.reconnect("stock")
    until(lambda: shop.events("stock-monitor", "node_up"))
    release(shop)
    assert_silent_until_a_new_deadlock(shop)
