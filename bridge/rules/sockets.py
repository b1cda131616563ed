"""Waits on sockets and ports.

Such a wait is followed only if the socket's other end belongs to a process in sight, which is waiting itself. Anyone
may read or write that end, so a cycle through it is only suspected. Otherwise the wait has no target. It is then worth
showing in a server, which answers nobody meanwhile, and is routine in an acceptor or a reader.
"""

from __future__ import annotations

import ipaddress
from collections.abc import Sequence
from dataclasses import replace

from bridge.model.facts import TRACE_DEPTH, Effort, Frame, Glance, Posture, Shape
from bridge.model.waits import Blocked, Wait
from bridge.rules import servers, slots
from bridge.rules.evidence import Debt, Evidence, Signs, debt_to
from bridge.rules.kind import MUST_READ, NO_WAIT, Family, Kind, Leads, Name, must_read
from bridge.rules.libraries import is_library
from bridge.rules.requests import tagged
from bridge.term import Atom, Pid

_SENDS: tuple[Name, ...] = (
    ("prim_inet", "send"),
    ("prim_inet", "send_recv_reply"),  # OTP 25.
    *(("socket", f"{name}_deadline{rest}") for name in ("send", "sendv") for rest in ("", "_cont")),
    ("socket", "send_common_deadline_result"),
)
_RECVS: tuple[Name, ...] = (("prim_inet", "recv0"), ("socket", "recv_deadline"))
_OTHERS: tuple[Name, ...] = (
    *(("prim_inet", name) for name in ("accept0", "connect0", "recvfrom0", "close_pend_loop")),
    *(("socket", f"{name}_deadline") for name in ("accept", "connect", "recvfrom", "recvmsg")),
    ("inet_gethost_native", "getit"),
)
_BUSY_PORT = ("erts_internal", "port_command")
_COMMANDS: tuple[Name, ...] = (
    ("os", "get_data"),
    *(("Elixir.System", name) for name in ("do_port", "do_port_byte", "do_port_line")),
)
# With ssl, and with gen_tcp's socket backend, a process stands between a socket and its user. It monitors that user,
# who reads by calling it.
_GO_BETWEENS = ("ssl_", "tls_", "gen_tcp_socket")
_RECV_CALLS: tuple[Name, ...] = (("ssl_gen_statem", "call"), ("gen_tcp_socket", "call"))
_DOUBTS = {
    "socket_send": "{caller} sends on a full socket whose other end belongs to {callee}, "
    "but another process may read that end, or a send timeout may be set",
    "socket_recv": "{caller} reads a socket whose other end belongs to {callee}, "
    "but another process may write to that end, or the read may time out",
}


def _calls_go_between(posture: Posture) -> bool:
    return posture.function[:2] == ("gen", "do_call") and any(p.function[:2] in _RECV_CALLS for p in posture.stack[:4])


def _is_reading(posture: Posture) -> bool:
    return posture.function[:2] in _RECVS or _calls_go_between(posture)


def _is_sending(posture: Posture) -> bool:
    return any(place.function[:2] in (*_SENDS, ("tls_sender", "call")) for place in posture.stack[:4])


def _user_of(evidence: Evidence, owner: Pid) -> Glance | None:
    glance = evidence.glance(owner)
    for _ in range(2):  # ssl may run over the socket backend.
        match glance and glance.posture.monitors and evidence.dictionary(glance.pid, "$initial_call"):
            case (Atom() as module, _, _) if glance and module.startswith(_GO_BETWEENS):
                glance = evidence.glance(glance.posture.monitors[0])
    return glance


def _far_end(evidence: Evidence, node: Atom, ends: Shape) -> Glance | None:
    """The process that uses the other end of the connection with these two addresses."""
    local, remote = ends
    is_same_host = local[0] == remote[0] or _address(remote[0]).is_loopback
    nodes = sorted(Atom(each) for each in evidence.nodes if each != node or is_same_host)
    owners = slots.pids(evidence.each(lambda each: evidence.ask(each, "socket_owner", remote, local), nodes))
    # Hosts may have the same private addresses, so the waiter's own node counts first.
    return _user_of(evidence, min(owners, key=lambda owner: owner.node != node)) if owners else None


def _address(parts: tuple[int, ...]) -> ipaddress.IPv4Address | ipaddress.IPv6Address:
    return ipaddress.ip_address(b"".join(part.to_bytes(1 if len(parts) == 4 else 2) for part in parts))


def _holds_up(kind: str, peer: Glance | None) -> bool:
    """Whether the process at the other end is in a wait that keeps it from this socket."""
    if peer is None or _is_reading(peer.posture):
        return False
    if _is_sending(peer.posture):
        return kind == "socket_send"  # A reader and a sender on one connection are both making progress.
    posture = peer.posture
    return bool(posture.monitors) and is_library(posture.function.module) and not servers.is_idle(posture)


def _on_socket(kind: str, evidence: Evidence, glance: Glance, holder: Pid) -> Blocked:
    """The wait of `glance` on the socket that `holder` is using."""
    node = holder.node
    known = evidence.ask(node, "sockets", holder)
    sockets = known if isinstance(known, list) else []
    peers = dict(zip(sockets, evidence.each(lambda ends: _far_end(evidence, node, ends), sockets), strict=True))
    is_promising = any(_holds_up(kind, peer) for peer in peers.values())
    if len(sockets) != 1:
        # Only the stack tells which socket it is, and that is read only if the answer may matter.
        matters = is_promising or (not sockets and kind == "socket_send")
        in_use = (
            evidence.ask(node, "socket_in_use", holder, int(max(evidence.effort, Effort.SAFE))) if matters else None
        )
        sockets = in_use if isinstance(in_use, list) else []
    if not sockets:
        return Blocked(kind=kind, timeout_read=False)
    (_, near_port), (host, port) = sockets[0]
    peer = _far_end(evidence, node, sockets[0])
    waits = (Wait(glance.pid, (*tagged(kind), near_port, port), peer.pid),) if peer and _holds_up(kind, peer) else ()
    resource = f"the connection to {_address(host)} port {port}"
    return Blocked(kind=kind, waits=waits, resource=resource, timeout_read=False, doubt=_DOUBTS[kind])


def _read_send(evidence: Evidence, glance: Glance) -> Blocked | None:
    return _on_socket("socket_send", evidence, glance, glance.pid) if _is_sending(glance.posture) else None


def _send_leads(_: Evidence, posture: Posture) -> Leads | None:
    return MUST_READ if _is_sending(posture) else None


def _holder(evidence: Evidence, glance: Glance) -> Pid | None:
    """The process that has the reader's socket. None if that is a go-between which is busy, as any callee may be."""
    if glance.posture.function[:2] in _RECVS:
        return glance.pid

    def is_idle_go_between(other: Glance) -> bool:
        match servers.is_idle(other.posture) and evidence.dictionary(other.pid, "$initial_call"):
            case (Atom() as module, _, _):
                return module.startswith(_GO_BETWEENS)
        return False

    others = [each for each in evidence.each(evidence.glance, dict.fromkeys(glance.posture.monitors)) if each]
    found = [each.pid for each, is_it in zip(others, evidence.each(is_idle_go_between, others), strict=True) if is_it]
    return found[0] if len(found) == 1 else None


def _may_be_server(posture: Posture) -> bool:
    return servers.is_in_callback(posture) or len(posture.stack) >= TRACE_DEPTH


def _is_server(evidence: Evidence, glance: Glance) -> bool:
    if servers.is_in_callback(glance.posture):
        return True
    match _may_be_server(glance.posture) and evidence.dictionary(glance.pid, "$initial_call"):
        case (_, "init", 1):
            return True
    return False


def _read_server(evidence: Evidence, glance: Glance) -> Blocked | None:
    holder = _holder(evidence, glance) if _is_reading(glance.posture) and _is_server(evidence, glance) else None
    return _on_socket("socket_recv", evidence, glance, holder) if holder else None


def _server_leads(_: Evidence, posture: Posture) -> Leads | None:
    return MUST_READ if _is_reading(posture) and _may_be_server(posture) else None


def _read_reader(evidence: Evidence, glance: Glance) -> Blocked | None:
    """A reader that is no server is followed only if it has mail, as it has when it is called."""
    if not (_is_reading(glance.posture) and (holder := _holder(evidence, glance))):
        return None
    blocked = _on_socket("socket_recv", evidence, glance, holder) if glance.queue else Blocked(kind="socket_recv")
    return replace(blocked, routine=True)


def _reader_leads(_: Evidence, posture: Posture) -> Leads | None:
    if _calls_go_between(posture):
        return Leads(posture.monitors, exact=False, routine=True)
    return MUST_READ if _is_reading(posture) else None


def _port_leads(evidence: Evidence, posture: Posture) -> Leads | None:
    """A server that is in a receive of its own, monitors nobody and runs an external program, waits for that program."""
    if posture.monitors or is_library(posture.function.module):
        return None
    owners = evidence.ask(posture.node, "program_owners")
    glances = evidence.each(evidence.glance, slots.pids(owners if isinstance(owners, list) else []))
    return NO_WAIT if any(each and each.posture == posture for each in glances) else None


def _read_port(evidence: Evidence, glance: Glance) -> Blocked | None:
    return Blocked(kind="port") if _port_leads(evidence, glance.posture) else None


def _being_sent(frames: Sequence[Frame]) -> list[Debt]:
    """The process that sends for a TLS connection turns each call into an event of its own, and keeps its `From`."""
    return list(filter(None, map(debt_to, slots.slots_of(frames, "tls_sender", "send_"))))


def _unfollowed(name: str, sentence: str, functions: tuple[Name, ...]) -> Kind:
    return Kind(
        name=name,
        sentence=sentence,
        functions=functions,
        under=servers.CALLBACKS,
        read=lambda *_: Blocked(kind=name),
        leads=lambda *_: NO_WAIT,
        worth_showing=True,
    )


_PORT = _unfollowed("port", "waits for a port or an external program", (*_COMMANDS, _BUSY_PORT))
_SEND = Kind(
    name="socket_send",
    sentence="waits to send on a full socket",
    resource_sentence="waits to send on {resource}, which {next} does not read",
    functions=(*_SENDS, _BUSY_PORT),
    read=_read_send,
    leads=_send_leads,
    shared=True,
    on_holders=False,
    cure="Read in one process and send in another, or set send_timeout, so that a full socket does not stop the reading.",
)
_RECV = Kind(
    name="socket_recv",
    sentence="waits to receive from a socket",
    resource_sentence="waits for data on {resource}, whose other end belongs to {next}",
    functions=_RECVS,
    under=servers.CALLBACKS,
    read=_read_server,
    leads=must_read,
    shared=True,
    on_holders=False,
    worth_showing=True,
    cure="Do not read a socket inside a callback; make it active, or read it in a process of its own.",
)
_READER = replace(_RECV, read=_read_reader, leads=_reader_leads, worth_showing=False)
FAMILY = Family(
    kinds=(
        replace(_SEND, under=servers.CALLBACKS, worth_showing=True),
        _SEND,
        _RECV,
        replace(_RECV, functions=(("gen", "do_call"),), under=_RECV_CALLS, leads=_server_leads),
        replace(_READER, functions=(("gen", "do_call"),), under=_RECV_CALLS),
        # With no functions of their own, these two are swept only where something else points to the process.
        replace(_RECV, functions=(), under=_RECVS, leads=_server_leads),
        replace(_READER, functions=(), under=_RECVS),
        _unfollowed("socket", "waits for a connection, a datagram or a name lookup", _OTHERS),
        _PORT,
        replace(_PORT, functions=(), read=_read_port, leads=_port_leads),
    ),
    signs=Signs(_being_sent),
)
