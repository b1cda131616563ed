"""The terms that monitors and hosts exchange. docs/architecture.md lists the messages."""

from __future__ import annotations

import contextlib
from collections.abc import Sequence
from typing import NamedTuple, Protocol

from bridge.detect.algorithm import Folded, Hop, Probe, Target, Wait
from bridge.model.errors import ProtocolError
from bridge.model.events import Member
from bridge.term import Atom, Pid, Term, TermError
from bridge.term.decoder import decode_at
from bridge.term.encoder import encode_after

VERSION = 1
HOST = Atom("ddbridge")
"""The name through which the monitors of a node's processes are reached, on BEAM and Python nodes alike."""

Route = Sequence[Atom]
"""The nodes through which a message is passed on, ending with its destination. Empty: the site itself."""


class Site(Protocol):
    """A node whose processes have their monitors here, and our way to its host."""

    async def ask(self, route: Route, request: Term) -> Term: ...
    def tell(self, route: Route, message: Term) -> None: ...


def routed(route: Route, message: Term) -> Term:
    for node in reversed(route):
        message = (Atom("forward"), node, message)
    return message


def read_target(term: Term) -> Target:
    match term:
        case Pid() | (Atom(), Atom()) if not isinstance(term, list):
            return term
    raise ProtocolError("a wait's target is neither a pid nor a name")


def read_wait(term: Term) -> Wait:
    match term:
        case (Pid() as caller, tuple() as call, target) if all(isinstance(part, int | Atom) for part in call):
            return Wait(caller, call, read_target(target))
    raise ProtocolError("a wait is malformed")


class _Folded(NamedTuple):
    """Encoded hops, the latest first."""

    data: bytes

    def unfold_if_it_has(self, mark: int) -> Hop | None:
        if encode_after(b"", mark) not in self.data:
            return None
        hops, at, path = [], 0, None
        with contextlib.suppress(ProtocolError):  # A damaged path then raises no alarm.
            while at < len(self.data):
                hop, at = _read_hop(self.data, at)
                hops.append(hop)
        for hop in reversed(hops):
            path = hop._replace(earlier=path)
        return path


def probe_term(probe: Probe) -> Term:
    """The path is one binary, so that passing a long one on costs only a copy."""
    parts = []
    hop: Hop | Folded | None = probe.path
    while isinstance(hop, Hop):
        parts.append(encode_after(b"", hop[:3]))
        hop = hop.earlier
    return (Atom("probe"), probe.rank, probe.length, b"".join(parts) + (hop.data if hop else b""))


def read_probe(rank: Term, length: Term, path: Term) -> Probe:
    hop, end = _read_hop(path, 0)
    earlier = _Folded(path[end:]) if end < len(path) else None
    return Probe((int(rank[0]), int(rank[1])), int(length), hop._replace(earlier=earlier))


def _read_hop(path: Term, at: int) -> tuple[Hop, int]:
    with contextlib.suppress(TermError):
        match decode_at(path, at) if isinstance(path, bytes) else None:
            case ((wait, Pid() as callee, int(mark)), end, _):
                return Hop(read_wait(wait), callee, mark, None), end
    raise ProtocolError("a probe is malformed")


def member_term(member: Member) -> Term:
    return tuple(
        list(value) if isinstance(value, tuple) else value
        for value in (getattr(member, name) for name in Member.__slots__)
    )


def read_member(term: Term) -> Member:
    """A description: the fields of `Member` in order, with binaries for text."""
    return Member(**dict(zip(Member.__slots__, map(_plain, term), strict=False)))


def _plain(value: Term) -> Term:
    if type(value) is bytes:
        return value.decode(errors="replace")
    return tuple(map(_plain, value)) if type(value) is list else value
