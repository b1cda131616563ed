"""Python services among themselves: their life, their faults, and what is left when they have gone."""

import asyncio
import gc
import os
import signal
import threading
import time

import pytest

from bridge import NO_REPLY, Atom, Caller, CallError, CallTimeout, ConfigError, Exit, GenServer, Node, Reference
from bridge.term import TermError
from tests.support import eventually
from tests.support.rig import Doer, both_loops, failure, rigged, router, until


async def hang(*_):
    await asyncio.Event().wait()


async def busy(node, server, name=None):
    """Starts `server`, and returns a call to it once the handler has it."""
    pid = await node.start(server, name)
    call = asyncio.ensure_future(node.call(pid, 1, None))
    await until(lambda: server._service.current)
    return call


@both_loops
@rigged
async def test_every_form_of_address_reaches_a_service_here_and_elsewhere(rig, loop_factory):
    node, other = await rig.node(), await rig.node("other")
    pid = await node.start(Doer(), "echo")
    for address in (pid, "echo", Atom("echo"), ("echo", node.name), (Atom("echo"), str(node.name))):
        assert await node.call(address, "text") == b"text"
    assert await asyncio.gather(*(other.call(pid, n) for n in range(3000))) == list(range(3000))
    assert await other.call(("echo", node.name), 1, float("inf")) == 1
    assert (await failure(other.call("echo", 1))).why == "noproc"
    await other.cast(("nobody", "gone@127.0.0.1"), 1)
    with pytest.raises(TermError):
        await other.call(pid, object())
    assert router(other).monitors == router(other).replies == {}


@rigged
async def test_a_mistake_in_starting_is_named(rig):
    class Failing(GenServer):
        async def init(self):
            raise KeyError("setting")

    node, server = await rig.node(), Doer()
    await node.start(server, "taken")
    for arguments, complaint in [
        ((Doer,), "an instance"),
        ((server,), "running already"),
        ((Doer(), "taken"), "is taken"),
        ((Doer(), 7), "the name of a service"),
    ]:
        with pytest.raises(ConfigError, match=complaint):
            await node.start(*arguments)
    with pytest.raises(KeyError, match="setting"):
        await node.start(Failing(), "failing")
    assert node.whereis("failing") is None
    with pytest.raises(ConfigError, match="global name works only"):
        server.monitor(("global", "name"))
    with pytest.raises(ConfigError, match="async with"):
        await Node("a@b", "cookie", network=rig.network).call("a", 1)
    await node.close()
    with pytest.raises(ConfigError, match="has stopped"):
        await node.start(Doer())


@rigged
async def test_a_failing_handler_stops_its_service_only(rig, caplog):
    class Unprintable(Exception):
        def __str__(self):
            raise RuntimeError

    def raising(error):
        async def action(*_):
            raise error

        return action

    async def bad_reason(server, *_):
        server.stop(object())

    node = await rig.node()
    healthy = await node.start(Doer())
    for action, kind in [
        (raising(ValueError("bad")), "ValueError"),
        (raising(Unprintable()), "Unprintable"),
        (raising(Exit(object())), "TermError"),
        (bad_reason, "TermError"),
    ]:
        caplog.clear()
        server = Doer(action)
        error = await failure(node.call(await node.start(server), 1))
        assert error.why[0][0] == kind and error.why == server.reason
        assert [record.levelname for record in caplog.records] == ["ERROR"] and await node.call(healthy, 1) == 1
        assert kind != "ValueError" or '{file,"' in caplog.messages[0]
    assert (await failure(node.call(await node.start(GenServer()), 1))).why == ("bad_call", 1)


@rigged
async def test_a_failing_terminate_changes_the_reason_but_the_last_reply_is_sent(rig):
    class Clumsy(GenServer):
        async def handle_call(self, request, caller):
            self.stop()
            return 1

        async def terminate(self, reason):
            raise Exit(Atom("clumsy"))

    node = await rig.node()
    pid, box = await node.start(Clumsy()), node.mailbox()
    box.monitor(pid)
    assert await node.call(pid, 1) == 1 and (await box.receive())[4] == "clumsy"


@both_loops
@rigged
async def test_a_cancelled_service_ends_with_cancelled(rig, loop_factory):
    node, working, idle = await rig.node(), Doer(hang), Doer()
    call = await busy(node, working)
    await node.start(idle)
    for server in (working, idle):
        server._service.task.cancel()
        assert await server.ended() == "cancelled"
    assert (await failure(call)).why == "cancelled"


@both_loops
@rigged
async def test_asyncio_timeouts_work_inside_a_handler(rig, loop_factory):
    async def impatient(server, request, _):
        try:
            async with asyncio.timeout(0.001):
                await server.call("stuck", 1, None)
        except TimeoutError:
            return request

    node = await rig.node(probe_delay=0)
    await node.start(Doer(hang), "stuck")
    pid = await node.start(Doer(impatient))
    assert [await node.call(pid, n) for n in range(3)] == [0, 1, 2]
    assert router(node).monitors == node._detector.monitors.waiting == {}


@rigged
async def test_a_handler_that_blocks_the_loop_delays_the_node_and_harms_nothing(rig):
    async def blocking(*_):
        time.sleep(0.2)  # Longer than the tick time and the probe delay.
        return 1

    node, other = await rig.node(limits={"tick_seconds": 0.15}), await rig.node("other")
    await other.connect(node.name)
    connection = router(other).mesh.connections[node.name]
    assert await other.call(await node.start(Doer(blocking)), 1) == 1
    assert connection.is_open and node.deadlocks == []


@both_loops
@rigged
async def test_a_blocked_loop_is_logged_once_with_the_blocking_line(rig, loop_factory, monkeypatch, caplog):
    def load_model():
        eventually(lambda: "has blocked" in caplog.text)

    async def blocking(*_):
        load_model()

    monkeypatch.setattr("bridge.hosting.watchdog._BLOCKED_SECONDS", 0.6)
    node = await rig.node()
    await node.call(await node.start(Doer(blocking), "model"), 1, None)
    await until(lambda: "runs again" in caplog.text)
    [blocked, _] = caplog.messages
    assert blocked.startswith(f"service model has blocked the event loop of {node.name}")
    assert "in blocking\n    load_model()" in blocked and "asyncio/" not in blocked
    await node.close()
    await until(lambda: all(thread.name != "ddbridge watchdog" for thread in threading.enumerate()))


@rigged
async def test_callbacks_may_be_plain_functions(rig):
    class Plain(GenServer):
        def init(self):
            self.seen = []

        def handle_call(self, request, caller):
            return self.call(request, 1) if request == "echo" else self.seen  # A decorator may return a coroutine.

        def handle_cast(self, request):
            self.seen.append(request)

        handle_info = terminate = handle_cast

    node, plain = await rig.node(), Plain()
    await node.start(Doer(), "echo")
    pid = await node.start(plain)
    await node.cast(pid, 1)
    await node.send(pid, 2)
    assert await node.call(pid, 0) == [1, 2] and await node.call(pid, Atom("echo")) == 1
    await node.stop(pid)
    assert plain.seen == [1, 2, "normal"]


@rigged
async def test_only_the_callback_itself_is_calling_self(rig):
    class Ticking(Doer):
        async def init(self):
            self.answer = asyncio.ensure_future(self.call("me", 2))

    async def action(server, request, _):
        return await server.node.call("me", 2) if request == 1 else request

    node, server = await rig.node(), Ticking(action)
    await node.start(server, "me")
    assert await server.answer == 2
    assert (await failure(node.call("me", 1))).why == ("calling_self", ("gen_server", "call", ["me", 2]))


@rigged
async def test_the_calls_of_background_tasks_end_with_their_service(rig):
    class Parent(Doer):
        async def init(self):
            self.calls = [asyncio.ensure_future(self.call(to, 1, None)) for to in ("stuck", self.pid)]

    class Leaving(Doer):
        async def init(self):
            self.stopping = asyncio.ensure_future(self.node.stop(self.pid))

    async def crash(*_):
        raise Exit(Atom("shutdown"))

    node, parent, leaving = await rig.node(), Parent(crash), Leaving()
    await node.start(Doer(hang), "stuck")
    await node.start(parent)
    await asyncio.wait(parent.calls)
    assert parent.calls[0].cancelled() and parent.calls[1].exception().why == "shutdown"
    await node.start(leaving)
    assert await leaving.stopping is None and leaving.reason == "normal"


@rigged
async def test_a_service_monitors_and_links(rig):
    class Watching(Doer):
        trap_exit = True

        async def handle_info(self, message):
            seen.append(message)

    node, other, seen = await rig.node(), await rig.node("other"), []
    watching, target = Watching(), await other.start(Doer())
    await node.start(watching)
    ref = watching.monitor(target)
    watching.link(target)
    await node.stop(target, Atom("shutdown"))
    await until(lambda: len(seen) == 2)
    assert seen == [("DOWN", ref, "process", target, "shutdown"), ("EXIT", target, "shutdown")]


@rigged
async def test_closing_interrupts_handlers_and_kills_a_terminate_that_hangs(rig, monkeypatch):
    class Lingering(Doer):
        terminate = hang

    monkeypatch.setattr("bridge.hosting.node.SHUTDOWN_SECONDS", 0.1)
    node, other, working = await rig.node(), await rig.node("other"), Doer(hang)
    box = other.mailbox()
    box.monitor(await node.start(Lingering()))
    call = asyncio.ensure_future(other.call(await node.start(working), 1, None))
    await until(lambda: working._service.current)
    await node.close()
    assert working.reason == (await failure(call)).why == "shutdown"
    assert (await box.receive())[4] == "killed"


@pytest.mark.parametrize("callback", ["handle_cast", "terminate"])
@rigged
async def test_a_service_can_close_its_own_node(rig, callback):
    class Closer(GenServer):
        async def handle_cast(self, request):
            self.stop()

    async def close(self, _):
        await self.node.close()

    setattr(Closer, callback, close)
    node, other, bystander, closer = await rig.node(), await rig.node("other"), Doer(), Closer()
    await node.start(bystander)
    await other.cast(await node.start(closer), 1)
    await node.serve_forever()
    await node.close()
    assert bystander.reason == "shutdown" and closer._service.exit_reason != "killed" and node.nodes == []


@both_loops
@rigged
async def test_nothing_is_left_after_close(rig, loop_factory):
    async def relay(server, request, _):
        return await server.call(request, 1, None)

    def held():
        return len(os.listdir("/dev/fd")), len(asyncio.all_tasks())

    beam, observer = (await rig.sandbox.start_beam("beam")).name, await rig.node("observer")
    sleeper = await observer.rpc(beam, "erlang", "spawn", [Atom("timer"), Atom("sleep"), [Atom("infinity")]])
    await until(lambda: len(rig.sandbox._mapper._clients) == 2)
    await observer.ping(beam)
    before = held()
    node, other = await rig.node(probe_delay=0), await rig.node("other")
    await other.cast(await node.start(Doer(relay)), sleeper)
    await until(lambda: node._detector.monitors.waiting and beam in node.nodes)
    await asyncio.gather(node.close(), other.close())
    await until(lambda: held() == before)
    assert router(node).monitors == router(node).replies == router(node).mesh.connections == {}
    while await observer.rpc(beam, "erlang", "process_info", [sleeper, Atom("monitored_by")]) != ("monitored_by", []):
        pass


@pytest.mark.parametrize("probe_delay", [0, 0.1], ids=["eager", "delayed"])
@rigged
async def test_memory_is_flat_over_timeouts_and_late_replies(rig, probe_delay):
    late = []

    async def defer(_, request, caller):
        if request == 1:
            late.append(caller)
            return NO_REPLY
        while late:
            late.pop().reply(1)

    async def impatient(server, *_):
        for _ in range(50):
            assert isinstance(await failure(server.call(slow, 1, 0)), CallTimeout)
        await server.call(slow, 2)

    async def census():
        for _ in range(10):
            await other.call(pid, 1, None)
        # A notice of a call from another node is kept for some seconds.
        other._detector.monitors.expire(float("inf"))
        gc.collect()
        objects = gc.get_objects()
        return len(objects), sum(type(each) in (Reference, Caller) for each in objects)

    node, other = await rig.node(probe_delay=probe_delay), await rig.node("other")
    slow, pid = await other.start(Doer(defer)), await node.start(Doer(impatient))
    first, _, last = [await census() for _ in range(3)]
    assert last[0] - first[0] < 250 and last[1] - first[1] < 10  # 1,000 calls lie between them.
    assert not router(node).find(pid).queue and not router(other).find(slow).watchers


PROGRAM = """
import asyncio, sys
from bridge import GenServer, Node

class Service(GenServer):
    async def handle_call(self, request, caller):
        print("working", flush=True)
        if request == "exit":
            sys.exit(3)
        await asyncio.Event().wait()

    async def terminate(self, reason):
        print("terminate", flush=True)

async def main():
    async with Node("program@127.0.0.1") as node:
        await node.start(Service(), "idle")
        await node.start(Service(), "busy")
        print("ready", flush=True)
        await node.serve_forever()

try:
    asyncio.run(main())
except KeyboardInterrupt:
    sys.exit(130)
"""


@pytest.mark.parametrize(("how", "status", "terminated"), [("ctrl_c", 130, 2), ("exit", 3, 1)])
@rigged
async def test_ctrl_c_and_sys_exit_end_the_program_in_order(rig, how, status, terminated):
    process = await rig.program(PROGRAM)
    assert await process.stdout.readline() == b"ready\n"
    call = asyncio.ensure_future((await rig.node()).call(("busy", "program@127.0.0.1"), Atom(how), None))
    assert await process.stdout.readline() == b"working\n"
    if how == "ctrl_c":
        process.send_signal(signal.SIGINT)
    out, errors = await process.communicate()
    assert (process.returncode, out) == (status, b"terminate\n" * terminated)
    assert how == "exit" or errors == b""  # After sys.exit, asyncio cancels the other services, which is logged.
    with pytest.raises(CallError, match="shutdown" if how == "ctrl_c" else "cancelled"):
        await call
