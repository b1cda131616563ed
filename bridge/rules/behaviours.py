"""How OTP's behaviours show the request that they are handling, and where they idle."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence

from bridge.model.facts import Frame, Shape
from bridge.rules.evidence import Debt, Signs, debt_to
from bridge.rules.kind import Family

_EVENT_REQUESTS = (
    *("call", "sync_notify", "which_handlers", "get_modules", "stop"),
    *("add_handler", "add_sup_handler", "delete_handler", "swap_handler", "swap_sup_handler"),
)


def _being_handled(frames: Sequence[Frame]) -> Iterator[Debt]:
    for called, (function, all_slots) in itertools.pairwise(frames):
        slots = [slot for slot in all_slots if slot != []]
        senders = [debt for slot in slots if (debt := debt_to(slot))]
        match function[:2]:
            case ("gen_server", "handle_msg") if _handles_a_call(called):
                # The request, or the reply, comes first and the `From` next. The state comes later, and may be a
                # `From` too. A request of [] looks like a slot that is not in use.
                yield from [debt for slot in slots[:2] if (debt := debt_to(slot))][-1:]
            case ("gen_server", "terminate") if len(senders) == 1 and None not in slots:
                yield senders[0]  # The `From` is `undefined` if it was no call that stopped the server.
            case ("gen_statem", "loop_state_callback"):
                yield from _current_event(slots)
            case ("gen_event", "handle_msg") | ("sys", "handle_system_msg"):
                yield from senders


def _handles_a_call(called: Frame) -> bool:
    return called.function.module == "gen_server" and called.function.name in ("try_handle_call", "terminate")


def _current_event(slots: Sequence[Shape]) -> Iterator[Debt]:
    """The first flag is false in a state enter call, when the event at the head of the list is already over."""
    if next((slot for slot in slots if isinstance(slot, bool)), False):
        for slot in slots:
            match slot:
                case list([tuple([tuple(["call", sender]), _]), *_]) if debt := debt_to(sender):
                    yield debt


def _queued_request(message: Shape) -> Debt | None:
    """A message that merely carries a `From` is no request. gen_event has the caller's pid in place of a label."""
    match message:
        case tuple(["$gen_call" | "system", sender, _]):
            return debt_to(sender, in_hand=False)
        case tuple([label, tuple([caller, _]) as sender, tuple([asked, *_]) | asked]) if (
            label == caller and asked in _EVENT_REQUESTS
        ):
            return debt_to(sender, in_hand=False)
    return None


FAMILY = Family(
    signs=Signs(_being_handled, _queued_request),
    idle=(
        ("gen_server", "loop"),
        ("gen_server", "loop_hibernate"),
        ("gen_statem", "loop"),  # OTP 28 and later.
        ("gen_statem", "loop_receive"),
        ("gen_statem", "loop_hibernate"),
        ("gen_event", "fetch_msg"),
        ("gen_event", "loop_hibernate"),
        ("erlang", "hibernate"),
    ),
)
