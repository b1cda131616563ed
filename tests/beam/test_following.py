"""A watcher follows its cluster through joins, losses and restarts, and across Python nodes."""

import asyncio

import pytest

from bridge import Atom, ConnectError, check
from tests.support import Hop, cycle_names, eventually
from tests.support.watching import checked, watching


def python(cluster, name, *services):
    node = cluster.python(name, watch=False)
    for service in services:
        node.start(Hop(), service)
    return node


def at(node, name):
    return (Atom(name), node.name)


def test_a_timed_cycle_is_reported_with_the_timeout_that_ends_it(cluster, shop):
    with watching(cluster, shop) as watch:
        shop.eval("""
            {A, B} = {puppet:start(a), puppet:start(b)},
            puppet:tell(A, fun() -> catch puppet:do(B, fun() -> catch gen_server:call(A, {echo, 1}, 4000) end, 60000) end)""")
        deadlock = watch.wait_for("deadlock")
        assert {member.name: member.timeout_ms for member in deadlock.cycle} == {"a": 60000, "b": 4000}
        assert deadlock.first_timeout.name == "b"
        assert watch.wait_for("resolved").id == deadlock.id
        assert watch.watcher.deadlocks == []


def test_a_cycle_through_two_hidden_python_nodes_is_reported_once_by_every_observer(cluster, shop):
    first, second = python(cluster, "py1", "pricing"), python(cluster, "py2", "tax")
    with watching(cluster, shop) as watch:
        shop.eval(
            "puppet:start(stock), puppet:ring(Ring)", Ring=[at(shop, "stock"), at(first, "pricing"), at(second, "tax")]
        )
        deadlock = watch.wait_for("deadlock")
        assert [member.runtime for member in deadlock.cycle].count("python") == 2
        assert cycle_names(deadlock) == {"stock", "pricing", "tax"}
        for reports in (lambda: first.node.deadlocks, lambda: checked(cluster, second).deadlocks):
            assert [report.id for report in eventually(reports)] == [deadlock.id]
        assert len(watch.of("deadlock")) == 1


def test_without_following_the_python_nodes_own_monitors_carry_the_probes(cluster, shop):
    first, second = python(cluster, "py1", "pricing"), python(cluster, "py2", "tax")
    shop.eval(
        "puppet:start(stock), puppet:ring(Ring)", Ring=[at(shop, "stock"), at(first, "pricing"), at(second, "tax")]
    )
    with watching(cluster, shop, follow=False) as watch:
        assert cycle_names(watch.wait_for("deadlock")) == {"stock", "pricing", "tax"}
        assert watch.of("attached")[0].nodes == (shop.name,)
    result = checked(cluster, shop, follow=False)
    assert [cycle_names(report) for report in result.deadlocks] == [{"stock", "pricing", "tax"}]


def test_a_long_wait_is_followed_through_python_to_its_end(cluster, shop):
    node = python(cluster, "py", "pricing")
    shop.eval(
        "puppet:tell(puppet:start(db), fun puppet:hang/0), puppet:start(stock), spawn(puppet, through, [Chain, infinity])",
        Chain=[at(shop, "stock"), at(node, "pricing"), at(shop, "db")],
    )
    (stall,) = checked(cluster, shop).events
    assert (stall.end.name, [member.name for member in stall.blocked]) == ("db", ["pricing", "stock", None])


def test_a_python_service_in_an_rpc_that_calls_it_back(cluster, shop):
    class Asker(Hop):
        async def handle_cast(self, request):
            await self.node.rpc(shop.name, "gen_server", "call", [self.pid, (Atom("echo"), 1), Atom("infinity")], None)

    node = python(cluster, "py")
    node.cast(node.start(Asker(), "asker"), None)
    (deadlock,) = eventually(lambda: checked(cluster, node).deadlocks)
    assert sorted(member.waits for member in deadlock.cycle) == ["call", "rpc"]


def test_a_sidecar_that_starts_late_still_sees_a_standing_deadlock(cluster, shop, depot):
    with watching(cluster, shop, follow=False) as early:
        depot.eval("puppet:start(far)")
        shop.eval("puppet:start(near), puppet:ring(Ring)", Ring=[at(shop, "near"), at(depot, "far")])
        blind_spot = early.wait_for("uninspected")
        assert (blind_spot.node, blind_spot.blocked[0].name) == (depot.name, "near")
        for _ in range(2):
            with watching(cluster, depot, follow=False) as late:
                assert late.wait_for("deadlock").id == early.wait_for("deadlock").id
        assert (len(early.of("deadlock")), early.of("resolved")) == (1, [])


def test_nodes_that_join_leave_and_restart(cluster, shop):
    with watching(cluster, shop) as watch:
        depot = cluster.beam("depot", watch=False)
        depot.eval("net_adm:ping(Shop)", Shop=shop.name)
        assert watch.wait_for("node_up").node == depot.name
        depot.eval("puppet:ring([puppet:start(a), puppet:start(b)])")
        deadlock = watch.wait_for("deadlock")
        depot.kill()
        assert watch.wait_for("node_down").node == depot.name
        assert watch.wait_for("resolved").id == deadlock.id

        shop.restart()
        assert watch.wait_for("node_up", 2).node == shop.name
        shop.eval("puppet:ring([puppet:start(c), puppet:start(d)])")
        assert cycle_names(watch.wait_for("deadlock", 2)) == {"c", "d"}


@pytest.mark.parametrize(
    "cut", ["[disconnect_node(N) || N <- nodes(hidden), N =/= Driver]", "exit(whereis(ddbridge), kill)"]
)
def test_a_deadlock_is_not_reported_again_after_a_reconnection(cluster, shop, cut):
    with watching(cluster, shop) as watch:
        shop.eval("puppet:ring([puppet:start(a), puppet:start(b)])")
        watch.wait_for("deadlock")
        shop.eval(cut, Driver=Atom("ddbridge_test@127.0.0.1"))
        shop.eval("puppet:ring([puppet:start(c), puppet:start(d)])")
        assert cycle_names(watch.wait_for("deadlock", 2)) == {"c", "d"}
        assert [event.event for event in watch.events] == ["attached", "deadlock", "deadlock"]


def test_a_peer_that_cannot_be_inspected_makes_the_check_incomplete(cluster, shop):
    """Only a Python node is connected to the vault, and it cannot carry us there."""
    vault, node = cluster.beam("vault", watch=False), python(cluster, "py", "pricing")
    vault.eval("puppet:tell(puppet:start(safe), fun puppet:hang/0), net_adm:ping(Python)", Python=node.name)
    vault.eval("erlang:set_cookie(other)")
    shop.eval(
        "puppet:tell(puppet:start(teller), fun() -> puppet:through(Chain, infinity) end)",
        Chain=[at(node, "pricing"), at(vault, "safe")],
    )
    eventually(lambda: vault.eval("process_info(whereis(safe), message_queue_len)")[1])
    result = checked(cluster, shop)
    (event,) = result.events
    assert (event.event, event.node) == ("uninspected", vault.name)
    assert [member.name for member in event.blocked] == ["pricing", "teller"]
    assert "cookie" in event.reason
    assert (result.complete, result.verdict) == (False, "unknown")
    assert checked(cluster, shop, follow=False).complete


def test_a_check_of_nodes_that_are_not_there_raises(cluster):
    with pytest.raises(ConnectError, match="no node named ghost"):
        asyncio.run(check("ghost@127.0.0.1", cluster.cookie, network=cluster.network))
