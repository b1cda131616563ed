"""Asks a host's port mapper (EPMD) where a node listens, and registers our own."""

from __future__ import annotations

import asyncio
import contextlib
import functools
import os
import re
import socket
import struct

from bridge.dist.settings import split_name
from bridge.model.errors import ConnectError, InUse, ProtocolError

REGISTER, LOOK_UP, NAMES = b"x", b"z", b"n"  # These are the requests ALIVE2_REQ, PORT_PLEASE2_REQ and NAMES_REQ.
REGISTERED, FOUND = b"v", b"w"  # These open the answers ALIVE2_X_RESP and PORT2_RESP. A byte of 0 follows for success.
_OLD_REGISTERED = b"y"
_HIDDEN_NODE, _TCP, _VERSION = 72, 0, 6
LOOPBACKS = ("127.0.0.1", "::1")
_MAX_REPLY = 1 << 16  # It holds the list of some 2,000 nodes.
_LISTED = re.compile(r"name (\S+) at port ([0-9]{1,5})")


def registration(alive: str, port: int) -> bytes:
    name = alive.encode()
    return REGISTER + struct.pack(">HBBHHH", port, _HIDDEN_NODE, _TCP, _VERSION, _VERSION, len(name)) + name + b"\0\0"


def parse_port(reply: bytes) -> int | None:
    """The port in the answer to a look-up, or None if the name is not registered."""
    if len(reply) >= 2 and reply[:1] == FOUND and reply[1] != 0:
        return None
    if len(reply) < 4 or reply[:1] != FOUND:
        raise ProtocolError("the answer is not EPMD's")
    return int.from_bytes(reply[2:4])


def parse_names(reply: bytes) -> dict[str, int]:
    """The port of each node in EPMD's list, in the order of their names."""
    rows = filter(None, map(_LISTED.fullmatch, reply[4:].decode(errors="replace").splitlines()))
    return dict(sorted((row[1], int(row[2])) for row in rows if row[1].isprintable() and int(row[2]) < 65536))


def parse_registered(reply: bytes) -> bool:
    """Whether a registration was accepted, from the first two bytes of its answer."""
    if len(reply) < 2 or reply[:1] not in (REGISTERED, _OLD_REGISTERED):
        raise ProtocolError("the answer is not EPMD's")
    return reply[1] == 0


def describe_os_error(error: OSError) -> str:
    if isinstance(error, TimeoutError):
        return "no answer in time"
    if error.errno and not isinstance(error, socket.gaierror):
        return os.strerror(error.errno).lower()
    return str(error.strerror or error)


async def local_names(epmd_port: int, seconds: float) -> dict[str, int]:
    """The port of each node that this host's EPMD lists. It is empty if no EPMD answers."""
    try:
        async with asyncio.timeout(seconds):
            return parse_names(await _ask_locally(epmd_port, NAMES))
    except OSError:
        return {}


async def look_up(node: str, epmd_port: int, seconds: float, *, local: bool = False) -> int:
    """The port on which `node` listens. With `local`, this host's EPMD is asked, whatever host the name holds."""
    alive, host = split_name(node)
    ask = _ask_locally if local else functools.partial(_ask, host)
    host = "this host" if local else host
    try:
        async with asyncio.timeout(seconds):
            port = parse_port(await ask(epmd_port, LOOK_UP + alive.encode()))
            if port is not None:
                return port
            others = list(parse_names(await ask(epmd_port, NAMES)))
    except (socket.gaierror, UnicodeError):
        raise ConnectError(f"cannot reach {node}: the host name {host} does not resolve") from None
    except OSError as error:
        raise ConnectError(
            f"cannot reach {node}: no EPMD answers on {host} port {epmd_port} ({describe_os_error(error)}); "
            "is the node running there, and is ERL_EPMD_PORT right?"
        ) from None
    except ProtocolError:
        raise ConnectError(f"cannot reach {node}: what listens on {host} port {epmd_port} is no EPMD") from None
    known = f"it knows {', '.join(others[:10])}" if others else "it knows no nodes at all"
    raise ConnectError(f"cannot reach {node}: EPMD on {host} has no node named {alive}; {known}")


async def register(
    host: str, epmd_port: int, alive: str, port: int
) -> tuple[asyncio.StreamReader, asyncio.StreamWriter]:
    """Registers `alive`, for as long as the returned connection stays open."""
    reader, writer = await _send(host, epmd_port, registration(alive, port))
    try:
        try:
            reply = await reader.readexactly(2)
        except asyncio.IncompleteReadError:
            raise ConnectionResetError("it closed the connection") from None
        if not parse_registered(reply):
            raise InUse(f"the node name {alive} is in use on this host; choose another")
    except BaseException:
        writer.close()
        raise
    return reader, writer


async def _send(host: str, port: int, request: bytes) -> tuple[asyncio.StreamReader, asyncio.StreamWriter]:
    reader, writer = await asyncio.open_connection(host, port)
    writer.write(len(request).to_bytes(2) + request)
    return reader, writer


async def _ask_locally(port: int, request: bytes) -> bytes:
    ipv4, ipv6 = LOOPBACKS
    try:
        return await _ask(ipv4, port, request)
    except OSError:
        with contextlib.suppress(OSError):
            return await _ask(ipv6, port, request)
        raise


async def _ask(host: str, port: int, request: bytes) -> bytes:
    reader, writer = await _send(host, port, request)
    try:
        return await reader.readexactly(_MAX_REPLY)
    except asyncio.IncompleteReadError as ended:
        return ended.partial
    finally:
        writer.close()
