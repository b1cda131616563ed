"""What a rule is: how to recognise one kind of wait, how to read it, and how to speak of it."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from bridge.model.facts import Facts, Frame, Glance, Posture, Ref, Shape
from bridge.model.waits import Blocked, Target
from bridge.term import Pid

Name = tuple[str, str]
"""A module and a function. Arities are left out, since they change between releases."""


class Leads(NamedTuple):
    """Whom the processes in one posture may be waiting for. No real target may be missing."""

    targets: Sequence[Target]
    exact: bool  # These are the very targets that reading the process would give.
    any_one: bool = False


def monitored(_: Facts, posture: Posture) -> Leads:
    """The leads of a wait that monitors its target, as every call does."""
    targets = tuple(dict.fromkeys(posture.monitors))
    return Leads(targets, exact=len(targets) == 1)


@dataclass(frozen=True, kw_only=True)
class Kind:
    """One kind of wait. Its functions are pure: they see a node only through `Facts`."""

    name: str  # The `waits` value of a member.
    sentence: str  # What the waiter does. It may name {next} and {resource}.
    functions: tuple[Name, ...]  # The process is asleep in one of these. The module "*" stands for any module.
    read: Callable[[Facts, Glance], Blocked | None]  # None means that this is no such wait; the next kind is tried.
    under: tuple[Name, ...] = ()  # If any are given, one of them must be in the stack trace too.
    leads: Callable[[Facts, Posture], Leads | None] | None = monitored
    """Finds the leads from cheap facts, so that most processes are never read. Without it, every waiter is read."""
    shared: bool = False  # The targets can change while the waiter lies still, as the holders of a lock do.
    retries: bool = False  # The waiter sleeps, wakes to try again, and sleeps again.
    ring_only: bool = False  # The function is one of idling. It counts only if the process monitors another in it.
    resource_sentence: str | None = None  # Replaces `sentence` for a wait that has a resource.
    cure: str | None = None  # One sentence on how a program usually gets rid of a deadlock through this wait.

    def matches(self, posture: Posture) -> bool:
        module, name, _ = posture.function
        if self.functions and (module, name) not in self.functions and ("*", name) not in self.functions:
            return False
        return not self.under or any(place.function[:2] in self.under for place in posture.stack)


class Debt(NamedTuple):
    """An answer that a process has yet to give. `caller` is None where the frames do not show it."""

    caller: Pid | None
    ref: Ref
    in_hand: bool = True  # The request made the process do what it is doing. Otherwise it waits in an inner queue.


@dataclass(frozen=True, kw_only=True)
class Family:
    """The rules of one module: its kinds of wait, and the evidence that the other side of such a wait shows."""

    kinds: tuple[Kind, ...] = ()
    debts: Callable[[Sequence[Frame]], Iterable[Debt]] | None = None  # The requests that a stack is working on.
    request: Callable[[Shape], Debt | None] | None = None  # Recognises a queued message as a request.
    idle: tuple[Name, ...] = ()  # The functions in which this family's servers wait between requests.
    own_queues: tuple[str, ...] = ()  # The modules whose frames hold a queue of requests, and so are read in full.
