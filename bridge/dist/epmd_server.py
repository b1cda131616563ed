"""Keeps this node findable: registered with the host's EPMD, or serving as that EPMD if there is none."""

from __future__ import annotations

import asyncio
import contextlib
import ipaddress
import logging
import secrets

from bridge.dist import epmd
from bridge.model.errors import BridgeError, ConfigError, ProtocolError

log = logging.getLogger("bridge.dist")

_OK, _FAILED = b"\0", b"\1"
_REQUEST_SECONDS = 5.0  # A request is one packet, so a client that takes longer is idle or gone.
_MAX_REQUEST = 1024  # The longest request is a registration, with a name of up to 255 bytes.
_MAX_CLIENTS = 512  # Anyone who can reach the port is a client; none has shown a cookie.
_RETRY_SECONDS = 0.25  # Peers cannot find us while we are not registered, so we try again soon.


class PortMapper:
    """The part of EPMD that nodes use: register, look up and list."""

    def __init__(self, port: int) -> None:
        self.port = port
        self._nodes: dict[bytes, bytes] = {}
        self._clients: dict[asyncio.StreamWriter, asyncio.Task[None]] = {}
        self._server: asyncio.Server | None = None

    async def start(self, hosts: list[str]) -> None:
        self._server = await asyncio.start_server(self._accept, hosts, self.port, limit=_MAX_REQUEST)
        self.port = self._server.sockets[0].getsockname()[1]

    async def close(self) -> None:
        if self._server:
            self._server.close()
        for writer in self._clients:
            writer.close()
        await asyncio.gather(*self._clients.values())

    def _accept(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        if len(self._clients) >= _MAX_CLIENTS:
            writer.close()
        else:
            self._clients[writer] = asyncio.create_task(self._serve(reader, writer))

    async def _serve(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        try:
            async with asyncio.timeout(_REQUEST_SECONDS):
                size = int.from_bytes(await reader.readexactly(2))
                request = await reader.readexactly(size) if size <= _MAX_REQUEST else b""
            kind, body = request[:1], request[1:]
            if kind == epmd.LOOK_UP:
                writer.write(epmd.FOUND + (_OK + self._nodes[body] if body in self._nodes else _FAILED))
            elif kind == epmd.NAMES:
                lines = (b"name %b at port %d\n" % (name, int.from_bytes(at[:2])) for name, at in self._nodes.items())
                writer.write(self.port.to_bytes(4) + b"".join(lines))
            elif kind == epmd.REGISTER and _is_local(writer):
                await self._hold(body, reader, writer)
        except (OSError, asyncio.IncompleteReadError):
            pass
        finally:
            del self._clients[writer]
            writer.close()

    async def _hold(self, entry: bytes, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        """Lists a node until it closes its connection."""
        name = entry[10 : 10 + int.from_bytes(entry[8:10])]
        if not name or name in self._nodes:
            writer.write(epmd.REGISTERED + _FAILED + bytes(4))
            return
        self._nodes[name] = entry
        try:
            writer.write(epmd.REGISTERED + _OK + new_creation().to_bytes(4))
            await reader.read(1)
        finally:
            del self._nodes[name]


def new_creation() -> int:
    """A number that tells this run of a node from others of its name. OTP reserves 0 to 3."""
    return 4 + secrets.randbelow(2**32 - 4)


def _is_local(writer: asyncio.StreamWriter) -> bool:
    peer, own = writer.get_extra_info("peername"), writer.get_extra_info("sockname")
    return bool(peer) and (peer[0] == own[0] or ipaddress.ip_address(peer[0]).is_loopback)


class Registration:
    """Holds a name in EPMD, and takes it again when that EPMD goes away."""

    def __init__(self, alive: str, address: str, port: int, epmd_port: int) -> None:
        self._entry = (epmd_port, alive, port)
        self._address = address
        self._loopback = "::1" if ":" in address else "127.0.0.1"
        self._mapper = PortMapper(epmd_port)
        self._task: asyncio.Task[None] | None = None

    async def start(self) -> None:
        try:
            self._reader, self._writer = await self._register()
        except (OSError, ProtocolError) as error:
            why = epmd.describe_os_error(error) if isinstance(error, OSError) else error
            raise ConfigError(f"cannot register with EPMD on port {self._entry[0]}: {why}") from None
        self._task = asyncio.create_task(self._keep())

    async def close(self) -> None:
        if self._task:
            self._task.cancel()
            await asyncio.wait([self._task])
            self._writer.close()
        await self._mapper.close()

    async def _register(self) -> tuple[asyncio.StreamReader, asyncio.StreamWriter]:
        async with asyncio.timeout(_REQUEST_SECONDS):
            try:
                return await epmd.register(self._loopback, *self._entry)
            except ConnectionRefusedError:
                everywhere = ipaddress.ip_address(self._address).is_unspecified
                with contextlib.suppress(OSError):  # Another node got there first, and will do.
                    await self._mapper.start([self._address] if everywhere else [*{self._address, self._loopback}])
                return await epmd.register(self._loopback, *self._entry)

    async def _keep(self) -> None:
        while True:
            with contextlib.suppress(OSError):
                while await self._reader.read(64):
                    pass
            self._writer.close()
            await asyncio.sleep(_RETRY_SECONDS)
            try:
                self._reader, self._writer = await self._register()
            except (OSError, BridgeError) as error:
                log.debug("cannot register with EPMD again: %s", error)
