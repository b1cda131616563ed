"""Waits for io devices, and those of logger's standard handler for the process that writes its lines."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace

from bridge.model.facts import Frame, Glance, Posture, Ref, Shape, Unread
from bridge.model.waits import Blocked, Wait
from bridge.rules import servers, slots
from bridge.rules.evidence import Debt, Evidence, Signs, debt_to
from bridge.rules.kind import Family, Kind, Leads, monitored
from bridge.rules.libraries import is_library
from bridge.rules.requests import await_one, tagged, top_slots, worker_debts
from bridge.term import Pid
from bridge.term.outline import outline

_HANDLER = "logger_std_h"
_HANDLER_TIMEOUT_MS = 5000  # This is a constant of logger_std_h, so no frame shows it.
# These keep a frame while they wait. The functions that read input leave none.
_WRITERS = ("format", "fwrite", "put_chars", "write", "nl", "o_request")


def _is_output(posture: Posture) -> bool:
    return any(place.function.module == "io" and place.function.name in _WRITERS for place in posture.stack[1:3])


def _io_leads(evidence: Evidence, posture: Posture) -> Leads:
    return monitored(evidence, posture)._replace(routine=not _is_output(posture))


def _read_io(evidence: Evidence, glance: Glance) -> Blocked | None:
    blocked, top = await_one("io", evidence, glance, glance.posture.monitors), top_slots(evidence, glance)
    if not blocked:
        return None
    blocked = replace(blocked, routine=not _is_output(glance.posture))
    if not isinstance(top, tuple):
        return blocked
    requests = [slot[1] for slot in top if isinstance(slot, tuple) and len(slot) == 2 and isinstance(slot[0], bool)]
    waits = tuple(_in_plain_device(evidence, wait, slots.refs(top)) or wait for wait in blocked.waits)
    return replace(blocked, waits=waits, request=outline(requests[0]) if requests else None)


def _in_plain_device(evidence: Evidence, wait: Wait, refs: Sequence[Ref]) -> Wait | None:
    """A device that is no behaviour keeps, for its reply, the request or its sender and tag as variables."""
    device = evidence.glance(wait.target)
    frames = evidence.frames(device.pid) if device and not servers.is_idle(device.posture) else ()
    if isinstance(frames, Unread) or any(frame.function[:2] in servers.CALLBACKS for frame in frames):
        return None  # A callback's variables include its state, where a deferred request lies.
    for function, variables in frames[1:]:
        kept = [*variables, *(part for each in variables if _request(each) for part in each)]
        if not is_library(function.module) and wait.caller in kept and (held := [ref for ref in refs if ref in kept]):
            return wait._replace(call=tagged("io", held))
    return None


def _read_log(evidence: Evidence, glance: Glance) -> Blocked | None:
    blocked = await_one("log", evidence, glance, glance.posture.monitors)
    return blocked and replace(blocked, timeout_ms=_HANDLER_TIMEOUT_MS)


def _request(message: Shape, *, in_hand: bool = False) -> Debt | None:
    match message:
        case tuple(["io_request", Pid() as caller, Ref() as ref, _]):
            return Debt(caller, ref, in_hand)
        case tuple(["filesync" | tuple(["log", _]), sender]):
            return debt_to(sender, in_hand=in_hand)
    return None


def _debts(frames: Sequence[Frame]) -> Iterator[Debt]:
    yield from filter(None, (_request(message, in_hand=True) for message in servers.messages_in_hand(frames)))
    yield from worker_debts(frames, _HANDLER, "file_ctrl_loop")


FAMILY = Family(
    kinds=(
        Kind(
            name="io",
            sentence="waits for the reply to its io request to {next}",
            functions=(("io", "execute_request"),),
            read=_read_io,
            leads=_io_leads,
            synchronous=True,
            cure="Do not let an io device log, or call a process that may be printing to it; have it send a cast.",
        ),
        Kind(
            name="log",
            sentence="waits for {next} to write its log",
            functions=((_HANDLER, "file_ctrl_call"),),
            read=_read_log,
            synchronous=True,
        ),
    ),
    signs=Signs(_debts, _request),
    idle=((_HANDLER, "file_ctrl_loop"),),
)
