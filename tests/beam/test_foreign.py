"""A node that is neither a BEAM node nor ours is noted, is sent nothing, and matters only if a wait leads there."""

import asyncio
import contextlib
import struct

import pytest

from bridge import Atom, BridgeError, Watcher, check
from bridge.beam.channel import DirectChannel, ForeignNode
from bridge.beam.ways import Ways
from bridge.dist import epmd, flags, handshake
from tests.support.rig import rigged, until

NAME = Atom("pyrlang@127.0.0.1")
# Pyrlang and C nodes take no spawn requests, and give no name to whoever dials them without one.
FOREIGN = handshake.Identity(NAME, 7, flags.OFFER & ~flags.SPAWN & ~flags.ALIAS | flags.PUBLISHED)
listens_or_not = pytest.mark.parametrize("listens", [True, False], ids=["listening", "dialling only"])


class Foreign:
    """A visible node that shakes hands and then answers nothing. `frames` has all that it was sent."""

    def __init__(self, rig):
        self.rig, self.frames, self.dials = rig, [], 0

    async def join(self, shop, listens):
        network = self.rig.network
        if listens:
            _, writer = await epmd.register(
                "127.0.0.1", network.epmd_port, "pyrlang", await self.rig.server(self.serve)
            )
            self.rig.exits.callback(writer.close)
        peer = await self.rig.stranger(await epmd.look_up(shop, network.epmd_port, 5))
        await peer.follow(handshake.initiate(FOREIGN, shop, self.rig.cookie, 1, lambda: True))
        self.rig.exits.callback(asyncio.create_task(self.read(peer)).cancel)

    async def serve(self, peer):
        self.dials += 1
        await peer.read()
        peer.write(b"sok")
        peer.write(b"N" + struct.pack(">QIIH", FOREIGN.flags, 1, 7, len(NAME)) + NAME.encode())
        peer.write(b"a" + handshake.digest(self.rig.cookie, int.from_bytes((await peer.read())[1:5])))
        await self.read(peer)

    async def read(self, peer):
        with contextlib.suppress(OSError, EOFError):
            while True:
                self.frames.append(await peer.read(4))

    @property
    def from_ddbridge(self):
        """OTP's own greetings of a visible node go to `global` and `rex`. All else is our doing."""
        return [frame for frame in self.frames if frame and b"global" not in frame and b"features_request" not in frame]


async def cluster_with(rig, listens):
    shop, driver, foreign = (await rig.sandbox.start_beam("shop")).name, await rig.node(), Foreign(rig)
    await foreign.join(shop, listens)
    while NAME not in await driver.rpc(shop, "erlang", "nodes", []):
        await asyncio.sleep(0.01)
    return shop, driver, foreign


@listens_or_not
@rigged
async def test_a_healthy_cluster_with_a_foreign_node_is_clear(rig, listens):
    shop, _, foreign = await cluster_with(rig, listens)
    for names in ([shop], [shop, NAME], []):
        result = await check(names, rig.cookie, network=rig.network)
        (note,) = result.events
        assert (result.verdict, result.complete, note.event, note.node) == ("clear", True, "note", NAME)
        assert "neither a BEAM node nor" in note.text
    events, watcher = [], Watcher([shop, NAME], rig.cookie, network=rig.network)
    watcher.subscribe(events.append)
    async with watcher:
        await until(lambda: len(events) > 1)
    assert [event.event for event in events] == ["attached", "note"]
    assert foreign.from_ddbridge == []


@listens_or_not
@rigged
async def test_a_wait_that_leads_to_a_foreign_node_makes_the_verdict_unknown(rig, listens):
    shop, driver, _ = await cluster_with(rig, listens)
    call = [(Atom("pricing"), NAME), 7, Atom("infinity")]
    await driver.rpc(shop, "erlang", "spawn", [Atom("gen_server"), Atom("call"), call])
    result = await check(shop, rig.cookie, network=rig.network)
    (event,) = result.events
    assert (result.verdict, event.event, event.node, len(event.blocked)) == ("unknown", "uninspected", NAME, 1)
    assert "neither a BEAM node nor" in result.reason


@rigged
async def test_a_foreign_node_is_not_dialled_again_at_once(rig):
    _, _, foreign = await cluster_with(rig, listens=True)
    ways = Ways(lambda node: DirectChannel(node, rig.cookie, rig.network), list)
    for _ in range(20):
        with pytest.raises(ForeignNode):
            await ways.to(NAME)
    assert 0 < foreign.dials <= 6


@rigged
async def test_a_foreign_node_alone_cannot_be_checked_or_watched(rig):
    await cluster_with(rig, listens=True)
    with pytest.raises(BridgeError, match="neither a BEAM node nor"):
        await check(NAME, rig.cookie, network=rig.network)
    with pytest.raises(BridgeError, match="neither a BEAM node nor"):
        await Watcher(NAME, rig.cookie, network=rig.network).__aenter__()
