"""Calls through `gen:call`, which gen_server, gen_statem, gen_event, supervisor, sys and Elixir all use."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

from bridge.model.facts import HIDDEN, Facts, Frame, Glance, Posture, Ref, Shape, Unread, parts
from bridge.model.waits import Blocked, Target, node_of
from bridge.rules import slots
from bridge.rules.evidence import Debt, Evidence, Signs
from bridge.rules.kind import Family, Kind, Leads, monitored_or_self
from bridge.rules.requests import (
    UNKNOWN_LAYOUT,
    UNREADABLE,
    await_all,
    await_one,
    guessed,
    possible_targets,
    top_slots,
    worker_debts,
)
from bridge.term import Atom, Pid
from bridge.term.outline import outline

_CALLERS = ("gen_server", "gen_statem", "Elixir.GenServer", "gen_server2", "p1_server", "gen_fsm", "p1_fsm")
_CALLS = ("call", "call_dirty", "sync_send_event", "sync_send_all_state_event")
_OUR_CALL = (("ddbridge", "reported_call"), ("ddbridge", "await"))  # The second is that of the first release.
_CALL_BACK = "Make one of the calls a cast, or defer its reply, so that no server is called while it waits."


def call_arguments(frames: Sequence[Frame]) -> tuple[Shape, Shape] | None:
    """The server and the request. Each behaviour's `call` keeps them, in its last two slots, for its error."""
    for function, kept in frames[1:3]:
        if function.name in _CALLS and function.module in _CALLERS and len(kept) >= 2:
            return kept[-1], kept[-2]
    return None


def request_of(facts: Facts, pid: Pid) -> str | None:
    """The outline of what a caller has asked, if its stack can be read with the effort of `facts`."""
    frames = facts.frames(pid)
    arguments = None if isinstance(frames, Unread) else call_arguments(frames)
    return outline(arguments[1]) if arguments else None


def read_call(evidence: Evidence, glance: Glance, kind: str = "call") -> Blocked | None:
    frames = evidence.frames(glance.pid)
    arguments = None if isinstance(frames, Unread) else call_arguments(frames)
    targets = glance.posture.monitors
    hints = _addressed(evidence, glance, arguments[0]) if arguments and len(targets) > 1 else []
    blocked = await_one(kind, evidence, glance, targets, hints)
    if not (blocked and arguments):
        return blocked
    return replace(blocked, request=outline(arguments[1]), addressed_as=arguments[0])


def _addressed(evidence: Evidence, glance: Glance, server: Shape) -> list[Target]:
    """The addresses by which the caller may be monitoring the server that it has named."""
    node = glance.pid.node
    match server:
        case Pid():
            return [server]
        case tuple(["global", name]) | tuple(["via", "global", name]):
            exact = not any(part is HIDDEN or isinstance(part, Ref) for part in parts(name))
            rows = evidence.rows(node, "global_names", name) if exact and not isinstance(name, list) else []
            return [] if isinstance(rows, Unread) else [*slots.pids(row[1] for row in rows)]
        case tuple([Atom() as name, Atom() as where]) if where != node:
            return [(name, where)]
        case (Atom() as name) | tuple([Atom() as name, _]):
            named = evidence.glance((name, node))
            return [named.pid, *named.addresses] if named else []
    return []


def _read_response(evidence: Evidence, glance: Glance) -> Blocked | None:
    if glance.posture.function.arity != 2:
        return None
    through_our_module = any(place.function[:2] in _OUR_CALL for place in glance.posture.stack[:3])
    return await_one("call" if through_our_module else "response", evidence, glance, possible_targets(glance))


def _response_leads(evidence: Evidence, posture: Posture) -> Leads | None:
    return monitored_or_self(evidence, posture) if posture.function.arity == 2 else None


def _read_multi_call(evidence: Evidence, glance: Glance) -> Blocked | None:
    top = top_slots(evidence, glance, wide=True)
    if top is None:
        return None
    targets = possible_targets(glance)
    if isinstance(top, Unread) or not (refs := slots.refs(top)):
        return guessed("multi_call", glance, targets, top if isinstance(top, Unread) else UNKNOWN_LAYOUT)
    # It takes its replies in a fixed order, so it may sleep with later ones in its mailbox.
    mail = evidence.each(lambda ref: evidence.mailbox(glance.pid, ref), refs)
    left = evidence.each(lambda ref: evidence.ask(glance.pid.node, "time_left", ref), refs)
    blocked = await_all("multi_call", evidence, glance, targets, refs, max(slots.integers(left), default=None))
    if any(isinstance(messages, Unread) for messages in mail):
        guesses = tuple(wait._replace(call=UNREADABLE) for wait in blocked.waits)
        return replace(blocked, waits=guesses, unread="the mailbox of {caller} is too large to read safely")
    answered = {_answering_node(message, top) for found in mail if not isinstance(found, Unread) for message in found}
    waits = tuple(wait for wait in blocked.waits if node_of(wait.target) not in answered)
    return replace(blocked, waits=waits, timeout_is_left=True)


def _answering_node(message: Shape, top: Sequence[Shape]) -> Atom | None:
    match message:
        case tuple([tuple([Ref(), Atom() as node]), _]):  # OTP 25 puts the node into the tag.
            return node
        case tuple([list([list(["alias", Ref()]), Ref() as monitor]), _]):  # Later, only the frame ties it to a node.
            pairs = (part for part in slots.within(top) if isinstance(part, list) and part[1:] == [monitor])
            return next((pair[0] for pair in pairs), None)
    return None


def _helper_debts(frames: Sequence[Frame]) -> list[Debt]:
    return worker_debts(frames, "gen_statem", "-call_clean/") + worker_debts(frames, "gen_server", "-do_multi_call/")


FAMILY = Family(
    kinds=(
        Kind(
            name="call",
            sentence="waits for the reply to its call to {next}",
            resource_sentence="waits for {resource}, which depends on {next}",
            functions=(("gen", "do_call"),),
            read=read_call,
            synchronous=True,
            cure=_CALL_BACK,
        ),
        Kind(
            name="response",
            sentence="waits for the response to its request to {next}",
            functions=(("gen", "receive_response"), ("gen", "wait_response")),
            read=_read_response,
            leads=_response_leads,
        ),
        Kind(
            name="multi_call",
            sentence="waits for the replies to a multi_call, one of them from {next}",
            functions=(("gen_server", "mc_recv"), ("gen_server", "rec_nodes")),  # The second is OTP 25's.
            read=_read_multi_call,
            leads=monitored_or_self,
        ),
        Kind(
            name="call_helper",  # OTP 25 makes a timed multi_call, or remote gen_statem:call, in a process of its own.
            sentence="waits for {next}, the helper process that makes its call",
            functions=(("gen_server", "do_multi_call"), ("gen_statem", "call_clean")),
            read=lambda evidence, glance: await_one("call_helper", evidence, glance, glance.posture.monitors),
            synchronous=True,
        ),
    ),
    signs=Signs(_helper_debts),
)
