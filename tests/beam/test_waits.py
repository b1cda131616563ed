"""Every kind of wait is found, by `check` and by `attach`, and every healthy twin stays silent."""

import asyncio
from pathlib import Path

import pytest

from bridge import Atom
from tests.beam.contention import surveying
from tests.support import cycle_names, cycles, eventually
from tests.support.recording import record
from tests.support.watching import checked, watching

HERE = Path(__file__).parent
UNRECORDED = ("ring_of_150", "among_monitors", "many_stuck_children", "early_answers", "busy_both_ways")


def stage(node, peer, scenes, module="scenes"):
    """Starts scenes, and returns the cycle that each expects."""
    names = node.rpc(module, scenes) if isinstance(scenes, str) else map(Atom, scenes)
    code = """
        Spell = fun('_') -> '_'; (P) -> {node(P), list_to_binary(erpc:call(node(P), erlang, pid_to_list, [P]))} end,
        Cycle = Module:Scene(Peer),
        [{Spell(Pid), Kind} || is_list(Cycle), {Pid, Kind} <- Cycle]
    """
    staged = {name: node.eval(code, Module=Atom(module), Scene=name, Peer=peer.name) for name in names}
    node.eval("timer:sleep(200)")  # The scenes' own processes start 50 ms late, on purpose.
    return staged


def fits(expected, report):
    seen = [((member.node, member.pid.encode()), member.waits) for member in report.cycle]
    return len(seen) == len(expected) and any(
        all(who in ("_", it) and kind == waits for (who, kind), (it, waits) in zip(expected, turned, strict=True))
        for turned in (seen[n:] + seen[:n] for n in range(len(seen)))
    )


def assert_exactly(staged, reports):
    assert {name: sum(fits(cycle, r) for r in reports) for name, cycle in staged.items()} == dict.fromkeys(staged, 1)
    assert len(reports) == len(staged)


def assert_found_both_ways(cluster, node, staged):
    with watching(cluster, node) as watch:
        result = checked(cluster, node)
        assert_exactly(staged, result.deadlocks)
        assert cycles(result.events) == result.deadlocks
        watch.wait_for("deadlock", len(staged))
        assert {report.id for report in watch.of("deadlock")} == {report.id for report in result.deadlocks}
        assert not watch.of("resolved")
    return result


@pytest.mark.parametrize("group", ["calls", "lifecycle", ["application_stop"], ["application_start"]], ids=str)
def test_deadlocks_that_stand(cluster, shop, depot, group):
    assert_found_both_ways(cluster, shop, stage(shop, depot, group))


@pytest.mark.parametrize("group", ["calls", "lifecycle"])
def test_deadlocks_as_they_form_with_a_sidecar_on_each_node(cluster, shop, depot, group):
    with watching(cluster, shop, follow=False) as near, watching(cluster, depot, follow=False) as far:
        staged = stage(shop, depot, group)
        near.wait_for("deadlock", len(staged))
        assert_exactly(staged, near.of("deadlock"))
        crossing = {each.id for each in near.of("deadlock") if any(m.node == depot.name for m in each.cycle)}
        far.wait_for("deadlock", len(crossing))
        assert {report.id for report in far.of("deadlock")} == crossing


def test_healthy_twins_stay_silent(cluster, shop, depot):
    with watching(cluster, shop, probe_delay=0) as watch:
        stage(shop, depot, "healthy")
        for _ in range(3):
            result = checked(cluster, shop)
            assert [event.event for event in result.events if event.event != "stalled"] == []
            assert result.complete
        shop.eval("puppet:ring([puppet:start(a), puppet:start(b)])")  # Shows that the watcher was looking.
        assert cycle_names(watch.wait_for("deadlock")) == {"a", "b"}
        assert [event.event for event in watch.events] == ["attached", "deadlock"]


def test_a_cycle_that_another_process_could_break_is_only_suspected(cluster, shop, depot):
    staged = stage(shop, depot, "unprovable")
    result = checked(cluster, shop)
    assert not result.deadlocks
    assert_exactly(staged, cycles(result.events))
    assert all("deferred" in report.reason for report in cycles(result.events))


def test_a_stop_is_not_blamed_on_another_process_that_happens_to_terminate(cluster, shop):
    staged = stage(shop, shop, ["stop_of_a_special_process"])
    result = checked(cluster, shop)
    assert result.verdict == "suspected"
    assert_exactly(staged, cycles(result.events))


@pytest.mark.parametrize(("other", "verdict"), [("scenes:ask(a)", "deadlock"), ("fun puppet:hang/0", "waiting")])
def test_applications_that_start_side_by_side(cluster, shop, other, verdict):
    """OTP 25 has no concurrent mode, so there the first application alone decides."""
    shop.eval(f"""
        behaviours:load(one, [behaviours:child(#{{init => {other}}})]),
        behaviours:load(two, [behaviours:child(#{{init => scenes:ask(a)}})]),
        puppet:tell(puppet:start(a), fun() ->
            case scenes:otp() of
                25 -> application:ensure_all_started(one);
                _ -> application:ensure_all_started([one, two], temporary, concurrent)
            end
        end), timer:sleep(200)""")
    assert checked(cluster, shop).verdict == verdict


def test_a_reply_that_is_still_on_its_way_makes_no_deadlock(cluster, shop, depot):
    """While `shop` reads nothing from `depot`, both nodes show a whole cycle. The last look must wait for the reply."""
    shop.eval(
        """{A, B, C} = {puppet:start(a), erpc:call(Depot, puppet, start, [b]), erpc:call(Depot, puppet, start, [c])},
        Early = fun(From, State) ->
            receive go -> gen_server:reply(From, ok) end, gen_server:call(C, {echo, 1}, infinity), {noreply, State}
        end,
        puppet:tell(A, fun() -> gen_server:call(B, {return, Early}, infinity) end), timer:sleep(100),
        puppet:tell(C, scenes:ask(A)), timer:sleep(100),
        {_, Socket} = lists:keyfind(Depot, 1, erlang:system_info(dist_ctrl)),
        ok = inet:setopts(Socket, [{active, false}]),
        B ! go,
        spawn(fun() -> timer:sleep(4000), inet:setopts(Socket, [{active, true}]) end), timer:sleep(100)""",
        Depot=depot.name,
    )
    assert cycles(checked(cluster, shop).events) == []


def test_waiters_that_are_listed_again_during_a_pass_keep_their_waits(cluster, shop):
    """A new agent lists every waiter again. Withdrawing their waits would report a standing deadlock as resolved."""

    async def watched_before_and_after():
        async with surveying(cluster, shop) as nodes:
            survey = nodes.survey
            await survey.update()
            before = survey.tracker(shop.name).watched
            survey.on_leads = lambda: survey.note([survey.map.glances[pid] for pid in before])
            await survey.update()
            return before, survey.tracker(shop.name).watched

    shop.eval("puppet:ring([puppet:start(a), puppet:start(b)]), timer:sleep(200)")
    before, after = asyncio.run(watched_before_and_after())
    assert (len(before), set(after)) == (2, set(before))


def test_a_suspicion_is_resolved_when_the_deferred_reply_comes(cluster, shop):
    with watching(cluster, shop) as watch:
        shop.eval("""
            {A, B, Me} = {puppet:start(a), puppet:start(b), self()},
            Defer = fun(From, State) -> Me ! From, puppet:tell(self(), scenes:ask(A)), {noreply, State} end,
            puppet:tell(A, fun() -> gen_server:call(B, {return, Defer}, infinity) end)""")
        suspicion = watch.wait_for("suspected")
        shop.eval("receive From -> gen_server:reply(From, ok) end")
        assert watch.wait_for("resolved").id == suspicion.id
        assert not watch.of("deadlock")


@pytest.mark.parametrize(
    "group", ["calls", "lifecycle", "unprovable", "healthy", "application_stop", "application_start"]
)
def test_the_same_scenes_as_recorded_facts(cluster, shop, depot, group):
    """Leaves out the scenes whose facts are large, or never stand still."""
    scenes = (
        [group] if group.startswith("application") else [s for s in shop.rpc("scenes", group) if s not in UNRECORDED]
    )
    rings = [
        [pid for pid, _ in cycle if pid != "_"]
        for scene in scenes
        if isinstance(cycle := shop.eval("scenes:Scene(Peer)", Scene=Atom(scene), Peer=depot.name), list)
        and group != "healthy"
    ]
    shop.eval("timer:sleep(300)")
    proved, unproved = ([], rings) if group == "unprovable" else (rings, [])
    record(cluster, shop, group, deadlocks=proved, suspicions=unproved)
    assert len(checked(cluster, shop).deadlocks) == len(proved)


def test_elixir(with_elixir, cluster):
    node = cluster.beam("ex", sources=[HERE.parent / "support", HERE / "scenes.ex"], watch=False)
    stage(node, node, "healthy", "Elixir.Scenes")
    result = assert_found_both_ways(cluster, node, stage(node, node, "stuck", "Elixir.Scenes"))
    members = [member for report in result.deadlocks for member in report.cycle]
    agent = next(member for member in members if member.label == "Scenes.Counter")
    assert agent.language == "elixir"
    assert {member.timeout_ms for member in members if member.waits == "task"} == {600_000, None}
    assert any(frame.startswith("Scenes.Server.handle_cast/2 (scenes.ex:") for m in members for frame in m.stack)


def test_timeouts_of_other_waits_are_reported(cluster, shop, depot):
    stage(shop, depot, ["static_shutdown", "dynamic_shutdown", "timed_local_erpc", "wait_response", "multicall"])
    firsts = [report.first_timeout for report in checked(cluster, shop).deadlocks]
    assert {member.waits for member in firsts} == {"shutdown", "shutdown_all", "rpc", "response", "multi_rpc"}
    assert all(590_000 < member.timeout_ms <= 600_000 for member in firsts)


def test_long_chains_are_shown_by_where_they_end(cluster, shop):
    shop.eval("""
        Pool = puppet:start(db_pool),
        puppet:tell(Pool, fun() -> {ok, Socket} = gen_tcp:listen(0, [{ip, loopback}]), gen_tcp:accept(Socket) end),
        [spawn(fun() -> puppet:through([puppet:start(), db_pool], infinity) end) || _ <- lists:seq(1, 206)]""")
    eventually(lambda: shop.eval("process_info(whereis(db_pool), message_queue_len)")[1] == 206)
    (stall,) = checked(cluster, shop).events
    assert (stall.event, stall.end.name, len(stall.blocked)) == ("stalled", "db_pool", 412)
    assert stall.end.stack[0].startswith("prim_inet:accept")
