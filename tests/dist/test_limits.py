"""What a peer can cost: malformed frames, each limit, and back-pressure. Other connections carry on."""

import asyncio
import errno
import os
import zlib

import pytest

from bridge import Atom, BridgeError, ConnectError, Pid, Reference
from bridge.dist import frames, handshake
from bridge.dist.wire import Wire
from bridge.term import encode
from tests.support.rig import Doer, both_loops, port_of, rigged, router, until


def sized(body):
    return len(body).to_bytes(4) + body


def raw_message(peer, payload, to="echo"):
    return sized(peer.frame_to(to, [])[4:-1] + payload)


async def served(rig, **limits):
    """A node with a service `echo`, and a check that an earlier connection to it is still the same one."""
    node, bystander = await rig.node(limits=limits), await rig.node("bystander")
    echo = await node.start(Doer(), "echo")
    await bystander.connect(node.name)
    connection = router(bystander).mesh.connections[node.name]

    async def carries_on():
        return await bystander.call(echo, 1) == 1 and connection.is_open

    return node, carries_on


@rigged
async def test_a_malformed_frame_closes_only_its_connection(rig, caplog):
    node, carries_on = await served(rig)
    me, ref, echo = Pid("peer@127.0.0.1", 1, 0, 7), Reference("peer@127.0.0.1", 7, (1, 2, 3)), node.whereis("echo")
    send = frames.frame((frames.REG_SEND, me, frames.UNUSED, Atom("echo")))[4:]
    twice = b"t\0\0\0\2a\1a\1a\1a\1"
    ping = encode((Atom("$gen_call"), (me, {}), (Atom("is_auth"), 1))).replace(b"t\0\0\0\0", twice)
    for body, complaint in [
        (b"\x83D\0", "pass-through"),
        (b"p\x83h\1a\x63", "unknown control"),
        (b"p\x83h\2a\1", "cut short"),
        (frames.frame((frames.LINK, me))[4:], "wrong size"),
        (frames.frame((frames.LINK, echo, echo))[4:], "speaks for another node"),
        (frames.frame((frames.MONITOR, me, 1, ref))[4:], "expected an atom"),
        (send, "missing or compressed"),
        (send + b"\x83P\0\0\0\1" + zlib.compress(b"j"), "missing or compressed"),
        (send + b"\x83h\2j", "cut short"),
        (send + b"\x83jj", "1 bytes follow"),
        (send.replace(b"w\4echo", b"w\x0anet_kernel") + ping, "same Erlang term"),
    ]:
        caplog.clear()
        peer = await rig.peer(port_of(node))
        peer.write(body, 4)
        await peer.dropped()
        assert complaint in caplog.text and await carries_on()


@rigged
async def test_frames_may_arrive_in_any_pieces(rig):
    node = await rig.node()
    box, peer = node.mailbox("box"), await rig.peer(port_of(node))
    connection = router(node).mesh.connections[peer.pid.node]
    stream = peer.frame_to("box", 1) + frames.TICK + peer.frame_to("box", bytes(40)) + peer.frame_to("box", 3)
    for step in range(1, len(stream) + 1):
        for at in range(0, len(stream), step):
            connection.feed(stream[at : at + step])
        assert [await box.receive() for _ in range(3)] == [1, bytes(40), 3]


@rigged
async def test_a_message_beyond_a_limit_is_refused(rig, caplog):
    node, carries_on = await served(rig, frame=10_000, values=100)
    peer = await rig.peer(port_of(node))
    peer.writer.write((10_001).to_bytes(4))  # Its length alone is enough.
    await peer.dropped()
    assert "a message of 10,001 bytes; the limit is 10,000" in caplog.text
    for name in ("echo", "nobody"):
        caplog.clear()
        peer = await rig.peer(port_of(node))
        peer.writer.write(peer.frame_to(name, [[]] * 100))
        await peer.dropped()
        assert "more than 100 values" in caplog.text and await carries_on()
    assert await node.call("echo", [[]] * 20_000) == [[]] * 20_000  # The node's own messages are not limited.


@pytest.mark.parametrize(
    ("limits", "message", "most"),
    [
        ({"mailbox": 100}, 1, 100),
        ({"mailbox_bytes": 100_000}, bytes(10_000), 10),
        ({"mailbox_bytes": 100_000}, [[]] * 200, 8),
    ],
    ids=["count", "bytes", "decoded_size"],
)
@rigged
async def test_a_full_mailbox_refuses_its_sender(rig, caplog, limits, message, most):
    node, carries_on = await served(rig, **limits)
    box, peer = node.mailbox("box"), await rig.peer(port_of(node))
    peer.writer.write(peer.frame_to("box", message) * (most + 1))
    await peer.dropped()
    assert len(box.queue) == most and "the mailbox of box is full" in caplog.text and await carries_on()
    with pytest.raises(BridgeError, match="the mailbox of box is full"):
        await node.send("box", message)


@pytest.mark.parametrize("sender", ["beam", "python", "local"])
@rigged
async def test_a_slow_receiver_slows_its_sender_down(rig, sender):
    count, padding = 3000, bytes(10_000)
    node = await rig.node(limits={"mailbox": 500})
    box = node.mailbox()

    async def flood(source):
        for _ in range(count):
            await source.send(box.pid, padding)

    if sender == "beam":
        beam = (await rig.sandbox.start_beam("beam")).name
        send = await node.rpc(beam, "erlang", "make_fun", [Atom("erlang"), Atom("send"), 2])
        pids, messages = [box.pid] * count, [padding] * count
        work = node.rpc(beam, "lists", "zipwith", [send, pids, messages], timeout=None)
    else:
        work = flood(node if sender == "local" else await rig.node("other"))
    flooding, longest = asyncio.ensure_future(work), 0
    for _ in range(count):
        assert await box.receive(20) == padding
        longest = max(longest, len(box.queue))
        for _ in range(3):
            await asyncio.sleep(0)
    await flooding
    assert 100 < longest < 500


@rigged
async def test_a_send_waits_for_a_peer_that_does_not_read(rig):
    node = await rig.node()
    peer, sent = await rig.peer(port_of(node)), 0
    connection = router(node).mesh.connections[peer.pid.node]

    async def flood():
        nonlocal sent
        for sent in range(1, 501):  # noqa: B007
            await node.send(peer.pid, bytes(100_000))

    flooding = asyncio.ensure_future(flood())
    await until(lambda: not connection._writable)
    assert sent < 500 and connection.unsent < 4 << 20
    for _ in range(500):
        assert len(await peer.read(4)) > 100_000
    await flooding


@rigged
async def test_a_peer_that_never_reads_its_replies_is_dropped(rig, caplog):
    node, carries_on = await served(rig, unsent=2 << 20)
    peer = await rig.peer(port_of(node))
    peer.writer.write(peer.frame_to("echo", (Atom("$gen_call"), (peer.pid, 1), bytes(100_000))) * 400)
    await until(lambda: "left more than 2,097,152 bytes unread" in caplog.text)
    assert await carries_on()


@rigged
async def test_closing_does_not_leave_a_socket_to_a_peer_that_does_not_read(rig, monkeypatch):
    monkeypatch.setattr("bridge.dist.mesh.LINGER_SECONDS", 0.05)
    node = await rig.node()
    peer = await rig.peer(port_of(node))
    sock = node.mailbox().post(peer.pid, bytes(30 << 20)).wire.transport.get_extra_info("socket")
    await node.close()
    assert sock.fileno() == -1


@rigged
async def test_a_stranger_gets_no_term_decoded_and_little_kept(rig, monkeypatch):
    node, carries_on = await served(rig, setup_seconds=0.3)
    mesh, seen, wires = router(node).mesh, [], []
    monkeypatch.setattr("bridge.dist.mesh.Wire", lambda scratch: wires.append(Wire(scratch)) or wires[-1])
    monkeypatch.setattr(mesh, "_on_frame", lambda _, body: seen.append(body))
    hello = next(handshake.initiate(handshake.Identity(Atom("a@b"), 7), node.name, "guess", 1, None))
    hello = len(hello).to_bytes(2) + hello
    frame = frames.frame((frames.SEND, frames.UNUSED, node.whereis("echo")), 1)
    for data in (
        b"",
        b"\0",
        b"\xff" * 10**6,
        frame,
        hello,
        hello + frame * 50_000,
        hello + b"\0\x15r" + bytes(20) + frame,
    ):
        stranger = await rig.stranger(port_of(node))
        await until(lambda: mesh._listener.unproved)
        stranger.writer.write(data)
        await stranger.dropped()
        await until(lambda: not mesh._listener.unproved)
        assert len(wires.pop()._early) <= 2 * handshake.MAX_PACKET
    assert seen == [] and not mesh._accepting and "a@b" not in mesh.connections and await carries_on()


@both_loops
@rigged
async def test_idle_strangers_make_way_for_a_real_peer(rig, loop_factory):
    node, carries_on = await served(rig, handshakes=4, setup_seconds=60)
    strangers = [await rig.stranger(port_of(node)) for _ in range(20)]
    await asyncio.gather(*(stranger.dropped() for stranger in strangers[:16]))
    assert len(router(node).mesh._listener.unproved) == 4
    assert await (await rig.node("late")).ping(node.name) and await carries_on()


@rigged
async def test_accepting_goes_on_after_file_descriptors_ran_out(rig, monkeypatch, caplog):
    def exhausted(_):
        raise OSError(errno.EMFILE, os.strerror(errno.EMFILE))

    monkeypatch.setattr("bridge.dist.listener._REST_SECONDS", 0.01)
    node = await rig.node()
    with monkeypatch.context() as patch:
        patch.setattr("socket.socket.accept", exhausted)
        joining = asyncio.ensure_future(rig.peer(port_of(node)))
        await until(lambda: "cannot accept a connection" in caplog.text)
    assert [(await joining).pid.node] == node.nodes


@rigged
async def test_a_closed_node_says_so(rig):
    node, other = await rig.node(), await rig.node("other")
    await node.close()
    with pytest.raises(ConnectError, match="has stopped"):
        await node.connect(other.name)


CAPPED = """
import asyncio, resource, sys
from bridge import Node
from tests.support import Hop

async def main():
    async with Node("py@127.0.0.1") as node:
        await node.start(Hop(), "echo")
        node.mailbox("box")
        used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
        resource.setrlimit(resource.RLIMIT_AS, (used + (int(sys.argv[1]) << 20),) * 2)
        print(node._requester.router.mesh.port, flush=True)
        await asyncio.get_running_loop().connect_read_pipe(lambda: leaving, sys.stdin)
        await leaving.gone.wait()

class Leaving(asyncio.Protocol):
    gone = asyncio.Event()
    def connection_lost(self, error):
        self.gone.set()

leaving = Leaving()
asyncio.run(main())
"""


def empty_lists(count):
    return b"l" + count.to_bytes(4) + b"j" * (count + 1)


@pytest.mark.parametrize(
    ("megabytes", "cases"),
    [
        (
            250,
            [
                (lambda peer: b"\xff" * 4, "the limit is 134,217,728"),
                (lambda peer: raw_message(peer, empty_lists(20_000_000)), "more than 5,000,000 values"),
                (lambda peer: raw_message(peer, b"h\1" * 2_000_000 + b"j"), "nested more than 1,000,000 deep"),
                (lambda peer: raw_message(peer, b"P\7\0\0\0" + zlib.compress(empty_lists(1 << 24))), "compressed"),
            ],
        ),
        (
            30,
            [
                (lambda peer: raw_message(peer, empty_lists(4_000_000)), "does not fit in memory"),
                (lambda peer: peer.frame_to("box", bytes(20 << 20)), "does not fit in memory"),
                (lambda peer: peer.frame_to("box", bytes(60 << 20)), "does not fit in memory"),
            ],
        ),
    ],
    ids=["within_the_limits", "less_than_the_limits_allow"],
)
@rigged
async def test_under_a_memory_cap_the_node_refuses_and_carries_on(rig, megabytes, cases):
    process = await rig.program(CAPPED, str(megabytes))
    try:
        port, bystander = int(await process.stdout.readline()), await rig.node("bystander")
        await bystander.connect("py@127.0.0.1")
        connection = router(bystander).mesh.connections["py@127.0.0.1"]
        for make, complaint in cases:
            peer = await rig.peer(port)
            peer.writer.write(make(peer))
            await peer.dropped()
            # On a slow machine, the watchdog first logs the stack of the long decoding.
            while complaint not in (line := (await process.stderr.readline()).decode()):
                assert line, "the node has ended"
            assert await bystander.call(("echo", connection.peer), (Atom("echo"), 1), 20) == 1 and connection.is_open
    finally:
        process.stdin.close()
        await process.communicate()
    assert process.returncode == 0
