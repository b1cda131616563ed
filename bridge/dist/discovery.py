"""Finds the nodes of this host, and their full names.

EPMD knows only the part of a name before the `@`. A node reveals its full name early in the
handshake, before any cookie is needed, so we begin a handshake and hang up at that point.
"""

from __future__ import annotations

import asyncio
import dataclasses
import errno
import secrets
import socket
import sys
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import NamedTuple

from bridge.dist import epmd, handshake
from bridge.dist.dialling import dial_error
from bridge.dist.epmd_server import new_creation
from bridge.dist.settings import Network, is_node_name, node_name, split_name
from bridge.dist.wire import Wire
from bridge.model.errors import BridgeError, ConnectError
from bridge.term import Atom

# The name is fixed, since a node keeps an atom for each name that has ever dialled it.
_OUR_NAME = "ddbridge_discovery@localhost"
_AT_ONCE = 32  # A host with thousands of nodes must not use up our file descriptors.
# A node hangs up on the second of two handshakes under one name, so two commands at once must take turns.
_ATTEMPTS, _MAX_PAUSE_MS = 5, 100
_NOT_AT_THIS_ADDRESS = {errno.ECONNREFUSED, errno.EADDRNOTAVAIL, errno.ENETUNREACH, errno.EAFNOSUPPORT}


class Discovered(NamedTuple):
    """Nodes, and the settings with which to dial them."""

    nodes: list[Atom]
    """Full names, without repeats. A node that did not reveal its name is listed under this host's short name."""
    network: Network
    """Dial `nodes` with this. It reaches them even where the host in their name resolves elsewhere, or not at all."""
    failures: Mapping[Atom, ConnectError]
    """Why each node that did not reveal its name did not: it is frozen, uses TLS, or allows only listed nodes."""


class _Answer(NamedTuple):
    """What was learnt of one node. `address` is None if it was not reached."""

    name: Atom
    address: str | None
    failure: ConnectError | None = None


async def local_nodes(network: Network) -> Discovered:
    """The nodes that this host's EPMD lists, and the one on `network`'s fixed port if it has one.

    `nodes` is empty if no EPMD runs. It needs no cookie, raises nothing, and asks the nodes in parallel.
    """
    answers = await _ask_all(await _listed(network), network)
    return _discovered(sorted(answers.values(), key=lambda answer: answer.name), network)


async def complete_names(names: Iterable[str], network: Network) -> Discovered:
    """Replaces each bare name, such as `shop`, with the full name that this host's `shop` really has.

    The order is kept. A full name stays as it is. A bare name that no local node has gets this host's
    short name, so that dialling it gives the usual error. Raises `ConfigError` for a malformed name.
    """
    guesses = {name: node_name(name) for name in names}
    bare = {name for name in guesses if "@" not in name}
    found: dict[str, _Answer] = {}
    if bare:
        listed = await _listed(network)
        found = await _ask_all({alive: port for alive, port in listed.items() if alive in bare}, network)
    return _discovered([found.get(name) or _Answer(guess, None) for name, guess in guesses.items()], network)


def _discovered(answers: list[_Answer], network: Network) -> Discovered:
    addresses: dict[str, str] = {answer.name: answer.address for answer in answers if answer.address}
    return Discovered(
        list(dict.fromkeys(answer.name for answer in answers)),
        dataclasses.replace(network, local_peers={**network.local_peers, **addresses}),
        {answer.name: answer.failure for answer in answers if answer.failure},
    )


async def _listed(network: Network) -> dict[str, int]:
    """The port of each node that this host's EPMD lists, by the part of its name before the `@`."""
    listed = await epmd.local_names(network.epmd_port, network.limits.setup_seconds) if network.epmd else {}
    return {alive: port for alive, port in listed.items() if is_node_name(f"{alive}@host")}


async def _ask_all(listed: dict[str, int], network: Network) -> dict[str, _Answer]:
    """The answer of each listed node, and of the node on the fixed port, by the part before the `@`."""
    room = asyncio.Semaphore(_AT_ONCE)

    async def ask(alive: str, port: int) -> _Answer:
        async with room:
            return await _ask(alive, port, network)

    fixed = network.dist_port if network.epmd else network.port or network.dist_port
    unlisted = [ask("unlisted", fixed)] if fixed and fixed not in listed.values() else []
    answers = await asyncio.gather(*map(ask, listed, listed.values()), *unlisted)
    found = dict(zip(listed, answers, strict=False))
    for answer in answers[len(listed) :]:
        if not answer.failure:
            found[split_name(answer.name)[0]] = answer
    return found


async def _ask(alive: str, port: int, network: Network) -> _Answer:
    guess, seconds = node_name(alive), network.limits.setup_seconds
    failure = ConnectError(f"EPMD lists {alive} on port {port}, but nothing on this host accepts a connection there")
    for address in _addresses_of(port):
        try:
            async with asyncio.timeout(seconds):
                return _Answer(await _read_name(alive, address, port, network), address)
        except (BridgeError, OSError, EOFError) as error:
            if getattr(error, "errno", None) not in _NOT_AT_THIS_ADDRESS:
                return _Answer(guess, address, dial_error(error, alive, port, network))
    return _Answer(guess, None, failure)


async def _read_name(alive: str, address: str, port: int, network: Network) -> Atom:
    me = handshake.Identity(node_name(network.own_name or _OUR_NAME), new_creation())
    tls = network.tls.context(server=False) if network.tls else None
    if tls:
        tls.check_hostname = False  # We do not know the host yet. The connection that follows checks it.
    for _ in range(_ATTEMPTS):
        _, wire = await asyncio.get_running_loop().create_connection(
            lambda: Wire(memoryview(bytearray(handshake.MAX_PACKET))), address, port, ssl=tls
        )
        try:
            return (await wire.shake_hands(handshake.ask_name(me, alive), tls=bool(tls)))[1].name
        except (EOFError, handshake.Crossed):
            pass
        finally:
            wire.abort()
        await asyncio.sleep(secrets.randbelow(_MAX_PAUSE_MS) / 1000)
    raise EOFError


def _addresses_of(port: int) -> list[str]:
    """The addresses of this host at which `port` may be open. Linux lists them; elsewhere we try loopback."""
    found = []
    for table, family, loopback in (("tcp", socket.AF_INET, "127.0.0.1"), ("tcp6", socket.AF_INET6, "::1")):
        try:
            with Path("/proc/net", table).open() as rows:
                found += [address or loopback for address in _listening(rows, family, port)]
        except OSError:
            continue
    return list(dict.fromkeys([*found, *epmd.LOOPBACKS]))


def _listening(rows: Iterable[str], family: socket.AddressFamily, port: int) -> Iterable[str | None]:
    """The addresses in a table of /proc/net that listen on `port`. None stands for all addresses."""
    listening_state = "0A"
    for row in rows:
        _, local, _, state, *_ = row.split()
        if state == listening_state and local.endswith(f":{port:04X}"):
            words = [int(local[at : at + 8], 16) for at in range(0, local.index(":"), 8)]
            packed = b"".join(word.to_bytes(4, sys.byteorder) for word in words)
            yield socket.inet_ntop(family, packed) if any(packed) else None
