"""Deadlocks through the locks of `global` and Mnesia are found, and their healthy twins stay silent."""

import asyncio

import pytest

from bridge import Stalled
from bridge.model.facts import Effort, Question
from bridge.rules import catalogue
from tests.beam.contention import assert_cycles, assert_deserved, stage, start, surveying
from tests.dump.dumping import checked_dumps, dumped
from tests.support.watching import checked, watching

SCENES = "lock_scenes"


@pytest.fixture
def nodes(cluster):
    return start(cluster, "lock_scenes.erl")


@pytest.fixture
def with_mnesia(nodes):
    assert nodes[0].rpc(SCENES, "start_mnesia", nodes[1].name) == "ok"


@pytest.mark.parametrize("group", ["global_stuck", "global_healthy"])
def test_the_verdicts_on_global(cluster, nodes, group):
    assert_deserved(cluster, nodes[0], stage(*nodes, SCENES, group), group.replace("_", "-"))


def test_a_cycle_of_locks_is_found_as_it_forms_and_keeps_its_id_over_the_retries(cluster, nodes):
    with watching(cluster, nodes[0]) as watch:
        staged = stage(*nodes, SCENES, ["opposite_order"])
        report = watch.wait_for("deadlock")
        assert_cycles(staged, watch.events)
        assert {member.resource for member in report.cycle} == {"global lock {shelf,1}", "global lock {shelf,2}"}
        assert {member.module for member in report.cycle} == {"contention"}
        assert [each.id for _ in range(3) for each in checked(cluster, nodes[0]).deadlocks] == [report.id] * 3
        nodes[0].eval("exit(Pid, kill)", Pid=staged["deadlock"][0][0])
        assert watch.wait_for("resolved").id == report.id


def test_sidecars_find_a_cycle_of_global_locks_across_nodes(cluster, nodes):
    with watching(cluster, nodes[0], follow=False) as near, watching(cluster, nodes[1], follow=False) as far:
        staged = stage(*nodes, SCENES, ["order_across_nodes"])
        assert near.wait_for("deadlock").id == far.wait_for("deadlock").id
        assert_cycles(staged, near.events)


def test_finite_retries_are_a_timeout(cluster, nodes):
    stage(*nodes, SCENES, ["finite_retries"])
    (report,) = checked(cluster, nodes[0]).deadlocks
    (timeout_ms,) = [member.timeout_ms for member in report.cycle if member.timeout_ms]
    assert 700_000 < timeout_ms <= 800_000


def test_a_cycle_of_locks_whose_keys_are_hidden_is_unknown(cluster, nodes):
    stage(*nodes, SCENES, ["long_keys"])
    result = checked(cluster, nodes[0])
    assert (result.verdict, result.deadlocks) == ("unknown", [])
    assert "holds data" in result.reason


def test_a_lock_is_looked_up_in_a_table_that_is_too_large_to_read(cluster, nodes):
    nodes[0].eval("[true = global:set_lock({{many, N}, self()}, [node()]) || N <- lists:seq(1, 3000)], ok")
    assert_cycles(stage(*nodes, SCENES, ["opposite_order"]), checked(cluster, nodes[0]).events)


@pytest.mark.usefixtures("with_mnesia")
@pytest.mark.parametrize(
    "group",
    ["mnesia_stuck", "mnesia_healthy", ["restarting"], ["restarting_behind_slow"], ["commit_on_its_way"]],
    ids=str,
)
@pytest.mark.full_otp
def test_the_verdicts_on_mnesia(cluster, nodes, group):
    name = group if isinstance(group, str) else f"mnesia_{group[0]}"
    assert_deserved(cluster, nodes[0], stage(*nodes, SCENES, group), name.replace("_", "-"))


@pytest.mark.usefixtures("with_mnesia")
@pytest.mark.full_otp
def test_a_process_that_is_read_between_two_of_its_sleeps_still_waits(cluster, nodes):
    shop = nodes[0]
    holder, restarter = shop.eval("""
        Write = lock_scenes:write(lock_scenes:table(ledger), 1),
        Attempt = fun() -> receive {stay, Pid} -> Pid ! awake, receive go_on -> ok end after 0 -> ok end, Write() end,
        Holder = contention:hold(lock_scenes:transaction(Write)),
        [Holder, contention:spawn_in(restart, fun() -> mnesia:transaction(Attempt) end)]""")

    async def read_while_awake():
        async with surveying(cluster, shop) as followed:
            survey, source = followed.survey, followed.survey.sources[shop.name]
            while not (restarter in survey.map.glances and catalogue.retries(survey.map.glances[restarter].posture)):
                survey.note(await source.read([Question(shop.name, "glance", (restarter,))]))
            await asyncio.to_thread(shop.eval, "Pid ! {stay, self()}, receive awake -> ok end", Pid=restarter)
            read = source.read

            async def read_and_let_it_sleep(questions):
                source.read, answers = read, await read(questions)
                await asyncio.to_thread(shop.eval, "Pid ! go_on, contention:stands_in(restart, Pid)", Pid=restarter)
                return answers

            source.read = read_and_let_it_sleep
            await survey.read([restarter], survey.fetcher.facts(Effort.SAFE), Effort.SAFE)
            assert survey.map.leads_of(restarter).targets == (holder,)

    asyncio.run(read_while_awake())


@pytest.mark.usefixtures("with_mnesia")
@pytest.mark.full_otp
def test_a_key_of_mnesia_is_shown_without_its_text(cluster, nodes):
    stage(*nodes, SCENES, ["queued"])
    (report,) = checked(cluster, nodes[0]).deadlocks
    (waiter,) = [member for member in report.cycle if member.waits == "mnesia_lock"]
    assert (waiter.resource, waiter.request) == ("the key {_,7} of the Mnesia table stock", "write")


@pytest.mark.usefixtures("with_mnesia")
@pytest.mark.parametrize("scene", ["queued", "restarting"])
@pytest.mark.parametrize(
    "hindrance",
    [
        "sys:suspend(mnesia_locker)",
        "contention:hold(fun(Then) -> erlang:suspend_process(whereis(mnesia_locker)), Then() end)",
        "T = lock_scenes:table(bulk), contention:hold(lock_scenes:transaction("
        "fun() -> [mnesia:write({T, N, N}) || N <- lists:seq(1, 20000)] end))",
    ],
    ids=["suspended", "stopped", "large"],
)
@pytest.mark.full_otp
def test_a_locker_that_cannot_answer_cheaply_is_not_asked_and_the_node_is_not_clear(cluster, nodes, scene, hindrance):
    stage(*nodes, SCENES, [scene])
    nodes[0].eval(f"{hindrance}, erlang:trace(whereis(mnesia_locker), true, ['receive']), ok")
    result = checked(cluster, nodes[0])
    assert result.verdict == "waiting"
    assert any(isinstance(event, Stalled) for event in result.events)
    asked = """
        {messages, Traced} = process_info(self(), messages), {messages, Queued} = process_info(whereis(mnesia_locker), messages),
        [Table || {get_table, _, Table} <- Queued ++ [Message || {trace, _, 'receive', Message} <- Traced]]"""
    assert nodes[0].eval(asked) == []


@pytest.mark.usefixtures("with_mnesia")
@pytest.mark.parametrize(
    ("scene", "resource"), [("opposite_order", "global lock {shelf,"), ("queued", "Mnesia"), ("restarting", "Mnesia")]
)
@pytest.mark.full_otp
def test_a_crash_dump_names_the_lock_and_is_not_clear(nodes, tmp_path, scene, resource):
    stage(*nodes, SCENES, [scene])
    result = checked_dumps(*dumped(tmp_path, *nodes))
    assert result.verdict == "unknown"
    assert resource in result.reason
