"""Messages, monitors, links, rpc and ticks between a Python node and a real one."""

import asyncio

import pytest

from bridge import Atom, CallError, CallTimeout, ConfigError, Exit, RemoteError
from bridge.dist.links import ACTIVE, LinkEvent, advance
from bridge.term import TermError
from tests.support import eventually
from tests.support.rig import DEADLINE, port_of, rigged, router, until


class Box:
    """A `Mailbox` for a test that is no coroutine: each method runs on the node's loop."""

    def __init__(self, python, name=None):
        async def make():
            return python.node.mailbox(name)

        self._python, self.mailbox = python, python.run(make())
        self.pid = self.mailbox.pid

    def __getattr__(self, method):
        async def invoke(*arguments):
            result = getattr(self.mailbox, method)(*arguments)
            return await result if asyncio.iscoroutine(result) else result

        return lambda *arguments: self._python.run(invoke(*arguments), DEADLINE)


@pytest.fixture
def pair(ddbridge_cluster):
    return ddbridge_cluster.beam(watch=False), ddbridge_cluster.python()


NEXT = "receive Message -> Message after 20000 -> nothing end"


def test_messages_go_by_pid_name_and_alias_in_order(pair):
    beam, python = pair
    box = Box(python, "box")
    beam.eval("P ! 1, {box, node(P)} ! 2, A ! 3, {nobody, node(P)} ! lost, P ! 4", P=box.pid, A=box.alias())
    assert [box.receive() for _ in range(4)] == [1, 2, 3, 4]

    shell, alias = beam.eval("register(shell, self()), {self(), alias()}")
    for number, address in enumerate([shell, ("shell", beam.name), alias]):
        box.send(address, number)
    assert [beam.eval(NEXT) for _ in range(3)] == [0, 1, 2]
    with pytest.raises(TimeoutError):
        box.receive(0.01)
    with pytest.raises(ConfigError, match="an address is"):
        box.send(42, 1)


def test_a_trace_token_changes_nothing(pair):
    beam, python = pair
    box = Box(python, "box")
    box.mailbox.trap_exit = True
    sender = beam.eval(
        "spawn(fun() -> seq_trace:set_token(label, 1), link(P), P ! 1, {box, node(P)} ! 2, A ! 3,"
        "exit(P, 4), exit(5) end)",
        P=box.pid,
        A=box.alias(),
    )
    assert [box.receive() for _ in range(5)] == [1, 2, 3, ("EXIT", sender, 4), ("EXIT", sender, 5)]


def test_monitors_fire_both_ways(pair):
    beam, python = pair
    box, doomed = Box(python), Box(python, "doomed")
    refs = beam.eval(
        "Refs = [monitor(process, T) || T <- [P, {doomed, node(P)}]], demonitor(monitor(process, P)), P ! set, Refs",
        P=doomed.pid,
    )
    assert doomed.receive() == "set" and len(doomed.mailbox.watchers) == 2
    with pytest.raises(TermError):
        doomed.exit(object())
    doomed.exit(Atom("why"))
    assert [beam.eval(NEXT) for _ in refs] == [
        ("DOWN", refs[0], "process", doomed.pid, "why"),
        ("DOWN", refs[1], "process", ("doomed", python.name), "why"),
    ]
    assert beam.eval(f"monitor(process, P), {NEXT}", P=doomed.pid)[4] == "noproc"

    server = beam.eval("puppet:start(server)")
    box.demonitor(box.monitor(server))
    by_pid, by_name, missing = (box.monitor(each) for each in (server, ("server", beam.name), ("none", beam.name)))
    assert box.receive() == ("DOWN", missing, "process", ("none", beam.name), "noproc")
    beam.eval("exit(whereis(server), why)")
    assert {box.receive(), box.receive()} == {
        ("DOWN", by_pid, "process", server, "why"),
        ("DOWN", by_name, "process", ("server", beam.name), "why"),
    }
    assert router(python.node).monitors == {}


def test_links_carry_exits_both_ways(pair):
    beam, python = pair
    shell = beam.eval("process_flag(trap_exit, true), self()")
    for link in (lambda box: box.link(shell), lambda box: beam.eval("link(P)", P=box.pid)):
        box = Box(python)
        link(box)
        eventually(lambda box=box: box.mailbox.links)
        box.exit(Atom("why"))
        assert beam.eval(NEXT) == ("EXIT", box.pid, "why")
    assert beam.eval(f"link(P), {NEXT}", P=box.pid) == ("EXIT", box.pid, "noproc")

    box = Box(python)
    beam.eval("{_, R} = spawn_monitor(fun() -> link(P) end), receive {_, R, _, _, _} -> P ! alive end", P=box.pid)
    assert box.receive() == "alive"
    beam.eval("spawn(fun() -> link(P), exit(why) end)", P=box.pid)
    with pytest.raises(Exit, match="why"):
        box.receive()

    box = Box(python)
    box.mailbox.trap_exit = True
    beam.eval("exit(P, kill)", P=box.pid)
    with pytest.raises(Exit, match="killed"):
        box.receive()


def test_an_unlink_from_either_side_leaves_nothing(pair):
    beam, python = pair
    box, shell = Box(python), beam.eval("self()")
    for unlink in (lambda: box.unlink(shell), lambda: beam.eval("unlink(P)", P=box.pid)):
        box.link(shell)
        eventually(lambda: beam.eval("process_info(self(), links)") == ("links", [box.pid]))
        unlink()
        eventually(lambda: beam.eval("process_info(self(), links)") == ("links", []) and not box.mailbox.links)


def test_signals_that_cross_an_unlink_are_ignored():
    unlinking, sent = advance(ACTIVE, LinkEvent.UNLINK, 7)
    assert sent
    assert advance(unlinking, LinkEvent.EXIT_ARRIVES) == (None, False)
    assert advance(unlinking, LinkEvent.LINK_ARRIVES) == (unlinking, False)
    assert advance(unlinking, LinkEvent.ACK_ARRIVES, 6) == (unlinking, False)
    assert advance(ACTIVE, LinkEvent.ACK_ARRIVES, 7) == (ACTIVE, False)


def test_rpc_returns_raises_prints_and_times_out(pair):
    beam, python = pair
    assert beam.rpc("lists", "sum", [1, 2]) == 3
    assert beam.rpc("io", "format", b"nobody reads this~n") == "ok"
    for kind in ("error", "exit", "throw"):
        with pytest.raises(RemoteError) as caught:
            beam.rpc("erlang", kind, Atom("why"))
        assert (caught.value.kind, caught.value.reason) == (kind, "why")
    with pytest.raises(RemoteError, match="error: undef"):
        beam.rpc("no", "such")

    sleep = beam.eval("fun() -> register(sleeper, self()), puppet:hang() end")
    beam.freeze()  # So that we give up before the node has said which process it started.
    with pytest.raises(CallTimeout):
        beam.rpc("erlang", "apply", sleep, [], timeout=0.01)
    beam.thaw()
    eventually(lambda: beam.eval("catch process_info(whereis(sleeper), monitored_by)") == ("monitored_by", []))

    assert beam.eval("rpc:call(Py, erlang, halt, [])", Py=python.name) == ("badrpc", "notsup")


def test_a_lost_node_fires_links_and_monitors_and_is_dialled_again_after_a_restart(pair):
    beam, python = pair
    box, old = Box(python), beam.eval("puppet:start(server)")
    box.mailbox.trap_exit = True
    box.link(old)
    ref = box.monitor(old)
    assert python.call(old, (Atom("echo"), 1)) == 1
    beam.restart()
    assert [box.receive(), box.receive()] == [
        ("EXIT", old, "noconnection"),
        ("DOWN", ref, "process", old, "noconnection"),
    ]
    beam.eval("puppet:start(server)")
    assert python.call(("server", beam.name), (Atom("echo"), 2)) == 2
    with pytest.raises(CallError, match="noproc"):
        python.call(old, (Atom("echo"), 3))


@rigged
async def test_a_process_that_dies_of_a_lost_link_does_not_dial_that_node(rig):
    node, other = await rig.node(), await rig.node("other")
    box = node.mailbox()
    for _ in range(2):
        box.link(other.mailbox().pid)
    assert await node.ping(other.name)
    router(node).mesh.connections[other.name].close("cut")
    assert box.exit_reason == "noconnection" and other.name not in router(node).mesh.connections


@rigged
async def test_a_beam_node_with_a_shorter_tick_time_keeps_us(rig):
    """The node would drop a peer that left four of its ticks unanswered."""
    beam = await rig.sandbox.start_beam("beam", args=["-kernel", "net_ticktime", "1"])
    node = await rig.node()
    await node.connect(beam.name)
    connection = router(node).mesh.connections[beam.name]
    ticks, feed = [], connection.feed
    connection.feed = lambda data: (ticks.append(data), feed(data))
    await until(lambda: len(ticks) > 6 or connection.error)
    assert connection.is_open


@rigged
async def test_a_silent_peer_gets_ticks_and_is_dropped(rig):
    node = await rig.node(limits={"tick_seconds": 0.2})
    peer = await rig.peer(port_of(node))
    connection = router(node).mesh.connections[peer.pid.node]
    assert await peer.dropped() == bytes(16)
    assert str(connection.error) == f"lost {peer.pid.node}: it has been silent for 0.2 s"
