"""Making connections: names, crossed attempts, and the line that each failure gives."""

import asyncio
import struct

import pytest

from bridge import Atom, CallError, ConfigError, ConnectError, Pid
from bridge.dist import calls, epmd, handshake
from bridge.dist.handshake import Identity
from bridge.dist.router import Router
from tests.support.rig import Doer, failure, free_port, port_of, rigged, router, until


def test_the_digest_is_erlangs():
    assert handshake.digest("secret", 4294967295).hex() == "5dfd181e69aa587cc812eb333e6536b6"


@pytest.mark.parametrize("host", ["127.0.0.1", "localhost"], ids=["long", "short"])
@rigged
async def test_either_side_can_dial(rig, host):
    beam = (await rig.sandbox.start_beam(f"beam@{host}")).name
    dials, accepts = await rig.node(f"dials@{host}"), await rig.node(f"accepts@{host}")
    assert await dials.ping(beam) and not await dials.ping(f"ghost@{host}")
    assert await dials.rpc(beam, "net_adm", "ping", [accepts.name]) == "pong"
    assert accepts.nodes == [beam]
    assert await dials.rpc(beam, "erlang", "nodes") == []
    assert sorted(await dials.rpc(beam, "erlang", "nodes", [Atom("hidden")])) == [accepts.name, dials.name]


@rigged
async def test_each_failure_gives_one_line_with_its_cause(rig, caplog):
    long, short = [(await rig.sandbox.start_beam(name)).name for name in ("long", "short@localhost")]
    node, wrong = await rig.node(), await rig.node("wrong", cookie="not-the-cookie")
    mute = await rig.server(lambda peer: peer.dropped())
    ports = {"mute@127.0.0.1": mute, "gone@127.0.0.1": free_port()}
    direct = await rig.node("direct", epmd=False, peer_ports=ports, limits={"setup_seconds": 0.3})
    assert await node.rpc(short, "net_kernel", "allow", [[node.name]]) == "ok"
    unlisted = await rig.node("unlisted@localhost")
    for dialler, target, cause in [
        (wrong, long, "the cookie is probably wrong"),
        (wrong, node.name, "the cookie is probably wrong"),
        (node, "ghost@127.0.0.1", "has no node named ghost"),
        (node, "long@localhost", f"calls itself {long}; use that name (it runs with long names, -name)"),
        (node, "short@127.0.0.1", f"calls itself {short}; use that name (it runs with short names, -sname)"),
        (unlisted, short, "it may allow only listed nodes"),
        (direct, "mute@127.0.0.1", "is it frozen?"),
        (direct, "gone@127.0.0.1", "connection refused"),
        (direct, long, "EPMD is off and no port is given"),
    ]:
        error = await failure(dialler.connect(target))
        assert isinstance(error, ConnectError) and cause in str(error) and "\n" not in str(error)
        assert rig.cookie not in str(error) and "not-the-cookie" not in str(error)

    error = await failure(wrong.call(("rex", long), 1))
    assert error.why == ("nodedown", long) and "cookie is probably wrong" in str(error.__cause__)
    assert await node.rpc(long, "net_adm", "ping", [wrong.name]) == "pang"
    assert f"{long} has another cookie" in caplog.text and rig.cookie not in caplog.text


@rigged
async def test_a_pid_of_an_impossible_node_is_down(rig):
    node = await rig.node()
    for name in ("", "no_at_sign", "a@nul\0"):
        with pytest.raises(CallError, match="nodedown"):
            await node.call(Pid(name, 1, 0, 4), 1, timeout=None)


@rigged
async def test_a_port_in_use_is_named(rig):
    taken = port_of(await rig.node())
    with pytest.raises(ConfigError, match=f"cannot listen on 127.0.0.1 port {taken}: address already in use"):
        await rig.node("second", port=taken)


@rigged
async def test_a_peer_that_cannot_prove_the_cookie_is_not_believed(rig):
    async def bluff(peer):
        await peer.read()
        peer.write(b"sok")
        peer.write(b"N" + struct.pack(">QIIH", handshake.OFFER, 1, 4, 11) + b"a@127.0.0.1")
        await peer.read()
        peer.write(b"a" + bytes(16))

    node = await rig.node(peer_ports={"a@127.0.0.1": await rig.server(bluff)})
    with pytest.raises(ConnectError, match="could not prove that it has the cookie"):
        await node.connect("a@127.0.0.1")


@rigged
async def test_python_nodes_that_dial_each_other_keep_one_connection(rig):
    """One side starts some turns of the loop later each time, which walks through the ways to cross."""
    one, other = await rig.node("a"), await rig.node("b")
    pids = {node: await node.start(Doer()) for node in (one, other)}
    opened = []
    for node in pids:
        router(node).mesh.on_open.append(opened.append)

    async def call(node, pid, turns):
        for _ in range(turns):
            await asyncio.sleep(0)
        return await node.call(pid, turns)

    for lead in range(-25, 26):
        assert await asyncio.gather(call(one, pids[other], lead), call(other, pids[one], -lead)) == [lead, -lead]
        await until(lambda: not router(one).mesh._tasks and not router(other).mesh._tasks)
        assert len(opened) == 2, lead
        opened.pop().close("the round is over")
        opened.clear()
        await until(lambda: not one.nodes and not other.nodes)


@pytest.mark.parametrize("name", ["a", "z"], ids=["beam_wins", "python_wins"])
@rigged
async def test_a_beam_node_and_a_python_node_dial_each_other(rig, name, monkeypatch):
    beam = (await rig.sandbox.start_beam("m")).name
    driver, node = await rig.node("driver"), await rig.node(name)
    mesh, crossings = router(node).mesh, 0
    look_up = epmd.look_up
    await driver.connect(beam)

    for _ in range(5):
        # Our dial is held until its look-up is done and the other side has been told to dial too.
        async def crossing(*arguments, **options):
            nonlocal crossings, theirs
            port = await look_up(*arguments, **options)
            theirs = asyncio.ensure_future(driver.rpc(beam, "net_adm", "ping", [node.name]))
            crossings += 1
            return port

        theirs = None
        monkeypatch.setattr(epmd, "look_up", crossing)
        assert await node.rpc(beam, "erlang", "node") == beam
        assert await theirs == "pong"
        await driver.rpc(beam, "erlang", "disconnect_node", [node.name])
        await until(lambda: not node.nodes and not mesh._tasks)
    assert crossings == 5


@pytest.mark.parametrize(("name", "status"), [("a", b"snok"), ("z", b"sok_simultaneous")])
@rigged
async def test_of_two_crossed_attempts_the_greater_names_survives(rig, name, status):
    me, dialled, answered = Identity(Atom(f"{name}@127.0.0.1"), 7), asyncio.Event(), asyncio.Event()

    async def accept_late(peer):
        hello = await peer.read()
        dialled.set()
        await answered.wait()
        steps = handshake.accept(me, rig.cookie, 1, lambda _: b"ok" if status == b"snok" else b"nok", None)
        next(steps)
        peer.write(steps.send(hello))
        if status == b"snok":
            await peer.follow(steps)
        await peer.dropped()

    node = await rig.node(peer_ports={me.name: await rig.server(accept_late)})
    ours = asyncio.ensure_future(node.connect(me.name))
    await dialled.wait()
    theirs, steps = await rig.stranger(port_of(node)), handshake.initiate(me, node.name, rig.cookie, 1, None)
    theirs.write(next(steps))
    assert await theirs.read() == status
    answered.set()
    if status != b"snok":
        next(steps)
        steps.send(status)
        theirs.write(steps.send(await theirs.read()))
    await ours
    assert node.nodes == [me.name]


@rigged
async def test_a_name_is_taken_over_only_with_the_cookie(rig):
    node = await rig.node()
    old = await rig.peer(port_of(node))
    before = router(node).mesh.connections[old.pid.node]
    impostor = await rig.stranger(port_of(node))
    with pytest.raises(EOFError):
        await impostor.follow(handshake.initiate(Identity(old.pid.node, 8), node.name, "guess", 1, lambda: True))
    assert before.is_open
    await rig.peer(port_of(node))
    await old.dropped()
    assert "connected again" in str(before.error) and node.nodes == [old.pid.node]


@rigged
async def test_a_stranger_who_claims_a_name_cannot_keep_us_from_its_owner(rig):
    node, owner = await rig.node(limits={"setup_seconds": 1}), await rig.node("owner")
    router(node).mesh._accepting[owner.name] += 1  # What a stream of unfinished handshakes under that name does.
    assert await node.ping(owner.name)


@pytest.mark.parametrize("host", ["127.0.0.1", "localhost"], ids=["long", "short"])
@rigged
async def test_a_node_without_a_name_gets_one_from_its_peer(rig, host):
    beam, python = (await rig.sandbox.start_beam(f"beam@{host}")).name, await rig.node(f"py@{host}")
    await python.start(Doer(), "echo")
    for target in (beam, python.name):
        guests = [Router(Atom(host), rig.cookie, rig.network) for _ in range(2)]
        for guest in guests:
            rig.exits.push_async_callback(guest.mesh.close)
        await asyncio.gather(*(guest.mesh.to(target).drain() for guest in guests))
        for guest in guests:
            guest.settle()
            kernel = calls.Kernel(guest)
            assert guest.name.endswith(f"@{host}")
            assert await calls.call(kernel, ("net_kernel", target), (Atom("is_auth"), guest.name)) == "yes"
            if target == beam:
                assert await calls.Rpc(kernel, beam, ("net_adm", "ping", [guest.name]), 5).outcome() == "pong"
                assert await calls.Rpc(kernel, beam, ("erlang", "node", [kernel.pid]), 5).outcome() == guest.name
            else:
                assert await calls.call(kernel, ("echo", target), 1) == 1 and await python.ping(guest.name)
        assert guests[0].name != guests[1].name


@pytest.mark.parametrize("host", ["127.0.0.1", "localhost"], ids=["long", "short"])
@rigged
async def test_a_beam_node_with_a_dynamic_name_gets_one_on_its_own_host(rig, host):
    other_host = {"127.0.0.1": "shell.invalid", "localhost": "shell"}[host]
    node = await rig.node(f"py@{host}")
    box = node.mailbox("box")
    hello = f"true = net_kernel:connect_node('{node.name}'), {{box, '{node.name}'}} ! {{node(), self()}}"
    await rig.sandbox.start_beam(f"undefined@{other_host}", args=["-eval", hello])
    name, pid = await box.receive()
    assert name.endswith(f"@{other_host}") and [name] == [pid.node] == node.nodes
    assert await node.rpc(name, "erlang", "node") == name


@rigged
async def test_a_fixed_port_needs_no_epmd(rig):
    theirs, ours = free_port(), free_port()
    listening = await rig.sandbox.start_beam("beam", args=["-erl_epmd_port", str(theirs)])
    node = await rig.node(epmd=False, epmd_port=free_port(), peer_ports={listening.name: theirs})
    assert await node.ping(listening.name)

    # With -erl_epmd_port a BEAM node dials every peer on that port.
    fixed = await rig.node("fixed", epmd=False, port=ours)
    args = ["-erl_epmd_port", str(ours), "-dist_listen", "false", "-eval", f"net_adm:ping('{fixed.name}')"]
    dialling = await rig.sandbox.start_beam("dialling", args=args)
    assert fixed.nodes == [dialling.name]


@rigged
async def test_ipv6_loopback(rig):
    port = free_port()
    node, other = await rig.node("py@::1", epmd_port=port), await rig.node("other@::1", epmd_port=port)
    assert await node.ping(other.name)
    interface = ["-kernel", "inet_dist_use_interface", "{0,0,0,0,0,0,0,1}"]
    rig.sandbox.network = node._network
    beam = await rig.sandbox.start_beam("beam@::1", args=["-proto_dist", "inet6_tcp", *interface])
    assert await node.rpc(beam.name, "net_adm", "ping", [other.name]) == "pong"
