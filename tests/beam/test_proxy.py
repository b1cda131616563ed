"""A proxied server behaves as a plain one, whatever happens to the Python side."""

import signal
from pathlib import Path

import pytest

from bridge import Atom, ConfigError
from bridge.beam.bytecode import APPLICATION
from bridge.beam.watcher import proxies_of
from tests.support import Hop, cycle_names, eventually
from tests.support.commands import attached
from tests.support.watching import checked, traces, watching

HERE = Path(__file__).parent
SOURCES = [HERE.parent / "support", HERE / "conduct.erl", APPLICATION / "src/ddbridge.erl"]
FROM_START = "element(2, ddbridge:start({local, Name}, puppet, #{}, []))"


@pytest.fixture
def shop(cluster):
    return cluster.beam("shop", sources=SOURCES, watch=False, args=["-kernel", "logger_level", "none"])


def passed(watch, node):
    return proxies_of(watch.watcher)[node.name].passed


def hooks(node, name):
    return node.rpc("conduct", "hooks", Atom(name))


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
        assert passed(watch, shop) > 100
        assert [event.event for event in watch.events] == ["attached"]
    eventually(lambda: set(traces(shop)) <= {"ddbridge"})
    assert hooks(shop, "subject") == (way == "from_start")


def test_servers_from_module_ddbridge_need_no_python(shop):
    shop.eval("conduct:setup(from_start)")
    assert shop.rpc("conduct", "run", Atom("requests"), Atom("from_start"))[1] == (("reply", "b"), ("reply", "a"))


def test_coming_and_going_under_load_loses_and_reorders_nothing(cluster, shop):
    shop.eval("puppet:start(busy)")
    senders = shop.eval("conduct:start_load(busy, 4)")
    for _ in range(3):
        with watching(cluster, shop, proxy=["busy"]) as watch:
            assert hooks(shop, "busy") == 1
            eventually(lambda: passed(watch, shop) > 200)
        eventually(lambda: hooks(shop, "busy") == 0)
    assert all(sent == arrived for sent, arrived in shop.eval("conduct:stop_load(Pids)", Pids=senders))


@pytest.mark.parametrize("way", ["live", "from_start"])
@pytest.mark.parametrize("fault", ["killed", "frozen", "cut off"])
def test_it_fails_open(cluster, shop, way, fault):
    shop.eval("puppet:start(busy)" if way == "live" else FROM_START, Name=Atom("busy"))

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
            stalled = "length(ets:match(ddbridge, {{stalled, '_'}, true}))"
            eventually(lambda: shop.eval(stalled) == 1)
            command.process.send_signal(signal.SIGCONT)
            eventually(lambda: shop.eval(stalled) == 0)
            goes_on()
        assert all(sent == arrived for sent, arrived in shop.eval("conduct:stop_load(Pids)", Pids=senders))
    eventually(lambda: hooks(shop, "busy") == (way == "from_start"))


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
        assert sorted(map(sorted, map(cycle_names, watch.of("deadlock")))) == [["a", "b"], ["c", "d"]]
        assert {member.waits for report in watch.of("deadlock") for member in report.cycle} == {"call"}
        assert {report.id for report in checked(cluster, shop).deadlocks} == {r.id for r in watch.of("deadlock")}


def test_a_server_that_is_proxied_while_it_waits(cluster, shop):
    shop.eval("""
        Gate = puppet:start(gate),
        puppet:tell(Gate, fun() -> receive open -> (scenes:ask(a))() end end),
        Chain = [puppet:start(a) | [puppet:start() || _ <- lists:seq(1, 6)]],
        spawn(fun() -> puppet:through(Chain ++ [Gate], infinity) end)""")
    eventually(lambda: shop.eval("process_info(whereis(gate), message_queue_len)")[1] == 1)
    with watching(cluster, shop, proxy=["a"]) as watch:
        shop.eval("gate ! open")
        assert cycle_names(watch.wait_for("deadlock")) > {"a", "gate"}


def test_a_server_that_is_stuck_when_ddbridge_leaves_goes_on_later(cluster, shop):
    shop.eval("puppet:start(a)")
    with watching(cluster, shop, proxy=["a"]):
        shop.eval("Me = self(), puppet:tell(a, fun() -> Me ! stuck, receive go -> ok end end), receive stuck -> ok end")
    eventually(lambda: not traces(shop))
    assert shop.eval("erlang:trace_info(whereis(a), flags)") == ("flags", [])
    if int(shop.eval("list_to_binary(erlang:system_info(otp_release))")) >= 27:
        eventually(lambda: shop.eval("trace:session_info(whereis(a))") == [])
    assert shop.eval("a ! go, gen_server:call(a, {echo, back})") == "back"
    assert hooks(shop, "a") == 0


def test_a_release_with_the_first_module_ddbridge_is_still_proxied(cluster):
    node = cluster.beam(sources=[HERE.parent / "support", HERE / "first_release.erl"], watch=False)
    node.eval("[first_release:start(Name) || Name <- [a, b]]")
    with watching(cluster, node, probe_delay=0) as watch:
        assert node.eval("puppet:do(a, fun() -> first_release:call(b, {echo, 7}) end)") == 7
        eventually(lambda: passed(watch, node) >= 4)  # Two requests and two replies.
        assert node.eval("[puppet:do(Name, fun() -> get(failed_taps) end) || Name <- [a, b]]") == [None, None]
        node.eval("puppet:tell(a, fun() -> first_release:call(b, {do, fun() -> first_release:call(a, x) end}) end)")
        assert cycle_names(watch.wait_for("deadlock")) == {"a", "b"}


def test_a_request_that_never_blocked_is_no_lock(cluster, shop):
    shop.eval("puppet:start(a), puppet:start(b)")
    with watching(cluster, shop, proxy=["a", "b"], probe_delay=0) as watch:
        shop.eval("""[scenes:soon(From, fun() -> gen_server:send_request(To, x), puppet:hang() end)
                      || {From, To} <- [{a, b}, {b, a}]]""")
        eventually(lambda: watch.watcher._detector.monitors.sent["probes"])
        eventually(lambda: len(watch.watcher._detector.monitors.waiting) < 2)  # Confirmation has broken the cycle.
        assert [event.event for event in watch.events] == ["attached"]


def test_a_wait_that_is_over_before_its_callback_raises_no_alarm(cluster, shop):
    """The relay sees `a` call `b`, and then nothing more until the callback returns."""
    shop.eval("puppet:start(a), puppet:start(b)")
    with watching(cluster, shop, proxy=["a"], probe_delay=0) as watch:
        shop.eval("""
            Me = self(),
            puppet:tell(a, fun() -> puppet:do(b, fun() -> ok end), Me ! answered, puppet:hang() end),
            receive answered -> puppet:tell(b, fun() -> puppet:do(a, fun() -> ok end) end) end""")
        shop.eval("puppet:start(c), puppet:start(d), puppet:ring([c, d])")  # Its report ends the test.
        assert cycle_names(watch.wait_for("deadlock")) == {"c", "d"}
        assert [event.event for event in watch.events] == ["attached", "deadlock"]


def test_hosted_proxied_and_watched_services_in_one_cycle(cluster, shop):
    pythons = [cluster.python(f"py{n}", watch=False) for n in (1, 2)]
    hosted = [node.start(Hop(), f"hosted{n}") for n, node in enumerate(pythons)]
    live, tapped = shop.eval("puppet:start(watched), puppet:start(live)"), shop.eval(FROM_START, Name=Atom("tapped"))
    with watching(cluster, shop, proxy=["live"]) as watch:
        ring = [(Atom("live"), shop.name), hosted[0], tapped, Atom("watched"), hosted[1]]
        shop.eval("puppet:ring(Ring)", Ring=ring)
        deadlock = watch.wait_for("deadlock")
        assert cycle_names(deadlock) == {"live", "hosted0", "tapped", "watched", "hosted1"}
        assert shop.eval("list_to_binary(pid_to_list(P))", P=live).decode() in {m.pid for m in deadlock.cycle}
        assert [each.id for each in eventually(lambda: pythons[1].node.deadlocks)] == [deadlock.id]
        assert [each.id for each in checked(cluster, shop).deadlocks] == [deadlock.id]
        assert len(watch.of("deadlock")) == 1


def test_a_name_is_proxied_again_after_its_node_restarts(cluster, shop):
    shop.eval("puppet:start(a)")
    with watching(cluster, shop, proxy=["a"]) as watch:
        shop.restart()
        assert "trying again" in watch.wait_for("warning").reason
        shop.eval("puppet:start(a)")
        eventually(lambda: hooks(shop, "a") == 1)


def test_what_cannot_be_proxied_is_refused_and_nothing_changes(cluster, shop):
    shop.eval("""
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
        assert hooks(shop, "good") == 0
    assert shop.eval('catch list_to_existing_atom("no_such_name_anywhere")')[0] == "EXIT"
    with watching(cluster, shop, proxy=["good"]):  # noqa: SIM117
        with pytest.raises(ConfigError, match="another ddbridge"), watching(cluster, shop, proxy=["good"]):
            pass
