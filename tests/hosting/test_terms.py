"""Terms between a service and its callers: dialects, replies with no Erlang form, and terms newer than we know."""

import asyncio

import pytest

from bridge import NO_REPLY, Atom, CallError, Exit, GenServer, Pid, Reference
from bridge.dist import frames
from bridge.term import ImproperList, TermError
from tests.support import Hop
from tests.support.rig import Doer, failure, port_of, rigged, until

pytestmark = pytest.mark.ddbridge(watch=False)


class Model(GenServer):
    async def handle_call(self, request, caller):
        match request:
            case "bad":
                return {"scores": [1, {2}]}
            case "bad_later":
                asyncio.get_running_loop().call_soon(caller.reply, object())
                return NO_REPLY
            case ("is_none", values):
                return [value is None for value in values]
            case ("exit", reason):
                raise Exit(reason)
        return request


def test_the_elixir_dialect_has_nil_for_none(ddbridge_cluster, beam_node):
    python = ddbridge_cluster.python(dialect="elixir")
    pid = python.start(Model())
    for _ in range(2):  # The second call of a caller takes a short cut.
        assert beam_node.eval("gen_server:call(P, {is_none, [nil, undefined]})", P=pid) == [True, False]
    assert beam_node.eval("T = #{nil => undefined, undefined => [nil]}, gen_server:call(P, T) =:= T", P=pid)
    assert python.run(python.node.rpc(beam_node.name, "erlang", "binary_to_atom", ["nil"])) is None
    assert python.call(pid, (Atom("is_none"), [None])) == [True]
    assert ddbridge_cluster.python("other").call(pid, (Atom("is_none"), [Atom("nil"), None])) == [True, False]
    assert beam_node.eval("catch gen_server:call(P, {exit, nil})", P=pid)[1][0] == Atom("nil")


def test_nodes_of_both_dialects_describe_a_cycle_alike(ddbridge_cluster):
    nodes = [ddbridge_cluster.python(name, dialect=name, watch=True) for name in ("elixir", "erlang")]
    a, b = (node.start(Hop()) for node in nodes)
    with ddbridge_cluster.expect_deadlock() as expected:
        nodes[1].call(a, (Atom("hop"), [b, a], Atom("infinity")), None)
    assert [(member.name, member.timeout_ms) for member in expected.deadlock.cycle] == [(None, None)] * 2


def test_a_reply_with_no_erlang_form_fails_only_its_call(ddbridge_cluster, beam_node, caplog):
    python = ddbridge_cluster.python()
    pid = python.start(Model(), "model")
    why = (("TermError", b"a value of type set has no Erlang form, at ['scores'][1]"), [])
    watching = beam_node.eval("monitor(process, P)", P=pid)
    for server in (pid, (Atom("model"), python.name)):
        assert beam_node.eval("catch gen_server:call(S, bad, infinity)", S=server)[1][0] == why
    assert beam_node.eval("gen_server:receive_response(gen_server:send_request(P, bad), 9000)", P=pid) == (
        "error",
        (why, pid),
    )
    assert beam_node.eval("catch gen_server:call(P, bad_later, infinity)", P=pid)[1][0][0][0] == "TermError"
    assert beam_node.eval("P ! {'$gen_call', {self(), tag}, bad}, receive {tag, R} -> R end", P=pid) == ("error", why)
    with pytest.raises(CallError) as caught:
        python.call(pid, Atom("bad"), None)
    assert caught.value.why == why and python.call(pid, 1) == 1
    assert beam_node.eval("demonitor(Ref, [info])", Ref=watching) is True
    assert "service model cannot send its reply: a value of type set" in caplog.text


@rigged
async def test_the_sender_of_a_bad_value_is_told_its_place(rig):
    node = await rig.node()
    pid = await node.start(Doer())
    for send in (node.call, node.cast, node.send, lambda _, value: node.rpc("a@b", "m", "f", value)):
        error = await failure(send(pid, [0, {1}]))
        assert isinstance(error, TermError) and str(error).endswith("set has no Erlang form, at [1]")


@rigged
async def test_an_unknown_term_costs_one_message_and_leaves_no_one_waiting(rig, caplog):
    node = await rig.node()
    peer, box, echo = await rig.peer(port_of(node)), node.mailbox("box"), await node.start(Doer())
    new, why = [Atom("X")], ("unknown_term_tag", 255)

    def write(control, *payload):
        peer.write(frames.frame(control, *payload)[4:].replace(b"w\1X", b"\xff"), 4)

    async def read():
        return frames.parse(await peer.read(4), node.name)

    write((frames.SEND_SENDER, peer.pid, box.pid), new)
    write((frames.SEND_TT, frames.UNUSED, box.pid, new), 1)
    write((frames.SEND_SENDER, peer.pid, box.pid), 2)
    assert await box.receive() == 2 and caplog.text.count("cannot read (tag 255)") == 2

    ref = Reference(peer.pid.node, 7, (1, 2, 3))
    write((frames.MONITOR, peer.pid, echo, ref))
    write(
        (frames.SEND_SENDER, peer.pid, echo), (Atom("$gen_call"), (peer.pid, ImproperList([Atom("alias")], ref)), new)
    )
    assert (await read())[:2] == (frames.DOWN, (ref, why))

    call = asyncio.ensure_future(node.call(peer.pid, 1, None))
    await read()
    caller, tag = (await read()).fields[1][1]
    write((frames.SEND_SENDER, peer.pid, caller), (tag, new))
    assert (await failure(call)).why == why

    watched = Pid(peer.pid.node, 2, 0, 7)
    write((frames.PAYLOAD_DOWN, watched, box.pid, box.monitor(watched)), new)
    assert (await box.receive())[4] == why
    write((frames.PAYLOAD_EXIT2, peer.pid, box.pid), new)
    await until(lambda: box.exit_reason == why)
    assert node.nodes == [peer.pid.node]
