"""The terms that monitors and agents exchange. docs/architecture.md lists the messages."""

from __future__ import annotations

import contextlib
from collections.abc import Sequence
from typing import NamedTuple, Protocol

from bridge.detect.algorithm import Folded, Hop, Probe
from bridge.model.errors import ProtocolError
from bridge.model.events import Member
from bridge.model.waits import Proof, Target, Wait
from bridge.term import Atom, Pid, Term, TermError
from bridge.term.decoder import decode_at
from bridge.term.encoder import encode_after

VERSION = 1
"""The version of the subscription to a Python node. An agent on a BEAM node has a version of its own."""
AGENT_NAME = Atom("ddbridge")
"""The name through which the monitors of a node's processes are reached, on BEAM and Python nodes alike."""

Route = Sequence[Atom]
"""The nodes through which a message is passed on, ending with its destination. Empty: the site itself."""

Options = dict[Atom, Term]
_FIRST_FIELDS = ("node", "pid", "name", "runtime", "language", "module", "waits", "timeout_ms", "waited_ms", "stack")


class Site(Protocol):
    """A node whose processes have their monitors here, and our way to its agent."""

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


def member_term(member: Member, **about_wait: Term) -> Term:
    """A description, as a map. In the answer to `look`, the fields of `confirm.Sighting` travel in it too."""
    fields = {name: getattr(member, name) for name in Member.__slots__} | about_wait
    return {Atom(name): list(value) if isinstance(value, tuple) else value for name, value in fields.items()}


def read_fields(term: Term) -> dict[str, Term]:
    """The fields of a description. The first release sends a tuple, and later ones may send keys that we lack."""
    pairs = zip(_FIRST_FIELDS, term, strict=False) if isinstance(term, tuple) else term.items()
    return {str(name): _plain(value) for name, value in pairs}


def read_member(term: Term) -> Member:
    return Member(**{name: value for name, value in read_fields(term).items() if name in Member.__slots__})


def _plain(value: Term) -> Term:
    if type(value) is bytes:
        return value.decode(errors="replace")
    return tuple(map(_plain, value)) if type(value) is list else value


# The first release knows `attest`, `look` and `describe` only without options, and only members that are tuples.


async def ask(site: Site, route: Route, request: tuple[Term, ...], options: Options | None) -> Term:
    """Asks with `options`, and again without them if the other side is too old to know them."""
    if options is not None and (answer := await site.ask(route, (*request, options))) != ("error", "badarg"):
        return answer
    return await site.ask(route, request)


def split_options(request: Term) -> tuple[Term, Options | None]:
    """The request without its options. There are none if it comes from the first release."""
    match request:
        case tuple(["attest" | "look" | "describe", _, *_, dict(options)]):
            return request[:-1], options
    return request, None


def for_first_release(request: Term, answer: Term) -> Term:
    """The answer to a request without options, in the form that the first release reads."""
    match request, answer:
        case ("attest" | "look", *_), ("ok", list(rows)):
            return (answer[0], [(first_proof(proof), _first_member(member)) for proof, member in rows])
        case ("describe", _), ("ok", list(members)):
            return (answer[0], [member and _first_member(member) for member in members])
    return answer


def first_proof(proof: str) -> Atom:
    return Atom({Proof.HANDLING.value: Proof.PROVED, Proof.CALLEE_UNREAD.value: Proof.UNREADABLE}.get(proof, proof))


def _first_member(member: Term) -> Term:
    return member if isinstance(member, tuple) else tuple(member[name] for name in _FIRST_FIELDS)
