"""A node that cannot be dialled is inspected over the connection that a peer has to it."""

import asyncio
import dataclasses
import random
import signal
import socket
import time

import pytest

from bridge import Atom, Client, ConfigError, ConnectError, Limits, check
from bridge.beam.channel import DirectChannel
from bridge.beam.reaching import find_targets
from bridge.beam.toolchain import find_tool
from bridge.beam.ways import Ways
from tests.support import Hop, cycle_names, eventually
from tests.support.commands import Running, attached, ddbridge, events_of
from tests.support.watching import checked, traces, watching

APART = ["-connect_all", "false"]


def at(node, name):
    return (Atom(name), node.name)


def refuse_us(node):
    """From now on the node has another cookie for all who dial it. Its connections stay."""
    node.eval("erlang:set_cookie(other)")


def ring(*places):
    for node, name in places:
        node.eval("puppet:start(Name)", Name=Atom(name))
    places[0][0].eval("puppet:ring(Ring)", Ring=[at(*place) for place in places])


def notes(result):
    return {event.node: event.text for event in result.events if event.event == "note"}


def checked_with(cluster, network, *nodes, seconds=30):
    return asyncio.run(asyncio.wait_for(check([node.name for node in nodes], cluster.cookie, network=network), seconds))


def port_of(node):
    return node.eval(
        "{ok, Names} = erl_epmd:names({127, 0, 0, 1}), proplists:get_value(Alive, Names)",
        Alive=[*node.name.partition("@")[0].encode()],
    )


@pytest.fixture
def chain(cluster):
    """Three nodes in a row, of which only the first takes our cookie."""
    near, middle, far = (cluster.beam(name, args=APART, watch=False) for name in ("near", "middle", "far"))
    assert [middle.eval("net_adm:ping(Node)", Node=node.name) for node in (near, far)] == ["pong"] * 2
    refuse_us(middle)
    refuse_us(far)
    return near, middle, far


def test_a_node_with_another_cookie_is_inspected_and_a_note_says_how(cluster, shop, depot):
    refuse_us(depot)
    healthy = checked(cluster, shop)
    assert (healthy.verdict, healthy.complete, healthy.nodes) == ("clear", True, (shop.name, depot.name))
    assert f"through {shop.name}" in notes(healthy)[depot.name] and "cookie" in notes(healthy)[depot.name]
    ring((shop, "a"), (depot, "b"), (depot, "c"))
    assert [cycle_names(each) for each in checked(cluster, shop).deadlocks] == [{"a", "b", "c"}]
    eventually(lambda: not traces(shop) and not traces(depot))
    assert shop.output == ""


def test_without_following_no_peer_is_used(cluster, shop, depot):
    refuse_us(depot)
    result = checked(cluster, shop, depot, follow=False)
    assert (result.verdict, result.nodes, notes(result)) == ("unknown", (shop.name,), {})


@pytest.mark.parametrize("host", ["127.0.0.1", "pod.invalid"], ids=["to the same port", "to nothing"])
def test_one_forwarded_port_is_enough_wherever_the_other_names_lead(cluster, shop, host, tmp_path):
    (tmp_path / "inetrc").write_text('{host, {127,0,0,1}, ["pod.invalid"]}.\n{lookup, [file]}.\n')
    pod = cluster.beam("pod", args=["-kernel", "inetrc", f'"{tmp_path}/inetrc"'], watch=False)
    # The test's own driver could not dial the far node either, so the pod gives it its orders.
    pod.eval(
        """{ok, _, Far} = peer:start_link(#{name => far, host => Host, exec => Erl, connection => standard_io, args => [
            "-start_epmd", "false", "-connect_all", "false", "-kernel", "inet_dist_use_interface", "{127,0,0,1}",
            "-pa", filename:dirname(code:which(puppet))]}),
        erpc:call(Far, puppet, start, [b]), puppet:ring([puppet:start(a), {b, Far}])""",
        Host=[*host.encode()],
        Erl=[*map(ord, str(find_tool("erl")))],
    )
    for names in ([pod.name], ["pod"], []):
        done = ddbridge(cluster, "check", *names, "--port", port_of(pod), "--format", "json")
        events = {event["event"]: event for event in events_of(done)}
        assert (done.returncode, cycle_names(events["deadlock"])) == (1, {"a", "b"})
        assert events["note"]["node"] == f"far@{host}"
    assert pod.output == ""


def test_a_dial_that_meets_silence_is_not_waited_out(cluster, chain):
    near, middle, far = chain
    ring((middle, "b"), (far, "c"))
    # Once its backlog is full, this port drops packets as a firewall does.
    with socket.create_server(("127.0.0.1", 0), backlog=0) as silent, socket.create_connection(silent.getsockname()):
        ports = dict.fromkeys([middle.name, far.name], silent.getsockname()[1])
        network = dataclasses.replace(cluster.network, peer_ports=ports, limits=Limits(setup_seconds=600))
        for named in ([near], [far, near]):
            result = checked_with(cluster, network, *named)
            assert [cycle_names(each) for each in result.deadlocks] == [{"b", "c"}]
            assert "firewall" in notes(result)[far.name]


def test_a_named_node_is_reached_over_two_hops_and_no_node_dials(cluster, chain):
    near, middle, far = chain
    ring((middle, "b"), (far, "c"))
    for node in chain:
        node.eval("erlang:trace(whereis(net_kernel), true, ['receive'])")
    result = checked(cluster, far, near)
    assert [cycle_names(each) for each in result.deadlocks] == [{"b", "c"}]
    assert result.complete and f"through {middle.name}" in notes(result)[far.name]
    eventually(lambda: not any(map(traces, chain)))
    dials = "{messages, All} = process_info(self(), messages), [N || {trace, _, _, {auto_connect, N, _}} <- All]"
    assert [node.eval(dials) for node in chain] == [[], [], []]
    assert near.eval("nodes()") == [middle.name]


def test_a_stand_in_does_not_dial_a_node_that_is_not_connected(cluster, shop):
    apart = cluster.beam("apart", watch=False)
    with watching(cluster, shop):
        answers = shop.eval(
            """{error, _} = gen_server:call(ddbridge, {stand_in, Apart}),
            {monitors, [{process, Watcher}]} = process_info(whereis(ddbridge), monitors),
            Ask = fun(To, Request) ->
                Alias = alias(), To ! {'$gen_call', {Watcher, [alias | Alias]}, Request},
                receive {[alias | Alias], Answer} -> Answer end
            end,
            {ok, StandIn} = Ask(ddbridge, {stand_in, Apart}),
            {max_heap_size, #{size := Words}} = process_info(StandIn, max_heap_size),
            true = Words > 0,
            gen_server:cast(StandIn, {StandIn, {cast, rex, hello}}),
            [Ask(StandIn, Order) || Order <- [identify, {call, rex, x, 1000}, {rpc, erlang, node, [], 1000}]]""",
            Apart=apart.name,
        )
        assert answers == [("error", "noconnection")] * 3
        assert shop.eval("nodes()") == []
    eventually(lambda: not traces(shop))


def test_a_net_kernel_that_is_in_a_deadlock_is_reported(cluster, shop, depot):
    depot.eval("""
        puppet:start(config),
        Reload = fun() -> net_kernel:get_net_ticktime() end,
        spawn(fun() -> sys:replace_state(net_kernel, fun(State) -> puppet:do(config, Reload), State end, infinity) end)""")
    result = checked(cluster, shop)
    assert [cycle_names(each) for each in result.deadlocks] == [{"net_kernel", "config"}]
    assert "net_kernel" in notes(result)[depot.name]


def test_a_local_node_with_a_stuck_net_kernel_is_found_by_its_bare_name(cluster, shop, depot):
    ring((shop, "a"), (depot, "b"))
    depot.eval("sys:suspend(net_kernel)")
    hasty = dataclasses.replace(cluster.network, limits=Limits(setup_seconds=2))
    result = asyncio.run(check(["shop", "depot"], cluster.cookie, network=hasty))
    assert (result.nodes, result.complete, len(result.deadlocks)) == ((shop.name, depot.name), True, 1)
    targets = asyncio.run(find_targets(["depot", "shop@far.invalid"], cluster.cookie, hasty))
    assert "depot@far.invalid" not in targets.nodes  # That would be a namesake on another host.
    for name in ("depot", depot.name):
        with pytest.raises(ConnectError, match="name that one too"):
            asyncio.run(
                check(name, cluster.cookie, network=dataclasses.replace(hasty, limits=Limits(setup_seconds=0.3)))
            )


def test_a_python_node_behind_a_peer(cluster, shop):
    node = cluster.python(
        "py",
        watch=False,
        network=dataclasses.replace(cluster.network, epmd=False, peer_ports={shop.name: port_of(shop)}),
    )
    node.start(Hop(), "pricing")
    node.run(node.node.rpc(shop.name, "puppet", "start", [Atom("stock")]))
    shop.eval("puppet:ring(Ring)", Ring=[at(shop, "stock"), at(node, "pricing")])
    result = checked(cluster, shop)
    assert [cycle_names(each) for each in result.deadlocks] == [{"stock", "pricing"}]
    assert result.complete and f"through {shop.name}" in notes(result)[node.name]


def test_a_python_client_behind_a_peer_is_only_noted(cluster, shop):
    shop.eval("puppet:start(stock)")
    with Client(cookie=cluster.cookie, network=cluster.network) as client:
        client.call(at(shop, "stock"), (Atom("echo"), 1))
        (name,) = shop.eval("nodes(hidden) -- ['ddbridge_test@127.0.0.1']")
        result = asyncio.run(check([shop.name, name], cluster.cookie, network=cluster.network))
    assert result.verdict == "clear" and "Python client" in notes(result)[name]


def test_a_watcher_keeps_up_through_a_peer(cluster, shop, depot):
    refuse_us(depot)
    with watching(cluster, shop) as watch:
        assert watch.wait_for("note").node == depot.name
        ring((depot, "a"), (depot, "b"))
        deadlock = watch.wait_for("deadlock")
        shop.eval("[disconnect_node(N) || N <- nodes(hidden), N =/= 'ddbridge_test@127.0.0.1']")
        ring((depot, "c"), (shop, "d"))
        assert cycle_names(watch.wait_for("deadlock", 2)) == {"c", "d"}
        assert [event.event for event in watch.events] == ["attached", "note", "deadlock", "deadlock"]

        shop.eval("disconnect_node(Depot)", Depot=depot.name)
        assert shop.name in watch.wait_for("node_down").reason
        assert deadlock.id in eventually(lambda: len(ids := {e.id for e in watch.of("resolved")}) == 2 and ids)
        eventually(lambda: not traces(depot))
        stand_ins = "[P || P <- processes(), {_, {_, F, _}} <- [process_info(P, current_function)], F =:= 'ddbridge_stand_in:loop']"
        assert shop.eval(stand_ins) == [] == shop.eval("nodes()")


def test_another_ddbridge_gets_its_answers_from_a_watcher_behind_a_peer(cluster, chain):
    near, _, far = chain
    with watching(cluster, near):
        assert (
            far.eval("{ok, [#{name := Name}]} = gen_server:call(ddbridge, {describe, [whereis(init)], #{}}), Name")
            == b"init"
        )


@pytest.mark.parametrize("ending", [signal.SIGKILL, signal.SIGTERM])
def test_nothing_stays_on_any_node_while_another_ddbridge_stays_on_the_peer(cluster, chain, ending):
    near, middle, far = chain
    with watching(cluster, near, follow=False):
        with attached(cluster, near.name) as command:
            assert traces(far)
            command.process.send_signal(ending)
            eventually(lambda: not traces(middle) and not traces(far))
        assert "stand_in" not in repr(near.eval("[process_info(P, current_function) || P <- processes()]"))


def test_nothing_stays_after_a_kill_at_any_moment(cluster, chain):
    moments = random.Random(5)
    for _ in range(4):
        with Running(cluster, "attach", chain[0].name):
            eventually(lambda: traces(chain[0]))
            time.sleep(moments.uniform(0, 0.3))
        eventually(lambda: not any(map(traces, chain)))


def test_a_node_that_logs_our_cookie_as_wrong_is_not_dialled_again_at_once(cluster):
    vault = cluster.beam("vault", args=["-setcookie", "other"], watch=False)

    async def try_often():
        ways = Ways(lambda node: DirectChannel(node, cluster.cookie, cluster.network), list)
        for _ in range(20):
            with pytest.raises(ConnectError, match="cookie is probably wrong"):
                await ways.to(vault.name)

    asyncio.run(try_often())
    assert 1 <= eventually(lambda: vault.output.count("Connection attempt")) <= 3


def test_nothing_is_proxied_through_a_peer(cluster, shop, depot):
    refuse_us(depot)
    depot.eval("puppet:start(stock)")
    with pytest.raises(ConfigError, match="only a peer can reach"), watching(cluster, shop, depot, proxy=["stock"]):
        pass
