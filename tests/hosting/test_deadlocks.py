"""Deadlocks among hosted services are found, and their healthy twins stay silent."""

import asyncio
import contextlib
import logging

import pytest

from bridge import NO_REPLY, Atom, Deadlock, GenServer, Resolved, Suspected
from bridge.hosting.service import running
from tests.support import Hop, eventually
from tests.support.rig import Doer, both_loops, failure, rigged, router, until

eager_and_delayed = pytest.mark.parametrize("delay", [0, 0.02], ids=["eager", "delayed"])
FOREVER = Atom("infinity")


@pytest.fixture(autouse=True)
def frequent_reviews(monkeypatch):
    monkeypatch.setattr("bridge.hosting.monitor._REVIEW_SECONDS", 0.01)


async def watched(rig, delay, name="py"):
    node, events = await rig.node(name, probe_delay=delay), []
    node.subscribe(events.append)
    return node, events


def names(event):
    return sorted(member.name for member in event.cycle)


@eager_and_delayed
def test_a_cycle_over_three_nodes_is_reported_once_in_order(ddbridge_cluster, delay):
    nodes = [ddbridge_cluster.python(name, probe_delay=delay) for name in "xyz"]
    ring = [node.start(Hop(), name) for node, name in zip(nodes, "abc", strict=True)]
    ring[1] = (Atom("b"), nodes[1].name)
    with ddbridge_cluster.expect_deadlock() as expected:
        nodes[0].call(ring[0], (Atom("hop"), [*ring[1:], ring[0]], FOREVER), None)
    assert "a -> b -> c" in f"{expected.deadlock.path[:-1]}{expected.deadlock.path}"
    for member in expected.deadlock.cycle:
        assert (member.runtime, member.module, member.waits) == ("python", "tests.support.Hop", "call")
        assert (member.request, member.own_frame) == ("{hop,_,_}", member.stack[0])
        assert member.timeout_ms is None and member.stack[0].startswith("Hop.handle_call (__init__.py:")
    eventually(lambda: all(node.node.deadlocks for node in nodes))
    assert {each.id for node in nodes for each in node.node.deadlocks} == {expected.deadlock.id}


@rigged
async def test_probes_travel_as_casts_between_nodes(rig):
    (one, events), other = await watched(rig, 0), await rig.node("other", probe_delay=0)
    arrived = []
    for node in (one, other):
        mesh = router(node).mesh
        mesh._on_frame = lambda source, body, receive=mesh._on_frame, name=node.name: (
            source.peer != name and arrived.append(body),
            receive(source, body),
        )
    b = await other.start(Doer(call_a))
    await one.start(Doer(lambda server, *_: server.call(b, 1, None)), "a")
    await one.cast("a", 1)
    await until(lambda: events)
    assert any(b"w\x08ddbridge\x83h\2w\x09$gen_casth\4w\5probe" in body for body in arrived)


async def call_a(server, *_):
    return await server.call(("a", "py@127.0.0.1"), 2, None)


async def direct(server):
    await server.call("b", 1, None)


async def by_node(server):
    await server.node.call("b", 1, None)


async def by_gather(server):
    await asyncio.gather(server.call("echo", 1), server.call("b", 1, None))


async def by_wide_gather(server):
    await asyncio.gather(*(server.call("b", 1, None) for _ in range(40)))


async def by_wait_for(server):
    await asyncio.wait_for(server.call("b", 1, None), 100)


async def by_wait(server):
    await asyncio.wait([asyncio.ensure_future(direct(server))], return_when=asyncio.FIRST_COMPLETED)


async def by_shield(server):
    await asyncio.shield(direct(server))


async def by_task_group(server):
    async with asyncio.TaskGroup() as group:
        group.create_task(server.call("echo", 1))
        group.create_task(by_gather(server))


async def by_awaiting_later(server):
    task = asyncio.ensure_future(direct(server))
    await until(lambda: server._service in server.node._reporter.lasting)
    await task


async def by_stopping(server):
    await server.node.cast("b", 1)
    await server.node.stop("b")


async def by_starting(server):
    class Child(GenServer):
        init = call_a

    await server.node.stop("b")
    await server.node.start(Child(), "b")


@eager_and_delayed
@pytest.mark.parametrize(
    "way",
    [
        *(direct, by_node, by_gather, by_wide_gather, by_wait_for, by_wait, by_shield, by_task_group),
        *(by_awaiting_later, by_stopping, by_starting),
    ],
)
@rigged
async def test_each_way_of_waiting_closes_a_cycle(rig, delay, way):
    node, events = await watched(rig, delay)
    await node.start(Doer(), "echo")
    await node.start(Doer(lambda server, *_: way(server)), "a")
    await node.start(Doer(call_a), "b")
    await node.cast("a", 1)
    [event] = await until(lambda: events)
    assert type(event) is Deadlock and names(event) == ["a", "b"]
    waits = {member.name: member.waits for member in event.cycle}
    assert waits["a"] == {by_stopping: "stop", by_starting: "start"}.get(way, "call")


@rigged
async def test_a_callback_that_awaits_its_own_call_through_a_task_is_a_cycle_of_one(rig):
    node, events = await watched(rig, 0)
    await node.start(Doer(lambda server, *_: asyncio.gather(call_a(server))), "a")
    await node.cast("a", 1)
    assert names((await until(lambda: events))[0]) == ["a"]


@eager_and_delayed
@rigged
async def test_a_deadlock_is_logged_with_those_behind_it_and_then_resolved(rig, caplog, delay):
    node, events = await watched(rig, delay)
    unheard, contexts, gate = [], [], asyncio.Event()
    node.subscribe(lambda _: 1 / 0)
    node.subscribe(lambda _: contexts.append(running.get()))
    node.subscribe(unheard.append)()

    async def gated(server, *_):
        await gate.wait()
        await server.call("b", 1, 100)

    await node.start(Doer(gated), "a")
    b = await node.start(Doer(call_a), "b")
    await node.start(Doer(call_a), "behind")
    await node.cast("a", 1)
    await node.cast("behind", 1)
    await until(lambda: node._detector.monitors.waiting)
    gate.set()
    [deadlock] = await until(lambda: events)
    assert node.deadlocks == [deadlock] and [member.name for member in deadlock.blocked] == ["behind"]
    assert {member.name: member.timeout_ms for member in deadlock.cycle} == {"a": 100_000, "b": None}

    router(node).find(b).exit(Atom("shutdown"))
    await until(lambda: len(events) > 1)
    assert type(events[1]) is Resolved and events[1].id == deadlock.id and node.deadlocks == []
    logged = [(record.levelno, record.ddbridge) for record in caplog.records if record.name == "bridge.deadlock"]
    assert logged == [(logging.ERROR, deadlock), (logging.WARNING, events[1])]
    assert unheard == [] and contexts == [None, None]


@rigged
async def test_a_timeout_resolves_a_deadlock(rig):
    node, events = await watched(rig, 0)
    a, b = await node.start(Hop(), "a"), await node.start(Hop(), "b")
    await failure(node.call(a, (Atom("hop"), [b, a], 1000)))
    await until(lambda: len(events) == 2)
    assert [type(event) for event in events] == [Deadlock, Resolved] and "1000 ms" in events[1].reason


async def under_timeout(server):
    async with asyncio.timeout(500), asyncio.timeout(None), asyncio.timeout(100):
        await by_gather(server)


async def under_wait_for(server):
    await asyncio.wait_for(asyncio.wait_for(direct(server), 500), 100)


async def under_wait(server):
    await asyncio.wait([asyncio.ensure_future(direct(server))], timeout=100)


async def under_a_wrapped_timeout(server):
    @contextlib.asynccontextmanager
    async def budget():
        async with asyncio.timeout(100):
            yield

    async with contextlib.AsyncExitStack() as stack:
        await stack.enter_async_context(budget())
        await server.call("b", 1, 500)


async def under_a_longer_timeout(server):
    async with asyncio.timeout(500):
        await server.call("b", 1, 100)


async def after_a_timeout(server):
    async with asyncio.timeout(100) as over:
        pass
    await direct(server)
    return over


async def beside_a_timeout(server):
    await asyncio.gather(asyncio.wait_for(asyncio.Event().wait(), 100), direct(server))


@both_loops
@pytest.mark.parametrize(
    "way",
    [
        *(under_timeout, under_wait_for, under_wait, under_a_wrapped_timeout, under_a_longer_timeout),
        *(after_a_timeout, beside_a_timeout),
    ],
)
@rigged
async def test_a_timeout_of_asyncio_counts_if_it_will_end_the_wait(rig, loop_factory, way):
    node, events = await watched(rig, 0)
    await node.start(Doer(), "echo")
    await node.start(Doer(lambda server, *_: way(server)), "a")
    await node.start(Doer(call_a), "b")
    await node.cast("a", 1)
    [event] = await until(lambda: events)
    timeouts = {member.name: member.timeout_ms for member in event.cycle}
    expected = pytest.approx(100_000, abs=5000) if way.__name__.startswith("under") else None
    assert timeouts == {"a": expected, "b": None}


@rigged
async def test_a_member_has_its_other_names_and_its_own_line(rig):
    library = {"__name__": "client_library"}
    exec(compile("async def ask(s): await s.call('a', 1, None)", "/site-packages/client_library.py", "exec"), library)

    async def through_a_library(server, *_):
        await library["ask"](server)

    async def start_a_helper(server, *_):
        await server.call(await server.node.start(Doer(through_a_library)), (Atom("reserve"), b"secret"), None)

    node, events = await watched(rig, 0)
    await node.start(Doer(start_a_helper), "a")
    await node.cast("a", 1)
    members = {member.name: member for member in (await until(lambda: events))[0].cycle}
    assert (members["a"].known_as, members["a"].request) == ((), "{reserve,_}")
    assert (members[None].known_as, members[None].request) == (("started by a",), "_")
    assert members[None].stack[0].startswith("ask (") and members[None].own_frame == members[None].stack[1]


async def silent_while(node, events, locked):
    """Checks that nothing is reported although `locked` services have had their probes, and their reviews."""
    await until(lambda: len(node._reporter.lasting) == locked)
    node._reporter._review()
    await node._detector.settle()
    assert events == []


@eager_and_delayed
@pytest.mark.parametrize("twin", ["background", "first_completed", "task_group_body"])
@rigged
async def test_a_call_that_does_not_hold_its_service_up_is_no_wait(rig, delay, twin):
    node, events = await watched(rig, delay)
    gate, calls = asyncio.Event(), []

    async def action(server, request, _):
        if request == 2:
            return 2
        if twin == "task_group_body":
            async with asyncio.TaskGroup() as group:
                call = group.create_task(direct(server))
                await gate.wait()
                call.cancel()
            return None
        calls.append(asyncio.ensure_future(direct(server)))
        if twin == "background":
            return await gate.wait()
        return await asyncio.wait([*calls, asyncio.ensure_future(gate.wait())], return_when=asyncio.FIRST_COMPLETED)

    await node.start(Doer(action), "a")
    await node.start(Doer(call_a), "b")
    await node.cast("a", 1)
    await silent_while(node, events, 2)
    gate.set()
    await asyncio.gather(*calls)
    assert await node.call("b", 1) == 2 and events == []


@eager_and_delayed
@rigged
async def test_a_slow_chain_is_no_deadlock(rig, delay):
    node, events = await watched(rig, delay)
    gate = asyncio.Event()
    chain = [*[await node.start(Hop()) for _ in range(20)], await node.start(Doer(lambda *_: gate.wait()))]
    call = asyncio.ensure_future(node.call(chain[0], (Atom("hop"), chain[1:], FOREVER), None))
    await silent_while(node, events, 20)
    gate.set()
    assert await call is True and events == []


@rigged
async def test_an_early_reply_followed_by_a_call_back_is_no_deadlock(rig):
    (node, events), (other, others) = await watched(rig, 0), await watched(rig, 0, "other")

    async def early(server, _, caller):
        caller.reply(1)
        await call_a(server)

    async def forth(server, request, _):
        return await server.call(b, 1) if request == 1 else 2

    b = await other.start(Doer(early))
    a = await node.start(Doer(forth), "a")
    for _ in range(100):
        assert await node.call(a, 1) == 1
        await until(lambda: not router(other).find(b).current)
    await asyncio.gather(node._detector.settle(), other._detector.settle())
    assert events == others == []


@rigged
async def test_a_cycle_through_a_deferred_reply_is_only_ever_suspected(rig):
    node, events = await watched(rig, 0)
    deferred = []

    async def defer(server, _, caller):
        if caller is None:
            return await call_a(server)
        deferred.append(caller)
        await server.cast("b", 1)
        return NO_REPLY

    async def forth(server, request, _):
        return await server.call("b", 1, None) if request == 1 else 2

    await node.start(Doer(forth), "a")
    await node.start(Doer(defer), "b")
    call = asyncio.ensure_future(node.call("a", 1, None))
    await until(lambda: events)
    deferred[0].reply(3)
    assert await call == 3
    assert [type(event) for event in events] == [Suspected, Resolved]
