"""Waits in a program's own `receive`: its own kind of call, and the wait for 'DOWN' after an exit signal.

No fact shows the clauses of a receive, so another message may end it, and a cycle through it is only suspected.
A monitor alone is no wait: the monitored process must also have the request or the exit signal, queued or in hand.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

from bridge.model.facts import Frame, Glance, Posture, Ref, Shape, Unread
from bridge.model.waits import Blocked, Wait
from bridge.rules import servers, slots
from bridge.rules.evidence import Evidence
from bridge.rules.kind import Family, Kind, Leads
from bridge.rules.requests import tagged, top_slots
from bridge.term import Pid
from bridge.term.outline import outline

# An idle server may monitor any number of clients. So a process with more monitors than the first limit is followed
# only if something else shows that it is not idle, and then through no more of them than the second.
_FEW_MONITORS, _MAX_MONITORS = 32, 2048
_MAX_ASKED = 64  # This many of the monitored processes are searched for the request, at the cost of a read for each.
_DOUBTS = {
    "own_call": "{caller} is in a receive of its own and {callee} has its request, but another message may end that wait",
    "exit": "{caller} has sent {callee} an exit signal and monitors it, but another message may end its receive",
}


class _Sign(NamedTuple):
    """What shows that `target` has something of the waiter's."""

    kind: str
    target: Pid
    ref: Ref | None = None
    message: Shape = None


def _is_in_outermost(posture: Posture) -> bool:
    return sum(place.function.module != "proc_lib" for place in posture.stack) <= 1


def _may_hold_request(evidence: Evidence, posture: Posture, *, has_mail: bool = False) -> list[Glance]:
    """The monitored processes that have mail or are at work.

    A process in its outermost function is most likely an idle server, and for that only their mail counts.
    """
    is_loop = _is_in_outermost(posture)
    is_at_work = not is_loop and (has_mail or servers.is_in_callback(posture))
    if posture.function[:2] == ("timer", "sleep") or (len(posture.monitors) > _FEW_MONITORS and not is_at_work):
        return []
    glances = filter(None, evidence.each(evidence.glance, dict.fromkeys(posture.monitors[:_MAX_MONITORS])))
    found = [each for each in glances if each.queue or not (is_loop or servers.is_idle(each.posture))]
    return sorted(found, key=lambda each: (not each.queue, -len(each.posture.stack)))[:_MAX_ASKED]


def _leads(evidence: Evidence, posture: Posture) -> Leads | None:
    """These leads are routine, so the process is read only if it may be on a cycle, or others wait for it."""
    if posture.function[:2] == ("timer", "sleep") or not posture.monitors:
        return None
    if _is_in_outermost(posture):
        return Leads([each.pid for each in _may_hold_request(evidence, posture)], exact=False, routine=True)
    return Leads(tuple(dict.fromkeys(posture.monitors)), exact=False, routine=True)


def _is_exit_from(shape: Shape, sender: Pid) -> bool:
    return isinstance(shape, tuple) and len(shape) == 3 and shape[:2] == ("EXIT", sender)


def _sign(evidence: Evidence, waiter: Glance, refs: Sequence[Ref], target: Glance) -> _Sign | None:
    subjects: list[Pid | Ref] = [waiter.pid, *refs]
    found = evidence.each(lambda subject: evidence.mailbox(target.pid, subject), subjects if target.queue else ())
    mail = [message for messages in found if not isinstance(messages, Unread) for message in messages]
    read = evidence.frames(target.pid)
    frames: Sequence[Frame] = () if isinstance(read, Unread) else read
    messages = [*mail, *servers.messages_in_hand(frames)]
    stopping = [slot for frame in frames if frame.function.name == "terminate" for slot in frame.slots]
    # gen_statem keeps no message when its parent stops it.
    is_stopped_child = any(frame.function[:2] == ("gen_statem", "terminate") for frame in frames) and (
        evidence.info(target.pid, "parent") == waiter.pid
    )
    if is_stopped_child or any(_is_exit_from(each, waiter.pid) for each in (*messages, *stopping)):
        return _Sign("exit", target.pid)
    for message in messages:
        if tags := [ref for ref in refs if ref in slots.within([message])]:
            return _Sign("own_call", target.pid, tags[0], message)
    debts = evidence.debts(target.pid)
    held = {debt.ref for debt in (() if isinstance(debts, Unread) else debts)}
    for kept in (slots.within(frame.slots) for frame in frames[1:] if not frame.function.module.startswith("gen")):
        held.update(slots.refs(kept) if waiter.pid in kept else ())
    if tags := [ref for ref in refs if ref in held]:
        return _Sign("own_call", target.pid, tags[0])
    # A request with no tag looks like any message that names its sender. Unread mail at least shows that the waiter
    # is in a selective receive, and one monitor with a reference shows whose death it is watching for.
    if waiter.queue and refs and len(waiter.posture.monitors) == 1:
        requests = [each for each in messages if isinstance(each, tuple) and waiter.pid in each[:2]]
        return _Sign("own_call", target.pid, None, requests[-1]) if requests else None
    return None


def _read(evidence: Evidence, glance: Glance) -> Blocked | None:
    """What cannot be read here gives no wait: a guess would make every server that monitors its clients suspect."""
    if not glance.posture.monitors or evidence.info(glance.pid, "status") != "waiting":
        return None
    if not (targets := _may_hold_request(evidence, glance.posture, has_mail=glance.queue > 0)):
        return Blocked(kind="receive", routine=True)
    if (top := top_slots(evidence, glance)) is None:
        return None
    refs = [] if isinstance(top, Unread) else slots.refs(top)
    signs = [sign for sign in evidence.each(lambda target: _sign(evidence, glance, refs, target), targets) if sign]
    if not signs:
        return Blocked(kind="receive", routine=True)
    # An exit signal may be an old one, so a request counts first.
    signs = [sign for sign in signs if sign.kind == "own_call"] or signs
    kind, message = signs[0].kind, signs[0].message
    return Blocked(
        kind=kind,
        waits=tuple(Wait(glance.pid, tagged(kind, [sign.ref] if sign.ref else refs), sign.target) for sign in signs),
        any_one=len(signs) > 1 and kind == "own_call",
        request=None if message is None else outline(message),
        timeout_read=False,
        doubt=_DOUBTS[kind],
    )


def _found_by_read(name: str, sentence: str, cure: str) -> Kind:
    """A kind that only `_read` can tell from any other receive."""
    return Kind(name=name, sentence=sentence, functions=(), read=lambda *_: None, leads=lambda *_: None, cure=cure)


FAMILY = Family(
    kinds=(
        Kind(
            name="receive", sentence="waits in a receive, and monitors {next}", functions=(), read=_read, leads=_leads
        ),
        _found_by_read(
            "own_call",
            "waits in a receive of its own for the reply of {next}",
            "Take the reply as an ordinary message, so that the process can answer others while it waits.",
        ),
        _found_by_read(
            "exit",
            "has sent an exit signal to {next}, and waits for its death",
            "Take the 'DOWN' as an ordinary message, or kill the process if it has not stopped after a timeout.",
        ),
    ),
)
