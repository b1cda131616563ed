"""Lets a call between two processes of one node carry any Python object, as it does in Pyrlang.

Such a call still goes through the node, so that the deadlock detector sees it. But only a ticket travels, and the
request and the reply stay in a `LocalCall` that both sides hold.
"""

from __future__ import annotations

import itertools
from dataclasses import dataclass
from typing import Any

from bridge.term import Atom, Term

_TICKET = Atom("$local_call")
_numbers = itertools.count()

REPLIED = Atom("replied")
"""What travels in place of the reply."""


@dataclass
class LocalCall:
    request: Any
    reply: Any = None


class LocalCalls:
    """The local calls that are on their way to one process. They are dropped with that process."""

    def __init__(self) -> None:
        self._calls: dict[int, LocalCall] = {}

    def ticket_for(self, call: LocalCall) -> Term:
        number = next(_numbers)
        self._calls[number] = call
        return (_TICKET, number)

    def find(self, request: Term) -> LocalCall | None:
        """Returns the call that `request` is the ticket for, if it is one."""
        match request:
            case tuple((Atom() as tag, int(number))) if tag == _TICKET:
                return self._calls.get(number)
        return None

    def redeem(self, request: Term) -> LocalCall | None:
        """As `find`, and forgets the call."""
        return self._calls.pop(request[1]) if self.find(request) else None
