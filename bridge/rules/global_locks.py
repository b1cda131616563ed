"""Waits in `global:set_lock` and `global:trans`, which try for a lock on some nodes, sleep, and try again.

The waiter's frame holds the lock's id and its nodes. On each of them the table `global_locks` names those who hold the
lock. The waiter needs all of them to release it, unless they hold it under the waiter's own requester id.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from bridge.model.facts import HIDDEN, Frame, Glance, Pairs, Posture, Shape, Unread, parts
from bridge.model.waits import Blocked, Wait
from bridge.rules import slots
from bridge.rules.evidence import Evidence
from bridge.rules.holders import unknown_holders, waits_on
from bridge.rules.kind import MUST_READ, Family, Kind, Leads
from bridge.rules.requests import UNKNOWN_LAYOUT, UNREADABLE, guessed
from bridge.rules.spelling import shape_text
from bridge.term import Atom, Pid

_KIND = "global_lock"
_LONGEST_SLEEP_MS = 8000  # The longest sleep of `global` doubles from 250 ms up to this.
_DOUBLINGS = 5


class Attempt(NamedTuple):
    key: Shape
    requester: Shape
    nodes: list[Atom]
    timeout_ms: int | None  # It gives up within this time.


class Hold(NamedTuple):
    """One process's hold of a lock on one node."""

    pid: Pid
    node: Atom
    monitor: Shape  # This reference is new each time that the lock is taken.
    is_certain: bool  # If not, hidden parts leave open whether it is in the waiter's way.


def same(one: Shape, other: Shape) -> bool | None:
    """Whether two shapes stand for the same term. None if that depends on a hidden part."""
    if one is HIDDEN or other is HIDDEN:
        return None
    if type(one) is not type(other):  # Python takes `true` for 1, and an atom for a string.
        return None if {type(one), type(other)} == {str, list} else False
    if isinstance(one, Pairs):  # A large map is printed in another order than it is read.
        return True if same(one.items, other.items) else None
    if not isinstance(one, tuple | list):
        return bool(one == other)
    found = [same(mine, theirs) for mine, theirs in zip(one, other, strict=False)]
    if len(one) != len(other):
        was_cut = any(each and each[-1] is HIDDEN for each in (one, other))
        found.append(None if was_cut else False)
    return False if False in found else None if None in found else True


def _attempt(frames: Sequence[Frame]) -> Attempt | None:
    match slots.slots_of(frames[1:2], "global", "set_lock"):
        case [int(times), int() | "infinity" as retries, list(nodes), tuple([key, requester])]:
            if all(isinstance(node, Atom) for node in nodes):
                return Attempt(
                    key, requester, nodes, _time_to_give_up(times, retries) if retries != "infinity" else None
                )
    return None


def _time_to_give_up(times: int, retries: Shape) -> int:
    """The most that the present sleep, and those of the retries after it, can add up to."""
    short = range(times, min(times + retries, _DOUBLINGS + 1))
    return int(sum(125 * 2**each for each in short) + (retries - len(short)) * _LONGEST_SLEEP_MS)


def _holds_on(evidence: Evidence, node: Atom, attempt: Attempt) -> list[Hold] | Unread:
    """Those who may be in the way on one node. Only a key that its shape gives exactly can be looked up."""
    exact = all(isinstance(part, tuple | Atom | int | Pid | bytes) for part in parts(attempt.key))
    rows = evidence.rows(node, "global_locks", attempt.key if exact else HIDDEN)
    if isinstance(rows, Unread):
        return rows
    holds = []
    for key, requester, sharers in rows:
        same_key, same_requester = same(key, attempt.key), same(requester, attempt.requester)
        if same_key is not False and not same_requester and sharers is not HIDDEN:
            is_certain = bool(same_key) and same_requester is False
            pairs = (pair for pair in sharers if isinstance(pair, tuple) and isinstance(pair[0], Pid))
            holds += [Hold(pid, node, monitor, is_certain) for pid, monitor in pairs]
    return holds


def _waits(waiter: Pid, holds: list[Hold]) -> tuple[Wait, ...]:
    """One wait for each holder. Observers may see different nodes, so its id rests on the one that all of them see."""
    nearest: dict[Pid, Hold] = {}
    for hold in sorted(holds, key=lambda hold: (hold.node != waiter.node, hold.node != hold.pid.node, hold.node)):
        nearest.setdefault(hold.pid, hold)
    return tuple(wait for pid, hold in nearest.items() for wait in waits_on(waiter, [pid], _KIND, hold.monitor))


def _read(evidence: Evidence, glance: Glance) -> Blocked | None:
    frames = evidence.frames(glance.pid, text="global")
    if isinstance(frames, Unread):
        return guessed(_KIND, glance, _leads(evidence, glance.posture).targets, frames)
    if not frames or frames[0].function != glance.posture.function:
        return None
    if not (attempt := _attempt(frames)):
        return guessed(_KIND, glance, (), UNKNOWN_LAYOUT)
    resource = f"global lock {shape_text(attempt.key)}"
    tables = evidence.each(lambda node: _holds_on(evidence, node, attempt), attempt.nodes)
    holds = [hold for table in tables if not isinstance(table, Unread) for hold in table]
    # The time is only a bound, so no claim is made that it ends before another member's timeout.
    blocked = Blocked(
        kind=_KIND,
        resource=resource,
        timeout_ms=attempt.timeout_ms,
        timeout_is_left=True,
        timeout_read=attempt.timeout_ms is None,
    )
    if certain := [hold for hold in holds if hold.is_certain]:
        return replace(blocked, waits=_waits(glance.pid, certain))
    if holds:
        guesses = tuple(Wait(glance.pid, UNREADABLE, holder) for holder in dict.fromkeys(hold.pid for hold in holds))
        unread = "the id of the lock that {caller} waits for holds data, so it cannot be told from that of {callee}"
        return replace(blocked, waits=guesses, any_one=True, unread=unread)
    if unread_tables := [table for table in tables if isinstance(table, Unread)]:
        return unknown_holders(_KIND, resource, "the table of the lock that {caller} waits for", unread_tables[0])
    return replace(blocked, routine=True)  # The lock is free, and the next try will take it.


def _leads(evidence: Evidence, _: Posture) -> Leads:
    """The holders of all locks. While none of them waits for anything, no waiter's stack is read."""
    found = evidence.each(lambda node: evidence.ask(Atom(node), "global_holders"), sorted(evidence.nodes))
    if any(isinstance(holders, Unread) for holders in found):
        return MUST_READ
    return Leads(slots.pids(holder for holders in found for holder in holders), exact=False)


FAMILY = Family(
    kinds=(
        Kind(
            name=_KIND,
            sentence="waits for {resource}, which {next} holds",
            functions=(("global", "random_sleep"),),
            under=(("global", "set_lock"),),
            read=_read,
            leads=_leads,
            shared=True,
            retries=True,
            worth_showing=True,
            cure="Take locks in one order everywhere, and do not wait for a process that may need a lock while holding it.",
        ),
    )
)
