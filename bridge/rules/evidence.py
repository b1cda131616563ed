"""Decides whether a process still owes the answer to a request, so that nobody else can give it.

It does if the request is in its mailbox, or is the one that it is handling. A `From` that it keeps in its state is no
evidence, since another process may have that too. Each family of rules says how its own requests look.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

from bridge.model.facts import HIDDEN, Effort, Facts, Frame, Ref, Shape, Unread, parts
from bridge.model.waits import Proof, Wait, is_request
from bridge.term import Pid


class Debt(NamedTuple):
    """An answer that a process has yet to give. `caller` is None where the facts do not show it.

    Confirmation relies on `in_hand`, so a queued request must have it false.
    """

    caller: Pid | None
    ref: Ref
    in_hand: bool = True  # The request made the process do what it is doing. Otherwise it lies in a queue.
    sole: bool = False  # The process exists only to give this answer, as a task does.
    has_bare_tag: bool = False  # Its `From` is `{Pid, Ref}`, which `gen:reply` answers at the pid, not at an alias.


def debt_to(sender: Shape, *, in_hand: bool = True) -> Debt | None:
    """The debt that a `From` stands for. Its tag is a reference, or holds one, as `[alias | Ref]` does."""
    match sender:
        case tuple([caller, tag]) if isinstance(caller, Pid) or caller is HIDDEN:
            ref = next((part for part in parts(tag) if isinstance(part, Ref)), None)
            return Debt(None if caller is HIDDEN else caller, ref, in_hand, has_bare_tag=tag is ref) if ref else None
    return None


class Signs(NamedTuple):
    """How a family's requests show in the process that must answer them."""

    in_frames: Callable[[Sequence[Frame]], Iterable[Debt]] = lambda _: ()
    in_message: Callable[[Shape], Debt | None] = lambda _: None
    own_queues: tuple[str, ...] = ()  # The modules whose frames hold a queue of requests, and so are read in full.
    is_cut: Callable[[Sequence[Frame]], bool] = lambda _: False  # Such a queue is past the end of what was read.


class Evidence(Facts):
    """The facts, together with what the signs of all families make of them."""

    def __init__(self, facts: Facts, signs: Sequence[Signs]) -> None:
        super().__init__(facts.nodes, facts.effort, facts.known)
        self._signs = signs

    def with_effort(self, effort: Effort) -> Evidence:
        return Evidence(super().with_effort(effort), self._signs)

    def debts(self, pid: Pid) -> list[Debt] | Unread:
        """The requests that the stack of `pid` shows it to be handling, or to keep in a queue of its own."""
        frames = self._frames_with_queue(pid)
        if isinstance(frames, Unread):
            return frames
        return [debt for signs in self._signs for debt in signs.in_frames(frames)]

    def _frames_with_queue(self, pid: Pid) -> Sequence[Frame] | Unread:
        """The outermost of such modules is the process's own behaviour. An inner one only makes a call."""
        frames = self.frames(pid)
        modules = [] if isinstance(frames, Unread) else [frame.function.module for frame in frames]
        queues = [module for module in modules if any(module in signs.own_queues for signs in self._signs)]
        return self.frames(pid, wide=queues[-1]) if queues else frames

    def queued(self, pid: Pid, about: Pid | Ref) -> list[Debt] | Unread:
        """The requests in the mailbox of `pid` that are from this caller, or have this reference."""
        messages = self.mailbox(pid, about)
        if isinstance(messages, Unread):
            return messages
        requests = (signs.in_message(message) for message in messages for signs in self._signs)
        return [debt for debt in requests if debt and about in (debt.caller, debt.ref)]

    def owes(self, wait: Wait) -> Proof:
        """What the target's side shows of a wait. That the caller is still in it must be shown separately."""
        if wait.target_node not in self.nodes:
            return Proof(self.attested(wait))
        callee = self.glance(wait.target)
        if callee is None:
            return Proof.UNPROVED
        assert isinstance(wait.call, tuple)
        if is_request(wait):
            return self._holds_request(callee.pid, Ref(wait.call))
        match wait.call[0]:
            case "start":  # Only a child acknowledges its own start.
                return Proof.HANDLING if self.info(callee.pid, "parent") == wait.caller else Proof.UNPROVED
            case "ambiguous":
                return Proof.AMBIGUOUS
            case "unreadable":
                return Proof.UNREADABLE
        return Proof.PROVED  # The caller's rule has all the other evidence. Here it is enough that the target lives.

    def _holds_request(self, callee: Pid, ref: Ref) -> Proof:
        debts = self.debts(callee)
        if not isinstance(debts, Unread) and (held := [debt for debt in debts if debt.ref == ref]):
            return Proof.HANDLING if held[0].in_hand else Proof.PROVED
        queued = self.queued(callee, ref)
        if not isinstance(queued, Unread) and queued:
            return Proof.PROVED
        frames = self._frames_with_queue(callee)
        is_unread = isinstance(frames, Unread) or any(signs.is_cut(frames) for signs in self._signs)
        return Proof.CALLEE_UNREAD if is_unread or isinstance(queued, Unread) else Proof.UNPROVED
