"""How gen_fsm, ejabberd's p1_server and p1_fsm, and RabbitMQ's gen_server2 show the requests that they owe.

Their callers are in an ordinary `gen:call`. The last three move their mail to a queue of their own before each
callback. A request there is as good as one in the mailbox, but a queue in the callback module's state is not.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence

from bridge.model.facts import HIDDEN, Frame, Shape
from bridge.rules.evidence import Debt, Signs, debt_to
from bridge.rules.kind import Family

_P1 = ("p1_server", "p1_fsm")
_LABELS = ("$gen_call", "$gen_sync_event", "$gen_sync_all_state_event", "$with_state", "system")
_STATE_FIELDS = 4  # The record of gen_server2 starts with its tag, the parent, the name and the callback's state.


def _request(message: Shape) -> Debt | None:
    match message:
        case tuple([label, sender, _]) if label in _LABELS:
            return debt_to(sender, in_hand=False)
    return None


def _is_record(slot: Shape, tag: str) -> bool:
    return isinstance(slot, tuple) and slot[:1] == (tag,)


def _p1_queue_at(slots: Sequence[Shape]) -> int | None:
    """The queue lies between its length and the record of limits."""
    for at in range(1, len(slots) - 1):
        if type(slots[at - 1]) is int and isinstance(slots[at], tuple) and _is_record(slots[at + 1], "limits"):
            return at
    return None


def _in_hand(frame: Frame) -> Shape:
    """The `From` of the call that this frame is handling, if it is handling one."""
    used = [slot for slot in frame.slots if slot != []]
    match frame.function[:2]:
        case ("gen_fsm" | "p1_fsm", "handle_msg"):
            # These keep both the message and its `From`. The state may look like one of them, but not like both.
            return next((slot[1] for slot in used if _request(slot) and slot[1] in used), None)
        case ("p1_server", "handle_msg") if _p1_queue_at(used) == 3:
            return used[1]  # Only for a call do the request and its `From` come before the queue's length.
        case ("gen_server2", "handle_msg") if len(used) == 3 and _is_record(used[2], "gs2_state"):
            return used[1]
    return None


def _own_queue(frame: Frame) -> list[Shape]:
    """The messages in the behaviour's own queue. `HIDDEN` stands for those that were cut off."""
    if frame.function.module in _P1 and (at := _p1_queue_at(frame.slots)):
        return _messages(frame.slots[at])
    if frame.function.module == "gen_server2":
        for record in (slot for slot in frame.slots if _is_record(slot, "gs2_state")):
            for field in record[_STATE_FIELDS:]:
                match field:
                    case tuple(["queue", *_]):
                        return _messages(field[1:3])
                    case tuple(["pqueue", list(levels)]):
                        return [message for level in levels for message in _of_one_priority(level)]
            return [HIDDEN]
    return []


def _of_one_priority(level: Shape) -> list[Shape]:
    match level:
        case tuple([_, tuple(["queue", *lists])]):
            return _messages(lists[:2])
    return [HIDDEN]


def _messages(lists: Sequence[Shape]) -> list[Shape]:
    return [message for each in lists for message in (each if isinstance(each, list) else [HIDDEN])]


def _debts(frames: Sequence[Frame]) -> Iterator[Debt]:
    for frame in frames:
        yield from filter(None, [debt_to(_in_hand(frame)), *map(_request, _own_queue(frame))])


FAMILY = Family(
    signs=Signs(
        _debts,
        _request,
        own_queues=(*_P1, "gen_server2"),
        is_cut=lambda frames: any(HIDDEN in _own_queue(frame) for frame in frames),
    ),
    idle=(
        ("gen_fsm", "loop"),
        ("p1_server", "collect_messages"),
        ("p1_fsm", "collect_messages"),
        ("gen_server2", "process_next_msg"),
    ),
)
