"""The state of the link between two processes, as a table."""

from __future__ import annotations

from enum import Enum, auto
from typing import TypeAlias

LinkState: TypeAlias = int | None
"""It is None for no link, ACTIVE for a link, or else the id of an unlink that awaits its acknowledgement."""
ACTIVE = 0


class LinkEvent(Enum):
    LINK = auto()
    UNLINK = auto()
    LINK_ARRIVES = auto()
    UNLINK_ARRIVES = auto()
    ACK_ARRIVES = auto()
    EXIT_ARRIVES = auto()


def advance(state: LinkState, event: LinkEvent, unlink_id: int = 0) -> tuple[LinkState, bool]:
    """The next state, and whether to act: send the link, unlink or acknowledgement, or deliver the exit."""
    active = state == ACTIVE
    match event:
        case LinkEvent.LINK:
            return ACTIVE, not active
        case LinkEvent.UNLINK:
            return (unlink_id if active else state), active
        case LinkEvent.LINK_ARRIVES:
            return (ACTIVE if state is None else state), False
        case LinkEvent.UNLINK_ARRIVES:
            return (None if active else state), True
        case LinkEvent.ACK_ARRIVES:
            return (None if not active and state == unlink_id else state), False
        case LinkEvent.EXIT_ARRIVES:
            return None, active
