"""What a rule is: how to recognise one kind of wait, how to read it, and how to speak of it."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from bridge.model.facts import Glance, Posture
from bridge.model.waits import Blocked, Target
from bridge.rules.evidence import Evidence, Signs

Name = tuple[str, str]
"""A module and a function. Arities are left out, since they change between releases."""


class Leads(NamedTuple):
    """Whom the processes in one posture may be waiting for. No real target may be missing."""

    targets: Sequence[Target]
    exact: bool  # These are the very targets that reading the process would give.
    any_one: bool = False
    routine: bool = False  # As in `Blocked`.
    may_be_self: bool = False  # A process that has mail may be waiting for itself, without a monitor.
    resource: str | None = None  # As in `Blocked`, where it is the same for all of them.


NO_WAIT = Leads((), exact=True)
"""The processes in this posture wait for nobody that can be followed."""
MUST_READ = Leads((), exact=False)
"""Cheap facts do not tell whom they wait for, so each of them must be read."""


def must_read(_: Evidence, __: Posture) -> Leads:
    return MUST_READ


def monitored(_: Evidence, posture: Posture) -> Leads:
    """The leads of a wait that monitors its target, as every call does."""
    targets = tuple(dict.fromkeys(posture.monitors))
    return Leads(targets, exact=len(targets) <= 1)


def monitored_or_self(evidence: Evidence, posture: Posture) -> Leads:
    """The same for a wait whose request may go to the waiter itself, which makes no monitor."""
    return monitored(evidence, posture)._replace(may_be_self=True)


@dataclass(frozen=True, kw_only=True)
class Kind:
    """One kind of wait. Its functions are pure: they see a node only through `Evidence`."""

    name: str  # The `waits` value of a member.
    sentence: str  # What the waiter does. It may name {next} and {resource}.
    functions: tuple[Name, ...]
    """The process is asleep in one of these. The module "*" matches any module, and an empty tuple any function."""
    read: Callable[[Evidence, Glance], Blocked | None]  # None means that this is no such wait; the next kind is tried.
    under: tuple[Name, ...] = ()  # If any are given, one of them must be in the stack trace too.
    leads: Callable[[Evidence, Posture], Leads | None] = monitored
    """Finds the leads from cheap facts, so that most processes are never read. With None, the next kind is tried."""
    synchronous: bool = False
    """The waiter does nothing else between its request and the answer. A wrong True can prove a false deadlock."""
    worth_showing: bool = False  # A lasting wait with no target is reported even if nobody waits behind it.
    shared: bool = False  # The targets can change while the waiter lies still, as the holders of a lock do.
    on_holders: bool = True  # The targets of a shared wait hold what it wants. Otherwise they work for it.
    holding: str = "{resource}"  # What such a holder holds.
    retries: bool = False  # The waiter sleeps, wakes to try again, and sleeps again.
    ring_only: bool = False  # The process idles, and counts only if it monitors another that idles there too.
    resource_sentence: str | None = None  # Replaces `sentence` for a wait that has a resource.
    cure: str | None = None  # One sentence on how a program usually gets rid of a deadlock through this wait.

    def matches(self, posture: Posture) -> bool:
        module, name, _ = posture.function
        if self.functions and (module, name) not in self.functions and ("*", name) not in self.functions:
            return False
        return not self.under or any(place.function[:2] in self.under for place in posture.stack)


@dataclass(frozen=True, kw_only=True)
class Family:
    """The rules of one module: its kinds of wait, and the signs by which the other side of such a wait is known."""

    kinds: tuple[Kind, ...] = ()
    signs: Signs = field(default_factory=Signs)
    idle: tuple[Name, ...] = ()  # The functions in which this family's servers wait between requests.
