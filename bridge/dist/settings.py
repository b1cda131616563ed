"""How a node is named, found and limited."""

from __future__ import annotations

import os
import re
import socket
import ssl
from collections.abc import Mapping
from dataclasses import dataclass, field

from bridge.model.errors import ConfigError
from bridge.term import Atom
from bridge.term.decoder import MAX_VALUES
from bridge.term.dialect import DIALECTS, Dialect

_NAME = re.compile(r"[\w.-]+@[\w.:%-]+")


def node_name(text: str) -> Atom:
    """Checks a name of the form `alive@host`. A bare `alive` gets this host's short name, as with `erl -sname`."""
    name = text if "@" in text else f"{text}@{socket.gethostname().partition('.')[0]}"
    if not is_node_name(name):
        raise ConfigError(f"{text[:80]!r} is no node name; write it as name@host")
    return Atom(name)


def is_node_name(text: str) -> bool:
    return len(text) <= 255 and _NAME.fullmatch(text) is not None


def split_name(name: str) -> tuple[str, str]:
    alive, _, host = name.partition("@")
    return alive, host


def dialect_named(name: str) -> Dialect:
    if name not in DIALECTS:
        raise ConfigError(f"the dialect is 'erlang' or 'elixir', not {name!r:.40}")
    return DIALECTS[name]


def _port_from_environment(variable: str, default: int) -> int:
    text = os.environ.get(variable) or str(default)
    if not (text.isdecimal() and len(text) <= 5 and (0 < int(text) < 65536 or int(text) == default)):
        raise ConfigError(f"{variable} is {text[:20]!r}, which is no port number")
    return int(text)


@dataclass(frozen=True, kw_only=True)
class Limits:
    """What one peer may cost this node."""

    frame: int = 128 << 20
    """Bytes in one message. It is held whole in memory while it is decoded."""
    values: int = MAX_VALUES
    """Elements of tuples, lists and maps in one message. Decoded, each takes far more than on the wire."""
    unsent: int = 256 << 20
    """Bytes queued for a peer that has stopped reading."""
    mailbox: int = 1_000_000
    """Messages queued for one process. A stuck service must not take the node's memory with it."""
    mailbox_bytes: int = 512 << 20
    """The same for large messages: their bytes on the wire, plus 64 for each value in them."""
    handshakes: int = 128
    """Connections that have not proved the cookie yet."""
    setup_seconds: float = 7.0
    """Time for one handshake; OTP's `net_setuptime`."""
    tick_seconds: float = 60.0
    """Silence after which a peer counts as gone; OTP's `net_ticktime`."""

    def __post_init__(self) -> None:
        for name, limit in vars(self).items():
            if not limit > 0:
                raise ConfigError(f"the limit {name} must be above 0")


@dataclass(frozen=True, kw_only=True)
class Tls:
    """Certificates for `inet_tls` distribution, as paths of PEM files. Both sides are verified."""

    ca: str | os.PathLike[str]
    cert: str | os.PathLike[str]
    key: str | os.PathLike[str] | None = None

    def context(self, *, server: bool) -> ssl.SSLContext:
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER if server else ssl.PROTOCOL_TLS_CLIENT)
        context.verify_mode = ssl.CERT_REQUIRED
        files = self.ca
        try:
            context.load_verify_locations(self.ca)
            files = f"{self.cert} with its key {self.key or 'in the same file'}"
            context.load_cert_chain(self.cert, self.key, password="")
        except OSError as error:
            raise ConfigError(f"cannot use the TLS file {files}: {error.strerror or error}") from None
        return context


@dataclass(frozen=True, kw_only=True)
class Network:
    """How a node listens and finds its peers. The defaults are Erlang's."""

    listen: str | None = None
    """The address to listen on; by default that of the node's own name."""
    port: int = 0
    """The port to listen on; 0 takes a free one."""
    epmd: bool = True
    """Without EPMD, peers are expected on `port` too, unless `peer_ports` says otherwise."""
    epmd_port: int = field(default_factory=lambda: _port_from_environment("ERL_EPMD_PORT", 4369))
    dist_port: int = field(default_factory=lambda: _port_from_environment("ERL_DIST_PORT", 0))
    """The port that every node of the cluster uses, as with `erl -erl_epmd_port`; 0 if there is none.

    A peer is dialled there first, and looked up in EPMD only if that fails. A node listens there if it is free.
    """
    peer_ports: Mapping[str, int] = field(default_factory=dict)
    """The ports of single peers, by node name. EPMD is not asked about these."""
    local_peers: Mapping[str, str] = field(default_factory=dict)
    """Peers that run on this host whatever their names say, each with the address on which it listens."""
    own_name: str | None = None
    """The node name under which `check`, `Watcher` and `Client` dial, for clusters that use `net_kernel:allow/1`.

    By default each peer makes a name up for us. A connection that already has this name is never displaced.
    """
    tls: Tls | None = None
    limits: Limits = Limits()

    def __post_init__(self) -> None:
        for port in (self.port, self.epmd_port, self.dist_port, *self.peer_ports.values()):
            if not (isinstance(port, int) and 0 <= port < 65536):
                raise ConfigError(f"{port!r:.20} is no port number")
        if self.own_name is not None:
            node_name(self.own_name)
