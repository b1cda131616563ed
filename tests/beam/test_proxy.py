"""A proxied server behaves as a plain one, whatever happens to the Python side."""

import signal
from pathlib import Path

import pytest

from bridge import Atom, ConfigError
from bridge.beam.bytecode import APPLICATION
from tests.support import Hop, eventually
from tests.support.commands import attached
from tests.support.watching import checked, labels, traces, watching

HERE = Path(__file__).parent
SOURCES = [HERE.parent / "support", HERE / "conduct.erl", APPLICATION / "src/ddbridge.erl"]
FROM_START = "element(2, ddbridge:start({local, Name}, puppet, #{}, []))"


@pytest.fixture
def shop(cluster):
    return cluster.beam("shop", sources=SOURCES, watch=False, args=["-kernel", "logger_level", "none"])


def passed(watch, node):
    return watch.watcher._posts[node.name].proxy.passed


def conduct(node, way):
    return {case: node.rpc("conduct", "run", case, Atom(way)) for case in node.rpc("conduct", "cases")}


@pytest.mark.parametrize("way", ["live", "from_start"])
def test_a_proxied_server_behaves_as_a_plain_one(cluster, shop, way):
    plain = cluster.beam("plain", sources=SOURCES, watch=False, args=["-kernel", "logger_level", "none"])
    plain.eval("conduct:setup(plain)")
    expected = conduct(plain, "plain")
    assert [case for case, (outcome, *_) in expected.items() if outcome != "seen"] == []
    assert (expected["order_per_sender"][1], expected["restarts"][1]) == (True, (0, "back"))

    shop.eval("conduct:setup(Way)", Way=Atom(way))
    with watching(cluster, shop, proxy=["subject"] * (way == "live"), probe_delay=0) as watch:
        assert conduct(shop, way) == expected
        assert passed(watch, shop) > 1000
        assert [event.event for event in watch.events] == ["attached"]
    eventually(lambda: shop.eval("whereis(subject) =:= conduct:server()"))
    eventually(lambda: set(traces(shop)) <= {"ddbridge"})
    hooks = shop.eval("[length(lists:nth(4, element(4, sys:get_status(P)))) || P <- [top, subject]]")
    assert hooks == [0, way == "from_start"]


def test_servers_from_module_ddbridge_need_no_python(shop):
    shop.eval("conduct:setup(from_start)")
    assert shop.rpc("conduct", "run", Atom("requests"), Atom("from_start"))[1] == (("reply", "b"), ("reply", "a"))


def test_no_caller_finds_the_name_missing_and_no_message_overtakes_another(cluster, shop):
    server = shop.eval("puppet:start(busy)")
    senders = shop.eval("conduct:start_load(busy, 4)")
    for _ in range(6):
        with watching(cluster, shop, proxy=["busy"]) as watch:
            assert shop.eval("whereis(busy)") != server
            eventually(lambda: passed(watch, shop) > 200)
        eventually(lambda: shop.eval("whereis(busy)") == server)
    assert all(sent == arrived for sent, arrived, _ in shop.eval("conduct:stop_load(Pids)", Pids=senders))


@pytest.mark.parametrize("way", ["live", "from_start"])
@pytest.mark.parametrize("fault", ["killed", "frozen", "cut off"])
def test_it_fails_open(cluster, shop, way, fault):
    server = shop.eval("puppet:start(busy)" if way == "live" else FROM_START, Name=Atom("busy"))

    def goes_on():
        so_far = shop.eval("conduct:handled(busy)")
        eventually(lambda: shop.eval("conduct:handled(busy)") > so_far + 2000)

    with attached(cluster, *["--proxy", "busy"] * (way == "live"), shop.name) as command:
        senders = shop.eval("conduct:start_load(busy, 8)")
        goes_on()
        if fault == "cut off":
            shop.eval("[disconnect_node(N) || N <- nodes(hidden), N =/= 'ddbridge_test@127.0.0.1']")
        else:
            command.process.send_signal(signal.SIGKILL if fault == "killed" else signal.SIGSTOP)
        goes_on()
        if fault == "frozen":
            stalled = "length(ets:match(ddbridge, {{stalled, '_'}}))"
            assert shop.eval(stalled) == 1
            command.process.send_signal(signal.SIGCONT)
            eventually(lambda: shop.eval(stalled) == 0)
            goes_on()
        assert all(sent == arrived for sent, arrived, _ in shop.eval("conduct:stop_load(Pids)", Pids=senders))
    eventually(lambda: shop.eval("whereis(busy)") == server)


def test_what_a_relay_holds_is_bounded(cluster, shop):
    shop.eval("puppet:start(sink)")
    with attached(cluster, "--proxy", "sink", shop.name) as command:
        command.process.send_signal(signal.SIGSTOP)
        shop.eval(
            "[gen_server:cast(sink, lists:seq(1, 100)) || _ <- lists:seq(1, 50000)], gen_server:call(sink, {echo, x}, 30000)"
        )
        assert shop.eval("garbage_collect(whereis(sink)), process_info(whereis(sink), memory)")[1] < 3_000_000


def test_a_relay_stays_for_those_who_monitor_it(cluster, shop):
    server = shop.eval("puppet:start(a)")
    with watching(cluster, shop, proxy=["a"]):
        relay = shop.eval("put(ref, monitor(process, a)), whereis(a)")
    eventually(lambda: shop.eval("whereis(a)") == server)
    assert shop.eval("receive M -> M after 1500 -> gen_server:call(Relay, {echo, there}) end", Relay=relay) == "there"
    shop.eval("demonitor(get(ref))")
    eventually(lambda: not traces(shop))


def test_a_proxied_lock_is_seen_without_a_sweep(cluster, shop):
    shop.eval("puppet:start(a), puppet:start(b)")
    for name in "cd":
        shop.eval(FROM_START, Name=Atom(name))
    with watching(cluster, shop, proxy=["a", "b"], probe_delay=0) as watch:
        shop.eval("""
            [true] = [erlang:suspend_process(P) || P <- processes(), P =/= self(), {_, Text} <- [process_info(P, backtrace)],
                                                   string:find(Text, "ddbridge_sweep") =/= nomatch],
            puppet:ring([a, b]),
            puppet:tell(c, fun() -> ddbridge:call(d, {do, fun() -> ddbridge:call(c, x, infinity) end}, 60000) end)""")
        watch.wait_for("deadlock", 2)
        assert sorted(map(sorted, map(labels, watch.of("deadlock")))) == [["a", "b"], ["c", "d"]]
        assert {member.waits for report in watch.of("deadlock") for member in report.cycle} == {"call"}
        assert {report.id for report in checked(cluster, shop).deadlocks} == {r.id for r in watch.of("deadlock")}


def test_a_server_that_is_proxied_while_it_waits(cluster, shop):
    shop.eval("""
        Gate = puppet:start(gate),
        puppet:tell(Gate, fun() -> receive open -> (scenes:ask(a))() end end),
        Chain = [puppet:start(a) | [puppet:start() || _ <- lists:seq(1, 6)]],
        spawn(fun() -> puppet:through(Chain ++ [Gate], infinity) end)""")
    with watching(cluster, shop) as watch:
        eventually(lambda: len(watch.watcher._detector.monitors.locks) > 1)  # The client and `a`, at least.
        with watching(cluster, shop, proxy=["a"]):
            shop.eval("gate ! open")
            assert labels(watch.wait_for("deadlock")) > {"a", "gate"}


def test_a_request_that_never_blocked_is_no_lock(cluster, shop):
    shop.eval("puppet:start(a), puppet:start(b)")
    with watching(cluster, shop, proxy=["a", "b"], probe_delay=0) as watch:
        shop.eval("""[scenes:soon(From, fun() -> gen_server:send_request(To, x), puppet:hang() end)
                      || {From, To} <- [{a, b}, {b, a}]]""")
        eventually(lambda: watch.watcher._detector.monitors.sent["probes"])
        eventually(lambda: not watch.watcher._detector.monitors.locks)
        assert [event.event for event in watch.events] == ["attached"]


def test_hosted_proxied_and_watched_services_in_one_cycle(cluster, shop):
    pythons = [cluster.python(f"py{n}", watch=False) for n in (1, 2)]
    hosted = [node.start(Hop(), f"hosted{n}") for n, node in enumerate(pythons)]
    live, tapped = shop.eval("puppet:start(watched), puppet:start(live)"), shop.eval(FROM_START, Name=Atom("tapped"))
    with watching(cluster, shop, proxy=["live"]) as watch:
        ring = [(Atom("live"), shop.name), hosted[0], tapped, Atom("watched"), hosted[1]]
        shop.eval("puppet:ring(Ring)", Ring=ring)
        deadlock = watch.wait_for("deadlock")
        assert labels(deadlock) == {"live", "hosted0", "tapped", "watched", "hosted1"}
        assert shop.eval("list_to_binary(pid_to_list(P))", P=live).decode() in {m.pid for m in deadlock.cycle}
        assert [each.id for each in eventually(lambda: pythons[1].node.deadlocks)] == [deadlock.id]
        assert [each.id for each in checked(cluster, shop).deadlocks] == [deadlock.id]
        assert len(watch.of("deadlock")) == 1


def test_a_parent_that_restarts_its_child_by_hand_finds_the_name_free(cluster, shop):
    shop.eval("""
        Parent = puppet:start(parent, #{terminate => fun() -> ok end}),
        puppet:do(Parent, fun() -> puppet:start_link(child, #{}), put(starts, []) end)""")
    with watching(cluster, shop, proxy=["child"]):
        for _ in range(10):
            eventually(lambda: shop.eval("catch puppet:do(child, fun() -> self() =/= whereis(child) end)") is True)
            starts = shop.eval("""
                Server = puppet:do(child, fun() -> self() end),
                puppet:do(parent, fun() ->
                    exit(Server, kill),
                    receive {'EXIT', Server, _} = Exit -> self() ! Exit end,
                    self() ! {do, fun() -> put(starts, [element(1, puppet:start_link(child, #{})) | get(starts)]) end}
                end),
                puppet:do(parent, fun() -> get(starts) end)""")
    assert starts == ["ok"] * 10


def test_a_name_is_proxied_again_after_its_node_restarts(cluster, shop):
    shop.eval("puppet:start(a)")
    with watching(cluster, shop, proxy=["a"]) as watch:
        shop.restart()
        assert "trying again" in watch.wait_for("warning").reason
        server = shop.eval("puppet:start(a)")
        eventually(lambda: shop.eval("whereis(a)") != server)


def test_what_cannot_be_proxied_is_refused_and_nothing_changes(cluster, shop):
    good = shop.eval("""
        register(plain, spawn(fun puppet:hang/0)), register(sup, behaviours:supervisor(one_for_one, [])),
        register(machine, behaviours:machine()), puppet:start(good)""")
    refusals = {
        "no_such_name_anywhere": "no process has that",
        "plain": "not a gen_server",
        "machine": "not a gen_server",
        "sup": "is a supervisor",
        "ddbridge": "not a gen_server",
        **dict.fromkeys(["net_kernel", "application_controller", "code_server", "init", "logger", "rex"], "OTP's own"),
    }
    for name, reason in refusals.items():
        with pytest.raises(ConfigError, match=f"'{name}'.*{reason}"), watching(cluster, shop, proxy=["good", name]):
            pass
        assert shop.eval("whereis(good)") == good
    assert shop.eval('catch list_to_existing_atom("no_such_name_anywhere")')[0] == "EXIT"
    with watching(cluster, shop, proxy=["good"]):  # noqa: SIM117
        with pytest.raises(ConfigError, match="another ddbridge"), watching(cluster, shop, proxy=["good"]):
            pass
