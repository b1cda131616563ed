"""First contact: finding local nodes, fixed ports, allow lists, foreign nodes and wrong cookies."""

import asyncio
import dataclasses
import socket

import pytest

from bridge import Atom, ConfigError, ConnectError, Limits, Network, check
from bridge.dist import flags, handshake
from bridge.dist.cookie import find_cookie
from bridge.dist.discovery import complete_names, local_nodes
from bridge.dist.router import Router
from tests.support.rig import failure, free_port, port_of, rigged

HERE = socket.gethostname().partition(".")[0]


async def dial(rig, node, network, cookie=None):
    """Connects as a watcher does, and returns the connection and the name that the watcher ended up with."""
    router = Router(Atom("localhost"), cookie or rig.cookie, network)
    rig.exits.push_async_callback(router.mesh.close)
    connection = router.mesh.to(node)
    await connection.drain()
    return connection, router.mesh.me.name


@rigged
async def test_local_nodes_are_found_and_dialled_wherever_their_names_point(rig):
    beams = [await rig.sandbox.start_beam(name) for name in ("long@db1.invalid", "short@localhost")]
    await rig.node("py@elsewhere.invalid", listen="127.0.0.2")
    found = await local_nodes(rig.network)
    assert found.nodes == ["long@db1.invalid", "py@elsewhere.invalid", "short@localhost"] and not found.failures
    for node in found.nodes:
        connection, _ = await dial(rig, node, found.network)
        assert connection.is_open and not connection.is_foreign
    assert [list(beam.output) for beam in beams] == [[], []]


@rigged
async def test_a_bare_name_is_completed_and_other_names_are_left(rig):
    await rig.sandbox.start_beam("shop@db1.invalid")
    await rig.node("unasked")
    found = await complete_names(["far@away", "shop", "ghost", "shop@db1.invalid"], rig.network)
    assert found.nodes == ["far@away", "shop@db1.invalid", f"ghost@{HERE}"]
    assert found.network.local_peers == {"shop@db1.invalid": "127.0.0.1"}
    with pytest.raises(ConfigError, match="no node name"):
        await complete_names(["a b"], rig.network)


@rigged
async def test_looking_often_and_at_once_leaves_one_atom(rig):
    beam, node = (await rig.sandbox.start_beam("beam")).name, await rig.node()
    await complete_names(["beam"], rig.network)
    counts = []
    for _ in range(3):
        counts.append(await node.rpc(beam, "erlang", "system_info", [Atom("atom_count")]))
        for found in await asyncio.gather(*(complete_names(["beam"], rig.network) for _ in range(4))):
            assert found.nodes == [beam]
    assert counts[1] == counts[2]


@rigged
async def test_no_epmd_means_no_nodes_and_a_silent_node_is_listed_with_its_cause(rig):
    assert (await local_nodes(Network(epmd_port=free_port()))).nodes == []
    beam = (await rig.sandbox.start_beam("stuck")).name
    await (await rig.node()).rpc(beam, "sys", "suspend", [Atom("net_kernel")])
    found = await complete_names(["stuck"], dataclasses.replace(rig.network, limits=Limits(setup_seconds=0.5)))
    assert found.nodes == [f"stuck@{HERE}"] and "is it frozen?" in str(found.failures[found.nodes[0]])


@rigged
async def test_erl_dist_port_is_tried_before_epmd(rig, monkeypatch):
    port = free_port()
    fixed = (await rig.sandbox.start_beam("fixed", args=["-erl_epmd_port", str(port)])).name
    listed = (await rig.sandbox.start_beam("listed")).name
    monkeypatch.setenv("ERL_DIST_PORT", str(port))
    no_epmd, with_epmd = Network(epmd_port=free_port()), Network(epmd_port=rig.network.epmd_port)
    assert (await local_nodes(no_epmd)).nodes == (await complete_names(["fixed"], no_epmd)).nodes == [fixed]
    assert (await dial(rig, fixed, no_epmd))[0].is_open
    assert (await dial(rig, listed, with_epmd))[0].is_open
    error = await failure(dial(rig, listed, no_epmd))
    assert f"by ERL_DIST_PORT: {listed} calls itself {fixed}" in str(error) and "no EPMD answers" in str(error)
    monkeypatch.setenv("ERL_DIST_PORT", "many")
    with pytest.raises(ConfigError, match="ERL_DIST_PORT is 'many'"):
        Network()


@rigged
async def test_a_node_listens_on_the_dist_port_if_that_is_free(rig):
    port = free_port()
    assert port_of(await rig.node("first", dist_port=port)) == port
    assert port_of(await rig.node("second", dist_port=port)) != port


@rigged
async def test_a_watcher_can_have_a_listed_name_but_displaces_no_one(rig):
    beam, member = (await rig.sandbox.start_beam("beam")).name, await rig.node("member")
    await member.rpc(beam, "net_kernel", "allow", [[Atom("oncall@ops"), member.name]])
    with pytest.raises(ConnectError, match=r"does not allow a node with no name of its own.*net_kernel:allow"):
        await dial(rig, beam, rig.network)
    named = dataclasses.replace(rig.network, own_name="oncall@ops")
    assert (await complete_names(["beam"], named)).nodes == [beam]
    for _ in range(2):
        assert (await check(beam, rig.cookie, network=named)).deadlocks == []

    mailbox = member.mailbox()
    mailbox.monitor(("init", beam))
    taken = dataclasses.replace(rig.network, own_name=member.name)
    assert (await complete_names(["beam"], taken)).nodes == [beam]
    with pytest.raises(ConnectError, match=f"already connected to a node named {member.name}"):
        await dial(rig, beam, taken)
    assert await member.ping(beam) and not mailbox.queue


@rigged
async def test_a_node_that_gives_no_names_is_dialled_again_under_one(rig):
    me, names = handshake.Identity(Atom("c@127.0.0.1"), 7, flags.OFFER & ~flags.SPAWN), []

    async def ignore_name_me(peer):
        hello = await peer.read()
        names.append(hello[15:].decode())
        if "@" in names[-1]:
            steps = handshake.accept(me, rig.cookie, 1, lambda _: b"ok", None)
            next(steps)
            peer.write(steps.send(hello))
            await peer.follow(steps)
        else:
            peer.write(b"sok")
        await peer.dropped()

    network = dataclasses.replace(rig.network, peer_ports={me.name: await rig.server(ignore_name_me)})
    connection, name = await dial(rig, me.name, network)
    assert connection.is_foreign and names == ["localhost", name]


@rigged
async def test_a_wrong_cookie_is_traced_to_its_source(rig, monkeypatch, tmp_path):
    node = await rig.node()
    (tmp_path / ".erlang.cookie").write_text("hush")
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.delenv("RELEASE_COOKIE", raising=False)
    monkeypatch.delenv("DDBRIDGE_COOKIE", raising=False)
    cookies = {f"the file {tmp_path}/.erlang.cookie": find_cookie(), "--cookie": find_cookie("hush")}
    monkeypatch.setenv("DDBRIDGE_COOKIE", "hush")
    cookies["the variable DDBRIDGE_COOKIE"] = find_cookie(find_cookie())
    for source, cookie in cookies.items():
        text = str(await failure(dial(rig, node.name, rig.network, cookie)))
        assert f"the cookie is probably wrong. Ours came from {source}" in text and "hush" not in text
        assert all(place in text for place in ("releases/COOKIE", "vm.args", "RabbitMQ", "ejabberd"))
