"""Finding nodes: with the real EPMD, with none, and with something else on its port."""

import asyncio
import dataclasses
import socket
import subprocess

import pytest

from bridge import ConfigError, ConnectError, Network
from bridge.beam.toolchain import find_tool
from bridge.dist import epmd
from tests.support.rig import failure, free_port, port_of, rigged, until


async def registered(node, epmd_port):
    while True:
        try:
            return await epmd.look_up(node.name, epmd_port, 5)
        except ConnectError:
            await asyncio.sleep(0.02)


async def real_epmd(rig, port):
    process = subprocess.Popen([find_tool("epmd"), "-address", "127.0.0.1", "-port", str(port)])
    rig.exits.callback(process.wait)
    rig.exits.callback(process.kill)

    def listens():
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", port)) == 0

    await until(listens)
    return process


async def beam_on(rig, epmd_port):
    rig.sandbox.network = dataclasses.replace(rig.network, epmd_port=epmd_port)
    return (await rig.sandbox.start_beam("beam")).name


@rigged
async def test_the_real_epmd_holds_our_name_and_we_stand_in_when_it_dies(rig):
    port = free_port()
    daemon = await real_epmd(rig, port)
    node, beam = await rig.node(epmd_port=port), await beam_on(rig, port)
    other = await rig.node("other", epmd_port=port)
    assert await node.rpc(beam, "net_adm", "ping", [other.name]) == "pong"
    with pytest.raises(ConfigError, match="the node name py is in use"):
        await rig.node(epmd_port=port)
    with pytest.raises(ConnectError, match=r"has no node named ghost; it knows beam, other, py$"):
        await node.connect("ghost@127.0.0.1")
    daemon.kill()
    daemon.wait()
    assert await registered(node, port) == port_of(node)
    assert await registered(other, port) == port_of(other)


@rigged
async def test_without_epmd_a_node_serves_as_one_and_another_takes_over(rig):
    port = free_port()
    first, second, third = [await rig.node(name, epmd_port=port) for name in ("first", "second", "third")]
    beam = await beam_on(rig, port)
    assert await first.rpc(beam, "net_adm", "ping", [second.name]) == "pong"
    command = [find_tool("epmd"), "-port", str(port), "-names"]
    assert f"name first at port {port_of(first)}\n" in await asyncio.to_thread(
        subprocess.check_output, command, text=True
    )
    with pytest.raises(ConfigError, match="in use"):
        await rig.node("second", epmd_port=port)

    await first.close()
    assert await registered(third, port) == port_of(third)
    assert await registered(second, port) == port_of(second)
    assert await second.rpc(beam, "net_adm", "ping", [third.name]) == "pong"


@rigged
async def test_a_name_is_free_again_as_soon_as_its_node_has_closed(rig):
    for _ in range(5):
        node = await rig.node()
        assert await epmd.look_up(node.name, rig.network.epmd_port, 5) == port_of(node)
        await node.close()


@rigged
async def test_the_stand_in_hangs_up_on_nonsense_and_carries_on(rig):
    node = await rig.node()
    for request in (b"\0\0", b"\0\1k", b"\xff\xff", b"\0\3s" + b"py"):
        stranger = await rig.stranger(rig.network.epmd_port)
        stranger.writer.write(request)
        assert await stranger.dropped() == b""
    assert await epmd.look_up(node.name, rig.network.epmd_port, 5) == port_of(node)


@rigged
async def test_a_missing_silent_or_foreign_epmd_is_named(rig):
    async def web(peer):
        await peer.read()
        peer.writer.write(b"HTTP/1.1 400 Bad Request\r\n\r\n")

    foreign, silent = await rig.server(web), await rig.server(lambda peer: peer.dropped())
    for port, cause in ((free_port(), "connection refused"), (silent, "no answer in time"), (foreign, "is no EPMD")):
        error = await failure(epmd.look_up("a@127.0.0.1", port, 0.2 if port == silent else 5))
        assert isinstance(error, ConnectError) and cause in str(error) and "\n" not in str(error)
    with pytest.raises(ConfigError, match=f"cannot register with EPMD on port {foreign}"):
        await rig.node(epmd_port=foreign)


def test_the_port_comes_from_the_environment(monkeypatch):
    monkeypatch.setenv("ERL_EPMD_PORT", "5555")
    assert Network().epmd_port == 5555
    monkeypatch.setenv("ERL_EPMD_PORT", "many")
    with pytest.raises(ConfigError, match="ERL_EPMD_PORT is 'many'"):
        Network()
