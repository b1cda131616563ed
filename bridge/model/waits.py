"""Waits: who is blocked on whom, and how well that is proved."""

from __future__ import annotations

import enum
from collections.abc import Hashable
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

from bridge.term import Atom, Pid

Target: TypeAlias = Pid | tuple[Atom, Atom]
"""A process as its caller knows it: by pid, or by registered name and node."""


def node_of(target: Target) -> Atom:
    return target.node if isinstance(target, Pid) else target[1]


class Wait(NamedTuple):
    """`caller` is blocked until `target` answers the call with this id.

    The id is a tuple of atoms and integers, and is the same for every observer. Three integers are the reference of a
    request, for which the target's node must show evidence. Any other id starts with an atom that names its evidence.
    """

    caller: Pid
    call: Hashable
    target: Target

    @property
    def target_node(self) -> Atom:
        return node_of(self.target)


def is_request(wait: Wait) -> bool:
    """Whether the id is the reference of a request."""
    return isinstance(wait.call, tuple) and isinstance(wait.call[0], int)


class Proof(enum.StrEnum):
    """How well a wait is shown to be one that only its target can end. The values travel between ddbridges."""

    HANDLING = "handling"  # The target is at work on this very request, so its own wait began later.
    PROVED = "proved"  # The target has the request queued, or other evidence shows that only it can end the wait.
    UNPROVED = "unproved"  # All was read, and something else may end the wait.
    AMBIGUOUS = "ambiguous"  # All was read, and the target is only one of several that the caller may wait for.
    CALLEE_UNREAD = "callee_unread"  # The request is known, but the target's stack or mailbox could not be read.
    UNREADABLE = "unreadable"  # Something else that the proof needs could not be read.

    @property
    def holds(self) -> bool:
        return self in (Proof.HANDLING, Proof.PROVED)

    @property
    def is_blind(self) -> bool:
        return self in (Proof.CALLEE_UNREAD, Proof.UNREADABLE)


@dataclass(frozen=True, kw_only=True)
class Blocked:
    """What a rule has found of one process. With no `waits`, it is blocked on something that cannot be followed."""

    kind: str
    waits: tuple[Wait, ...] = ()
    any_one: bool = False  # Any one of the targets can end the wait. Otherwise all of them must answer.
    resource: str | None = None  # The lock, pool or application that it waits for.
    request: str | None = None  # The outline of what it asked.
    addressed_as: object = None  # The shape of the address that it called, which may be a name of the target.
    timeout_ms: int | None = None
    timeout_is_left: bool = False  # `timeout_ms` is what is left of the timeout now, and not what was given.
    timeout_read: bool = True  # If not, a `timeout_ms` of None says nothing.
    doubt: str | None = None  # Why a cycle through it is at best suspected. It may name {caller} and {callee}.
    unread: str | None = None  # What could not be read, as in "the stack of {caller} is ...". The targets are guesses.
    routine: bool = False  # It is normal for this wait to last, as for a read from a terminal.
