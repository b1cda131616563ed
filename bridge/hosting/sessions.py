"""The connections of a blocking `Client`: one for each node, each under the name that this node gives us.

A node reuses the names that it gives. So the workers of a web server never claim the same name, and however
many clients come and go, they do not fill the node's atom table. Such a name is good for one connection only.
Each session therefore has a router of its own, and is replaced when its connection has ended.
"""

from __future__ import annotations

import asyncio
import contextlib
from collections.abc import Iterable, Sequence

from bridge.dist.calls import DEFAULT_TIMEOUT, TIMEOUT, Kernel, Request, Rpc, call_error, rpc_error
from bridge.dist.process import NOPROC, Address, locate
from bridge.dist.router import Router
from bridge.dist.settings import Network, split_name
from bridge.hosting.registries import address_term, registry_name
from bridge.model.errors import BridgeError, ConfigError, ConnectError, Exit
from bridge.term import Atom, Pid, Term, TermError
from bridge.term.dialect import Dialect

_NO_NODE = Atom("")
_NODEDOWN = Atom("nodedown")


class _Session:
    """One connection, which is dialled at once."""

    def __init__(self, node: Atom, cookie: str, network: Network, dialect: Dialect) -> None:
        # A node logs an error when it sends to a name of the other kind, long or short, as a late reply would.
        long_names = "." in split_name(node)[1]
        self.router = Router(Atom("127.0.0.1" if long_names else "localhost"), cookie, network, dialect)
        self.connection = self.router.mesh.to(node)
        self._kernel: Kernel | None = None

    async def process(self) -> Kernel:
        """The process in whose name we call. Raises `BridgeError` if the connection has failed."""
        await self.connection.drain()
        if not self._kernel:
            self.router.settle()
            self._kernel = Kernel(self.router)
        return self._kernel


class Sessions:
    """`known_nodes` are asked about a name that comes without a node. Each node that we reach is added to them."""

    def __init__(self, cookie: str, network: Network, dialect: Dialect, known_nodes: Iterable[Atom] = ()) -> None:
        self.known_nodes = list(dict.fromkeys(known_nodes))
        self._settings = cookie, network, dialect
        self._sessions: dict[Atom, _Session] = {}
        self._closed = False

    async def connect(self, node: Atom) -> Kernel:
        """The process that talks to `node`, which is dialled if need be."""
        if self._closed:
            raise ConnectError("this Client is closed")
        session = self._sessions.get(node)
        if session is None or session.connection.error:
            session = self._sessions[node] = _Session(node, *self._settings)
        process = await session.process()
        if node not in self.known_nodes:
            self.known_nodes.append(node)
        return process

    async def close(self) -> None:
        self._closed = True
        await asyncio.gather(*(session.router.mesh.close() for session in self._sessions.values()))

    async def call(self, address: Address, request: Term, timeout: float | None) -> Term:
        """Makes a call. `timeout` also covers dialling, and looking the name up."""
        shown = address_term(address, _NO_NODE)
        try:
            async with asyncio.timeout(timeout):
                found = await self._find(address, None)
                if found is None:
                    raise call_error(NOPROC, shown, request, timeout)
                process = await self._reach(found[0])
                return await Request(process, _address(*found), request, timeout, shown).outcome()
        except _Unreachable as error:
            raise call_error((_NODEDOWN, error.node), shown, request, timeout) from error.__cause__
        except TimeoutError:
            raise call_error(TIMEOUT, shown, request, timeout) from None

    async def send(self, address: Address, message: Term, envelope: Atom | None = None) -> None:
        """Sends `message`, or `{envelope, message}`."""
        with contextlib.suppress(_Unreachable, ConnectError, Exit):
            if found := await self._find(address, DEFAULT_TIMEOUT):
                process = await self._reach(found[0])
                try:
                    connection = process.post_at(*found, (envelope, message) if envelope else message)
                except TermError:
                    process.check_sendable(message)  # Its error gives the place within the message.
                    raise
                await connection.drain()

    async def rpc(self, node: Atom, mfa: tuple[str, str, Sequence[Term]], timeout: float | None) -> Term:
        try:
            async with asyncio.timeout(timeout):
                return await Rpc(await self._reach(node), node, mfa, None).outcome()
        except _Unreachable as error:
            raise rpc_error((_NODEDOWN, node), node, mfa) from error.__cause__
        except TimeoutError:
            raise rpc_error(TIMEOUT, node, mfa) from None

    async def _reach(self, node: Atom) -> Kernel:
        try:
            return await self.connect(node)
        except ConfigError:
            raise
        except BridgeError as error:
            raise _Unreachable(node) from error

    async def _find(self, address: Address, timeout: float | None) -> tuple[Atom, Pid | Atom] | None:
        """The node of an address and the pid or name on it, or None if a registry does not have the name."""
        name = registry_name(address)
        if name is None:
            if isinstance(address, str):
                raise ConfigError(
                    f"a Client has no processes of its own; write the address as ({address[:80]!r}, node)"
                )
            return locate(address, _NO_NODE)
        if name.node:
            pid = await name.look_up(await self._reach(name.node), name.node, timeout)
            return (pid.node, pid) if pid else None
        if not self.known_nodes:
            raise ConfigError("no node is known that could look this name up; give (name, node), or call connect first")
        for node in list(self.known_nodes):  # Each gets a limited time, so that a frozen one cannot hide the others.
            with contextlib.suppress(_Unreachable, Exit):
                if pid := await name.look_up(await self._reach(node), node, DEFAULT_TIMEOUT):
                    return pid.node, pid
        return None


class _Unreachable(Exception):
    """A node could not be dialled. The cause says why."""

    def __init__(self, node: Atom) -> None:
        self.node = node


def _address(node: Atom, target: Pid | Atom) -> Address:
    return target if isinstance(target, Pid) else (target, node)
