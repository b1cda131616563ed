"""The version 6 handshake, as two generators that do no I/O.

Each yields a packet to send, or None to be given the next packet that arrives.
"""

from __future__ import annotations

import hashlib
import hmac
import struct
from collections.abc import Callable, Generator
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

from bridge.dist.cookie import wrong_cookie_advice
from bridge.dist.flags import MANDATORY_25_DIGEST, NAME_ME, OFFER, REQUIRED
from bridge.dist.settings import is_node_name, split_name
from bridge.model.errors import ConnectError, ProtocolError
from bridge.term import Atom

_NAME_AT = struct.calcsize(">cQI")  # In the first packet, the name follows the tag, the flags and the creation.
_MAX_HOST = 200  # It leaves room for the name that we make up, within the 255 characters of an atom.
MAX_PACKET = 2048  # The longest lawful packet holds a name of 255 four-byte characters.


@dataclass(frozen=True)
class Identity:
    """One side of a connection. A name without `@` asks the peer to make one up for that host."""

    name: Atom
    creation: int
    flags: int = OFFER


Steps: TypeAlias = Generator[bytes | None, bytes, tuple[Identity, Identity]]


class Crossed(ConnectError):
    """The peer is dialling us at the same moment, and its attempt is the one to keep."""


class NeedsName(ConnectError):
    """The peer ignored our request for a name, as Pyrlang and C nodes do. We must dial again with one."""


def digest(cookie: str, challenge: int) -> bytes:
    return hashlib.md5(cookie.encode("latin-1") + b"%d" % challenge).digest()


def initiate(me: Identity, peer: str, cookie: str, challenge: int, may_replace: Callable[[], bool]) -> Steps:
    """Dials `peer`; returns our identity, which the peer may have chosen, and the peer's.

    `may_replace` says whether we may take the place of a connection that the peer has under our name.
    """
    me, them, theirs = yield from _introduce(me, peer, may_replace)
    if them.name != peer:
        raise ConnectError(f"{peer} calls itself {them.name}; use that name{_name_hint(peer, them.name)}")
    yield b"r" + challenge.to_bytes(4) + digest(cookie, theirs)
    try:
        answer = yield None
    except EOFError:
        raise ConnectError(
            f"{peer} closed the connection after the challenge; the cookie is probably wrong. {wrong_cookie_advice(cookie)}"
        ) from None
    if not hmac.compare_digest(answer, b"a" + digest(cookie, challenge)):
        raise ConnectError(f"{peer} could not prove that it has the cookie")
    return me, them


def ask_name(me: Identity, peer: str) -> Steps:
    """Dials only as far as the packet in which the peer names itself. Errors call it `peer`."""
    # A node drops the connection that it has under our name only after we have proved the cookie.
    me, them, _ = yield from _introduce(me, peer, lambda: True)
    return me, them


def _introduce(
    me: Identity, peer: str, may_replace: Callable[[], bool]
) -> Generator[bytes | None, bytes, tuple[Identity, Identity, int]]:
    """Exchanges names; returns our identity, the peer's, and the peer's challenge."""
    nameless = "@" not in me.name
    yield b"N" + struct.pack(">QI", me.flags | (NAME_ME if nameless else 0), me.creation) + _counted(me.name)
    status = yield None
    if nameless and status.startswith(b"snamed:"):
        name, end = _read_name(status, len(b"snamed:"))
        me = replace(me, name=name, creation=_unpack(">I", status, end)[0])
    elif status == b"salive" and may_replace():
        yield b"strue"
    elif status == b"salive":
        yield b"sfalse"
        raise Crossed(f"{peer} is already connected to a node named {me.name}; choose another name")
    elif status == b"snok":
        raise Crossed(f"{peer} preferred its own connection to {me.name}, but never made it")
    elif status == b"snot_allowed":
        who = "a node with no name of its own" if nameless else me.name
        raise ConnectError(
            f"{peer} does not allow {who}; it may allow only listed nodes (net_kernel:allow/1), "
            "so give ddbridge a node name from that list (--own-name)"
        )
    elif status not in (b"sok", b"sok_simultaneous"):
        raise ConnectError(f"{peer} refused the connection ({status[1:40].decode('latin-1')!a})")
    elif nameless:
        raise NeedsName(f"{peer} does not give names to the nodes that dial it")

    packet = yield None
    kind, flags, challenge, creation = _unpack(">cQII", packet, 0)
    if kind != b"N":
        raise ProtocolError(f"{peer} speaks a distribution protocol older than OTP 23's")
    return me, Identity(_read_name(packet, struct.calcsize(">cQII"))[0], creation, flags), challenge


def accept(
    me: Identity, cookie: str, challenge: int, status_for: Callable[[Atom], bytes], make_up: Callable[[str], Identity]
) -> Steps:
    """Answers a peer that dialled. `status_for` says how its name stands with our other connections.

    A peer with a dynamic name gives only its host, and `make_up` returns a name for it on that host.
    """
    packet = yield None
    kind, flags, creation = _unpack(">cQI", packet, 0)
    if kind != b"N":
        raise ProtocolError("the peer does not speak version 6 of Erlang distribution")
    if flags & REQUIRED != REQUIRED and not flags & MANDATORY_25_DIGEST:
        yield b"snot_allowed"
        raise ProtocolError("the peer lacks distribution features that OTP 25 requires")
    our_flags = me.flags
    if flags & NAME_ME:
        peer = replace(make_up(_read_host(packet, _NAME_AT)), flags=flags)
        our_flags |= NAME_ME  # A BEAM node takes the name only if both sides have this flag.
        yield b"snamed:" + _counted(peer.name) + peer.creation.to_bytes(4)
    else:
        peer = Identity(_read_name(packet, _NAME_AT)[0], creation, flags)
        status = status_for(peer.name)
        yield b"s" + status
        if status == b"not_allowed":
            raise ProtocolError(f"the peer claims our own name, {me.name}")
        if status == b"nok" or (status == b"alive" and (yield None) != b"strue"):
            raise Crossed(f"{peer.name} is connected another way")

    yield b"N" + struct.pack(">QII", our_flags, challenge, me.creation) + _counted(me.name)
    packet = yield None
    kind, theirs = _unpack(">cI", packet, 0)
    if kind != b"r" or not hmac.compare_digest(packet[5:], digest(cookie, challenge)):
        raise ProtocolError(f"{peer.name} has another cookie")
    yield b"a" + digest(cookie, theirs)
    return me, peer


def _name_hint(dialled: str, actual: str) -> str:
    long = "." in split_name(actual)[1]
    if long == ("." in split_name(dialled)[1]):
        return ""
    return " (it runs with long names, -name)" if long else " (it runs with short names, -sname)"


def _counted(name: str) -> bytes:
    text = name.encode()
    return len(text).to_bytes(2) + text


def _unpack(layout: str, packet: bytes, at: int) -> tuple[Any, ...]:
    try:
        return struct.unpack_from(layout, packet, at)
    except struct.error:
        raise ProtocolError("a handshake packet is cut short") from None


def _read_host(packet: bytes, at: int) -> str:
    host = packet[at + 2 :][: _unpack(">H", packet, at)[0]].decode(errors="replace")
    if len(host) > _MAX_HOST or not is_node_name(f"name@{host}"):
        raise ProtocolError("the peer asked for a name on a host that is no host name")
    return host


def _read_name(packet: bytes, at: int) -> tuple[Atom, int]:
    end = at + 2 + _unpack(">H", packet, at)[0]
    name = packet[at + 2 : end].decode(errors="replace")
    if end > len(packet) or not is_node_name(name):
        raise ProtocolError("the peer's name is no node name")
    return Atom(name), end
