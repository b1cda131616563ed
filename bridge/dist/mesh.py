"""A node's connections: it listens, dials on demand, and keeps one connection to each peer."""

from __future__ import annotations

import asyncio
import contextlib
import errno
import itertools
import logging
import secrets
import socket
import ssl
from collections import Counter
from collections.abc import Callable, Coroutine
from typing import Any

from bridge.dist import epmd, handshake
from bridge.dist.batch import Batch
from bridge.dist.connection import Connection
from bridge.dist.dialling import dial_error, ports_of
from bridge.dist.epmd_server import Registration, new_creation
from bridge.dist.handshake import Identity
from bridge.dist.listener import Listener
from bridge.dist.settings import Network, node_name, split_name
from bridge.dist.wire import READ_SIZE, Wire
from bridge.model.errors import BridgeError, ConfigError, ConnectError, InUse, ProtocolError
from bridge.term import Atom

log = logging.getLogger("bridge.dist")

LINGER_SECONDS = 2.0  # A closing node gives its last frames this long to get out.

# These waits happen within one dial, so together they must stay below `Limits.setup_seconds`.
_NAME_IN_USE_SECONDS = 0.5  # A peer gets this long to notice that our last connection has closed.
_CROSSING_SHARE = 0.5  # A handshake that the peer began first gets this share of the time to finish.
_CROSSING_POLL_SECONDS = 0.01  # We look this often whether it has.


class Mesh:
    """All connections of one node. `on_frame` gets each frame that arrives, and `on_close` each connection that ends.

    `name` is a node name, or a bare host for a watcher or a client, which only dials and has a single peer.
    Such a node takes `network.own_name` if that is set, and else the name that its peer gives it. If the
    peer gives none, it makes one up. So `me` is final only once the connection is open.
    """

    def __init__(
        self,
        name: Atom,
        cookie: str,
        network: Network,
        on_frame: Callable[[Connection, bytes], None],
        on_close: Callable[[Connection], None],
    ) -> None:
        self._dials_only = "@" not in name
        if self._dials_only and network.own_name:
            name = node_name(network.own_name)
        self.me = Identity(name, new_creation() if "@" in name else 0)
        self.network = network
        self.batch = Batch()
        self.connections: dict[str, Connection] = {}
        self.on_open: list[Callable[[Connection], None]] = []
        self.port: int | None = None
        self._cookie = cookie
        self._on_frame = on_frame
        self._on_close = on_close
        self._scratch = memoryview(bytearray(READ_SIZE))
        self._client_tls = network.tls.context(server=False) if network.tls else None
        self._server_tls = network.tls.context(server=True) if network.tls else None
        self._tasks: set[asyncio.Task[None]] = set()
        self._dialling: set[str] = set()  # We have sent our name to these peers.
        self._accepting: Counter[str] = Counter()  # This counts the unfinished handshakes that claim each name.
        self._listener: Listener | None = None
        self._registration: Registration | None = None
        self._closed = False

    async def listen(self) -> None:
        alive, host = split_name(self.me.name)
        host = self.network.listen or host
        try:
            sock = await self._bind(host)
        except (OSError, ValueError) as error:
            why = epmd.describe_os_error(error) if isinstance(error, OSError) else error
            kind = InUse if isinstance(error, OSError) and error.errno == errno.EADDRINUSE else ConfigError
            raise kind(f"{self.me.name} cannot listen on {host} port {self.network.port}: {why}") from None
        listener = self._listener = Listener(sock, self.network.limits.handshakes, self._accept)
        self.port = listener.port
        if self.network.epmd:
            self._registration = Registration(alive, listener.address, listener.port, self.network.epmd_port)
            await self._registration.start()

    async def _bind(self, host: str) -> socket.socket:
        if self.network.dist_port and not self.network.port:
            # A program that a release has started inherits ERL_DIST_PORT, and then the release holds that port.
            with contextlib.suppress(OSError):
                return await Listener.bind(host, self.network.dist_port)
        return await Listener.bind(host, self.network.port)

    async def close(self) -> None:
        self._closed = True
        listener, self._listener = self._listener, None
        greetings = listener.stop() if listener else []
        wires = [connection.wire for connection in self.connections.values() if connection.wire]
        for connection in list(self.connections.values()):
            connection.fail(ConnectError(f"{self.me.name} has stopped"), gently=True)
        for task in self._tasks:
            task.cancel()
        await asyncio.gather(*self._tasks, *greetings, return_exceptions=True)
        if self._registration:
            await self._registration.close()
        await asyncio.gather(*(wire.linger(LINGER_SECONDS) for wire in wires))
        await asyncio.sleep(0)  # Transports close their sockets on the next turn.

    def to(self, node: str) -> Connection:
        """The connection to `node`, which is dialled now if there is none."""
        connection = self.connections.get(node)
        if connection is None:
            connection = self._add(Atom(node))
            if self._closed:
                self.batch.loop.call_soon(connection.fail, ConnectError(f"{self.me.name} has stopped"))
            elif node == self.me.name:
                connection.open()
            else:
                self._spawn(self._dial(connection))
        return connection

    def peers(self) -> list[Connection]:
        """The open connections to other nodes."""
        return [each for each in self.connections.values() if each.is_open and each.peer != self.me.name]

    def _add(self, node: Atom) -> Connection:
        def closed(connection: Connection) -> None:
            del self.connections[node]
            self._on_close(connection)

        self.connections[node] = Connection(node, self.batch, self.network.limits, self._on_frame, closed)
        return self.connections[node]

    def _spawn(self, work: Coroutine[Any, Any, None]) -> None:
        task = self.batch.loop.create_task(work)
        self._tasks.add(task)
        task.add_done_callback(self._tasks.discard)

    def _establish(self, wire: Wire, peer: Identity) -> None:
        old = self.connections.get(peer.name)
        if old and old.is_open:
            old.close("it connected again")
        connection = self.connections.get(peer.name) or self._add(peer.name)
        connection.open(wire, peer)
        for listener in self.on_open:
            listener(connection)

    # Dialling

    async def _dial(self, connection: Connection) -> None:
        """Tries each port on which the peer may be. If none works, the connection fails with the causes."""
        problems: list[BridgeError] = []
        try:
            async with contextlib.aclosing(ports_of(connection.peer, self.network)) as ports:
                async for port in ports:
                    try:
                        return await self._dial_port(connection, port)
                    except (BridgeError, OSError, EOFError, UnicodeError) as error:
                        problems.append(dial_error(error, connection.peer, port, self.network))
        except BridgeError as error:
            problems.append(error)
        if not connection.is_open:
            connection.fail(problems[0] if len(problems) == 1 else _both(*problems))

    async def _dial_port(self, connection: Connection, port: int) -> None:
        crossed = None
        try:
            async with asyncio.timeout(self.network.limits.setup_seconds):
                try:
                    await self._initiate(connection, port)
                except handshake.NeedsName:
                    self.me = Identity(Atom(f"ddbridge_{secrets.token_hex(6)}@{self.me.name}"), new_creation())
                    await self._initiate(connection, port)
                except handshake.Crossed as error:
                    crossed = error
                    if self._dials_only:  # No peer dials a watcher, so there is no other attempt to wait for.
                        await asyncio.sleep(_NAME_IN_USE_SECONDS)
                        await self._initiate(connection, port)
                    else:
                        await connection.drain()
        except TimeoutError as error:
            raise crossed or error from None

    async def _initiate(self, connection: Connection, port: int) -> None:
        node, host = connection.peer, split_name(connection.peer)[1]

        def may_replace() -> bool:
            # A watcher that was given the name of a real node must not cut that node off.
            return not self._dials_only and not connection.is_open and not self._accepting[node]

        _, wire = await self.batch.loop.create_connection(
            lambda: Wire(self._scratch),
            self.network.local_peers.get(node, host),
            port,
            ssl=self._client_tls,
            server_hostname=host if self._client_tls else None,
        )
        try:
            # Our name must go out in the same step as this check, or both sides' attempts could succeed.
            # The wait is bounded, since any stranger can claim to be that node.
            patience = self.batch.loop.time() + self.network.limits.setup_seconds * _CROSSING_SHARE
            while self._accepting[node] and self.batch.loop.time() < patience:
                await asyncio.sleep(_CROSSING_POLL_SECONDS)
            if connection.is_open or connection.error:
                wire.abort()
                return
            self._dialling.add(node)
            steps = handshake.initiate(self.me, node, self._cookie, secrets.randbits(32), may_replace)
            self.me, peer = await wire.shake_hands(steps, tls=bool(self._client_tls))
        except BaseException:
            wire.abort()
            raise
        finally:
            self._dialling.discard(node)
        self._establish(wire, peer)

    # Accepting

    async def _accept(self, sock: socket.socket) -> None:
        wire = Wire(self._scratch)
        claimed: list[str] = []

        def status_for(peer: Atom) -> bytes:
            status = self._status_for(peer)
            if status not in (b"nok", b"not_allowed"):
                claimed.append(peer)
                self._accepting[peer] += 1
            return status

        def make_up(host: str) -> Identity:
            # Our creation keeps these names apart from those that other Python nodes give.
            names = (Atom(f"guest_{n}_{self.me.creation:x}@{host}") for n in itertools.count())
            claimed.append(next(name for name in names if name not in self.connections and not self._accepting[name]))
            self._accepting[claimed[0]] += 1
            return Identity(Atom(claimed[0]), new_creation())

        try:
            async with asyncio.timeout(self.network.limits.setup_seconds):
                await self.batch.loop.connect_accepted_socket(lambda: wire, sock, ssl=self._server_tls)
                steps = handshake.accept(self.me, self._cookie, secrets.randbits(32), status_for, make_up)
                _, peer = await wire.shake_hands(steps, tls=bool(self._server_tls))
            self._establish(wire, peer)
        except (BridgeError, OSError, EOFError) as error:
            level = logging.WARNING if isinstance(error, ProtocolError | ssl.SSLError) else logging.DEBUG
            log.log(level, "refused a connection: %s", error)
            wire.abort()
        except asyncio.CancelledError:
            wire.abort()
            raise
        finally:
            self._accepting -= Counter(claimed)

    def _status_for(self, peer: Atom) -> bytes:
        """Our answer to a peer that dials. Of two crossed attempts, that of the greater name is kept."""
        if peer == self.me.name:
            return b"not_allowed"
        if peer in self.connections and self.connections[peer].is_open:
            return b"alive"
        if peer in self._dialling:
            return b"ok_simultaneous" if peer > self.me.name else b"nok"
        return b"ok"


def _both(on_dist_port: BridgeError, by_epmd: BridgeError) -> ConnectError:
    """One error for a node that was found neither on the cluster's fixed port nor through EPMD."""
    if str(on_dist_port) == str(by_epmd):
        return ConnectError(str(by_epmd))
    return ConnectError(f"by ERL_DIST_PORT: {on_dist_port}. By EPMD: {by_epmd}")
