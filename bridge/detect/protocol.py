"""The terms that monitors and hosts exchange. docs/architecture.md lists the messages."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Protocol

from bridge.detect.algorithm import Hop, Probe, Target, Wait
from bridge.detect.events import Member
from bridge.dist.errors import ProtocolError
from bridge.term import Atom, Pid, Term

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


def probe_term(probe: Probe) -> Term:
    hops, hop = [], probe.path
    while hop:
        hops.append(hop[:3])
        hop = hop.earlier
    return (Atom("probe"), probe.rank, hops[::-1])


def read_probe(rank: Term, hops: Term) -> Probe:
    path = None
    for wait, callee, mark in hops:
        if not isinstance(callee, Pid):
            raise ProtocolError("a probe is malformed")
        path = Hop(read_wait(wait), callee, int(mark), path)
    return Probe((int(rank[0]), int(rank[1])), len(hops), path)


def member_term(member: Member) -> Term:
    return tuple(
        list(value) if isinstance(value, tuple) else value
        for value in (getattr(member, name) for name in Member.__slots__)
    )


def read_member(term: Term) -> Member:
    """A description: the fields of `Member` in order, with binaries for text."""

    def plain(value: Term) -> Term:
        if isinstance(value, list):
            return tuple(map(plain, value))
        return value.decode(errors="replace") if isinstance(value, bytes) else value

    return Member(**dict(zip(Member.__slots__, map(plain, term), strict=False)))
