"""Tells a behaviour that is inside a callback from one that idles, and finds the plain message that it is handling."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence

from bridge.model.facts import Frame, Posture, Shape
from bridge.rules import behaviours, other_behaviours
from bridge.rules.kind import Name

CALLBACKS: tuple[Name, ...] = (
    *(("gen_server", f"try_handle_{what}") for what in ("call", "cast", "info", "continue")),
    ("gen_server", "try_dispatch"),
    ("gen_server", "try_terminate"),
    ("gen_statem", "loop_state_callback"),
    ("gen_event", "server_update"),
    ("gen_event", "server_call_update"),
    *((module, "handle_msg") for module in ("gen_fsm", "p1_server", "p1_fsm", "gen_server2")),
)
"""The functions from which the behaviours call their callback modules."""

_IDLE = frozenset((*behaviours.FAMILY.idle, *other_behaviours.FAMILY.idle))
# Where gen_server:handle_msg keeps a message that is no call, by its arity. OTP 28 has the second form.
_MESSAGE_SLOT = {6: -1, 3: 0}


def is_in_callback(posture: Posture) -> bool:
    return any(place.function[:2] in CALLBACKS for place in posture.stack)


def is_idle(posture: Posture) -> bool:
    """Whether this is a behaviour between requests, which has none in hand."""
    return posture.function[:2] in _IDLE


def messages_in_hand(frames: Sequence[Frame]) -> Iterator[Shape]:
    """The message that made a gen_server or gen_statem enter its callback, if that was no call.

    The state may look like a message, so here the slot is found by its place.
    """
    for called, (function, slots) in itertools.pairwise(frames):
        used = [slot for slot in slots if slot != []]
        if function[:2] == ("gen_server", "handle_msg") and function.arity in _MESSAGE_SLOT and used:
            if called.function.name in ("try_dispatch", "try_handle_info"):
                yield used[_MESSAGE_SLOT[function.arity]]
        elif function[:2] == ("gen_statem", "loop_state_callback"):
            # The first flag is false in a state enter call, when the event at the head of the list is already over.
            is_current = next((slot for slot in used if isinstance(slot, bool)), False)
            for slot in used if is_current else ():
                match slot:
                    case list([tuple(["info", message]), *_]):
                        yield message
