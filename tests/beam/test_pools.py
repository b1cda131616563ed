"""Deadlocks through poolboy are found, and a pool that is only busy, slow or leaking is none."""

import asyncio
import math

import pytest

from bridge import Atom
from tests.beam.contention import assert_cycles, assert_deserved, assert_silent_under_churn, stage, start, surveying
from tests.dump.dumping import checked_dumps, dumped
from tests.support.libraries import ebins
from tests.support.watching import checked, watching

SCENES = "poolboy_scenes"


@pytest.fixture
def nodes(cluster):
    return start(cluster, "poolboy_scenes.erl", ebins("poolboy"))


@pytest.mark.parametrize("group", ["stuck", "across_nodes", "healthy"])
def test_the_verdicts(cluster, nodes, group):
    assert_deserved(cluster, nodes[0], stage(*nodes, SCENES, group), f"poolboy-{group.replace('_', '-')}")


def test_a_knot_is_found_as_it_forms_and_resolved_when_a_holder_dies(cluster, nodes):
    with watching(cluster, nodes[0]) as watch:
        staged = stage(*nodes, SCENES, ["nested"])
        report = watch.wait_for("deadlock")
        assert_cycles(staged, watch.events)
        described = {(each.waits, each.resource, each.request) for each in (*report.cycle, *report.knot)}
        assert described == {("poolboy", "pool orders", "{checkout,_,_}")}
        nodes[0].rpc("erlang", "exit", staged["deadlock"][0][0], Atom("kill"))
        assert watch.wait_for("resolved").id == report.id


@pytest.mark.parametrize(("depth", "verdict"), [(0, "unknown"), (2, "unknown"), (7, "deadlock"), (64, "deadlock")])
def test_short_stack_traces_do_not_hide_a_knot_in_silence(cluster, nodes, depth, verdict):
    stage(*nodes, SCENES, ["nested"])
    nodes[0].rpc("erlang", "system_flag", Atom("backtrace_depth"), depth)
    result = checked(cluster, nodes[0])
    assert result.verdict == verdict
    warnings = [event.reason.split(",")[0] for event in result.events if event.event == "warning"]
    assert warnings == ([f"backtrace_depth is {depth}"] if depth < 8 else [])


def test_a_crowd_is_listed_with_its_pool(cluster, nodes):
    stage(*nodes, SCENES, ["nested"])
    nodes[0].eval("poolboy_scenes:crowd(orders, 2998), ok")
    (report,) = checked(cluster, nodes[0]).deadlocks
    assert len(report.blocked) == 3000
    assert {(member.waits, member.resource) for member in report.blocked} == {("poolboy", "pool orders")}


def test_a_checkout_has_its_timeout(cluster, nodes):
    nodes[0].eval("""
        Pool = poolboy_scenes:pool(1),
        contention:go(contention:hold(poolboy_scenes:with(Pool)), fun() -> poolboy:checkout(Pool, true, 600000) end, checkout)""")
    (report,) = checked(cluster, nodes[0]).deadlocks
    assert report.first_timeout.timeout_ms == 600_000


def test_a_leak_is_named_as_one(cluster, nodes):
    stage(*nodes, SCENES, ["leaked"])
    (stall,) = checked(cluster, nodes[0]).events
    assert (stall.end.name, stall.state, len(stall.blocked)) == ("leaker", "idle", 2)
    assert "still holds a worker of pool leaky" in stall.detail


def test_a_pool_is_followed_again_once_its_manager_goes_on(cluster, nodes):
    pool = nodes[0].eval("""
        Pool = poolboy_scenes:pool(1),
        Holder = contention:hold(poolboy_scenes:with(Pool)),
        sys:suspend(Pool), poolboy_scenes:nest(Pool, Holder), Pool""")
    with watching(cluster, nodes[0], long_wait=0.2) as watch:
        assert watch.wait_for("stalled").end.module == "poolboy"
        nodes[0].rpc("sys", "resume", pool)
        assert [member.waits for member in watch.wait_for("deadlock").cycle] == ["poolboy"]


def test_a_worker_on_its_way_to_a_client_counts_as_held(cluster, nodes):
    nodes[0].eval("""
        Pool = poolboy_scenes:pool(2),
        [Leaving, Staying] = poolboy_scenes:holders(Pool, 2),
        [Next] = poolboy_scenes:crowd(Pool, 1),
        poolboy_scenes:nest(Pool, Staying),
        contention:hold(fun(Then) -> erlang:suspend_process(Next), Then() end),
        contention:go(Leaving, fun() -> ok end),
        contention:until(fun() -> process_info(Next, message_queue_len) =:= {message_queue_len, 1} end)""")
    result = checked(cluster, nodes[0])
    assert result.verdict == "waiting"


def test_a_pool_whose_workers_change_hands_stays_silent(cluster, nodes):
    assert_silent_under_churn(cluster, nodes[0], "poolboy_scenes:with(poolboy_scenes:pool(2))")


def test_the_manager_is_sent_nothing(cluster, nodes):
    stage(*nodes, SCENES, ["nested"])
    nodes[0].eval("sys:statistics(orders, true)")
    assert checked(cluster, nodes[0]).deadlocks
    assert dict(nodes[0].eval("sys:statistics(orders, get)")[1])["messages_in"] == 0


def test_a_former_holder_that_waits_again_is_not_read_for_that(cluster, nodes):
    shop = nodes[0]
    first, second, _ = shop.eval("""
        Pool = poolboy_scenes:pool(1),
        Rounds = fun Again() -> (poolboy_scenes:with(Pool))(fun() -> receive next -> ok end end), Again() end,
        Holder = spawn(Rounds),
        contention:until(fun() -> element(1, poolboy:status(Pool)) =:= full end),
        [Holder | [contention:spawn_in(checkout, Rounds) || _ <- [1, 2]]]""")

    async def pass_between_refreshes():
        async with surveying(cluster, shop) as followed:
            survey = followed.survey
            await survey.update(afresh=True)
            assert survey.map.leads_of(second).targets == (first,)
            survey._next_refresh = math.inf
            await asyncio.to_thread(shop.eval, "Pid ! next, contention:stands_in(checkout, Pid)", Pid=first)
            await followed.watches[shop.name].look_again()
            await survey.update()
            assert survey.map.leads_of(first).targets == (first,)
            assert first not in survey.map.readings

    asyncio.run(pass_between_refreshes())


def test_a_deadlock_stands_while_the_crowd_behind_it_comes_and_goes(cluster, nodes):
    stage(*nodes, SCENES, ["nested"])
    nodes[0].eval("""
        Try = fun() -> catch poolboy:checkout(orders, true, 300) end,
        spawn(fun Again() -> spawn(Try), timer:sleep(2), Again() end)""")
    with watching(cluster, nodes[0]) as watch:
        report = watch.wait_for("deadlock")
        assert [each.id for _ in range(3) for each in checked(cluster, nodes[0]).deadlocks] == [report.id] * 3
        assert [event.event for event in watch.events] == ["attached", "deadlock"]


def test_a_crash_dump_shows_the_same_knot(nodes, tmp_path):
    assert_cycles(stage(*nodes, SCENES, ["nested"]), checked_dumps(*dumped(tmp_path, nodes[0])).events)
