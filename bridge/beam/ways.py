"""Chooses the way to each node: a connection of our own if the node takes one, and else that of an inspected peer."""

from __future__ import annotations

import asyncio
import contextlib
import math
import time
from collections.abc import Callable, Iterable
from typing import NamedTuple

from bridge.beam.agent import AgentConnection
from bridge.beam.channel import Carrier, Channel, DirectChannel, ForeignNode, PassedOver, WrongCookie
from bridge.beam.peer_channel import PeerChannel
from bridge.dist.settings import Network
from bridge.model.errors import BridgeError, CallTimeout, ConnectError, Exit
from bridge.term import Atom

# A dial that has not ended after this long may have met a firewall or a stuck net_kernel. It goes on, but the peers
# are tried beside it. It is also how long a peer gets to come back, when we have lost a node together with that peer.
_HEAD_START_SECONDS = 1.0
_ASK_SECONDS = 5.0  # A peer gets this long to list its connections.
_POLL_SECONDS = 0.05  # While a dial lasts, we look this often for peers that have been attached meanwhile.
# A node logs each wrong cookie, and a foreign node may keep each name under which it was dialled. So both are dialled
# again only after a pause, which doubles from the first of these to the second.
_FIRST_PAUSE_SECONDS, _MAX_PAUSE_SECONDS = 2.0, 300.0


class _Refusal(NamedTuple):
    error: BridgeError
    pause: float
    until: float


class Ways:
    """Finds a channel to each node, and remembers what has failed.

    `inspected` gives the agents that we are subscribed to. Their nodes serve as peers; without it, none do.
    """

    def __init__(
        self, new_channel: Callable[[Atom], Channel], inspected: Callable[[], Iterable[AgentConnection]] | None
    ) -> None:
        self.prefer_dial: set[Atom] = set()  # For these nodes, peers are tried only once the dial has failed.
        self._new_channel = new_channel
        self._inspected = inspected or list
        self._uses_peers = inspected is not None
        self._asked: dict[Atom, set[AgentConnection]] = {}  # For each node out of reach, the peers that were tried.
        self._carried: set[Atom] = set()  # The nodes that were last reached through a peer.
        self._refusals: dict[Atom, _Refusal] = {}

    async def to(self, node: Atom) -> Channel:
        """A channel that is ready to be opened. Raises `BridgeError`."""
        if isinstance(refusal := self._recent_refusal(node), ForeignNode):
            raise refusal
        direct = self._new_channel(node)
        if not isinstance(direct, DirectChannel):
            return direct
        self._asked[node] = set()
        chosen: Carrier | None = None
        try:
            if self._uses_peers:
                chosen = await self._first_to_connect(direct)
            else:
                await self._dial(direct)
                chosen = direct
            self._refusals.pop(node, None)
            return chosen
        except ForeignNode as error:
            self._note_refusal(node, error)
            raise
        except ConnectError as error:
            if direct.is_helper:
                raise PassedOver(f"{node} looks like a remote shell or a tool, and is left out: {error}") from None
            raise
        finally:
            self._carried.discard(node)
            if isinstance(chosen, PeerChannel):
                self._carried.add(node)
            if chosen or direct.is_connected:
                del self._asked[node]
            if chosen is not direct:
                await direct.close()

    async def has_new_way(self, node: Atom) -> bool:
        """Whether a peer that was attached after `node` was found out of reach is connected to it."""
        return node in self._asked and bool(await self._new_peers_of(node))

    def forget(self, node: Atom) -> None:
        self._asked.pop(node, None)
        self._refusals.pop(node, None)

    async def _dial(self, direct: DirectChannel) -> None:
        if error := self._recent_refusal(direct.node):
            raise error
        try:
            await direct.connect()
        except WrongCookie as error:
            self._note_refusal(direct.node, error)
            raise

    def _recent_refusal(self, node: Atom) -> BridgeError | None:
        last = self._refusals.get(node)
        return last.error.with_traceback(None) if last and time.monotonic() < last.until else None

    def _note_refusal(self, node: Atom, error: BridgeError) -> None:
        last = self._refusals.get(node)
        pause = min(2 * last.pause, _MAX_PAUSE_SECONDS) if last else _FIRST_PAUSE_SECONDS
        self._refusals[node] = _Refusal(error, pause, time.monotonic() + pause)

    async def _first_to_connect(self, direct: DirectChannel) -> Carrier:
        node, began = direct.node, time.monotonic()
        dial = asyncio.create_task(self._dial(direct))
        tasks: list[asyncio.Task[PeerChannel | None] | asyncio.Task[None]] = [dial]
        try:
            await asyncio.wait([dial], timeout=None if node in self.prefer_dial else _HEAD_START_SECONDS)
            if not direct.is_connected:
                tasks.append(search := asyncio.create_task(self._search(node, dial)))
                await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
                if (search.done() or not direct.is_connected) and (found := await search):
                    return found
            try:
                await dial
            except ConnectError as error:
                raise (
                    error if any(self._inspected()) else with_advice(error, began, direct.router.mesh.network)
                ) from None
            return direct
        finally:
            for task in tasks:
                task.cancel()
            await asyncio.gather(*tasks, return_exceptions=True)

    async def _search(self, node: Atom, dial: asyncio.Task[None]) -> PeerChannel | None:
        """Tries the peers that there are, and those that are attached while `dial` lasts."""
        until = time.monotonic() + _HEAD_START_SECONDS if node in self._carried else -math.inf
        while True:
            is_final_try = dial.done() and time.monotonic() >= until
            for peer in await self._new_peers_of(node):
                channel = PeerChannel(node, peer, _why_not_dialled(node, dial))
                try:
                    await channel.connect()
                    return channel
                except BaseException as error:
                    await channel.close()
                    if isinstance(error, CallTimeout):
                        return None  # The node is frozen, and each further peer would cost the same wait.
                    if not isinstance(error, Exit):
                        raise
            if is_final_try:
                return None
            if dial.done():
                await asyncio.sleep(_POLL_SECONDS)
            else:
                await asyncio.wait([dial], timeout=_POLL_SECONDS)

    async def _new_peers_of(self, node: Atom) -> list[AgentConnection]:
        """Those not yet asked that are connected to `node`. Only the nearest are asked, if one of them is."""
        asked = self._asked.setdefault(node, set())
        by_hops: dict[int, list[AgentConnection]] = {}
        for peer in self._inspected():
            can_carry = peer.runtime == "beam" and peer.node != node and not peer.channel.failure
            if can_carry and isinstance(peer.channel, Carrier) and peer not in asked:
                by_hops.setdefault(peer.channel.hops, []).append(peer)
        for _, peers in sorted(by_hops.items()):
            asked.update(peers)
            answers = await asyncio.gather(*(_is_connected(peer, node) for peer in peers))
            if found := [peer for peer, is_connected in zip(peers, answers, strict=True) if is_connected]:
                return found
        return []


def with_advice(error: ConnectError, began: float, network: Network) -> ConnectError:
    """Says what else to try, if the dial that `began` then has met with silence and not with a refusal."""
    if time.monotonic() - began < network.limits.setup_seconds:
        return error
    return ConnectError(f"{error} (if another node is connected to it, name that one too)")


async def _is_connected(peer: AgentConnection, node: Atom) -> bool:
    """The peer is asked, since its polls leave out hidden nodes such as Python's."""
    with contextlib.suppress(Exit):
        return node in await peer.channel.rpc(("erlang", "nodes", [Atom("connected")]), _ASK_SECONDS)
    return False


def _why_not_dialled(node: Atom, dial: asyncio.Task[None]) -> str:
    if dial.done() and isinstance(error := dial.exception(), BridgeError):
        return error.briefly if isinstance(error, WrongCookie) else str(error)
    return f"{node} took no connection within {_HEAD_START_SECONDS:g} s; a firewall or a stuck net_kernel does that"
