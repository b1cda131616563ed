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
from bridge.rules.holders import in_order, unknown_holders, waits_on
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


def _locks_like(evidence: Evidence, node: Atom, key: Shape) -> list[Shape] | Unread:
    """The rows that may be this lock. Only a key that a shape gives exactly can be looked up."""
    exact = all(isinstance(part, tuple | Atom | int | Pid | bytes) for part in parts(key))
    rows = evidence.rows(node, "global_locks", key if exact else HIDDEN)
    return rows if isinstance(rows, Unread) else [row for row in rows if same(row[0], key) is not False]


def _read(evidence: Evidence, glance: Glance) -> Blocked | None:
    frames = evidence.frames(glance.pid, text="global")
    if isinstance(frames, Unread):
        return guessed(_KIND, glance, _leads(evidence, glance.posture).targets, frames)
    if not frames or frames[0].function != glance.posture.function:
        return None
    if not (attempt := _attempt(frames)):
        return guessed(_KIND, glance, (), UNKNOWN_LAYOUT)
    resource = f"global lock {shape_text(attempt.key)}"
    tables = evidence.each(lambda node: _locks_like(evidence, node, attempt.key), attempt.nodes)
    rows = [row for table in tables if not isinstance(table, Unread) for row in table]
    rows = [row for row in rows if not same(row[1], attempt.requester)]
    certain = [row for row in rows if same(row[0], attempt.key) and same(row[1], attempt.requester) is False]
    # The time is only a bound, so no claim is made that it ends before another member's timeout.
    blocked = Blocked(
        kind=_KIND,
        resource=resource,
        timeout_ms=attempt.timeout_ms,
        timeout_is_left=True,
        timeout_read=attempt.timeout_ms is None,
    )
    if certain:
        # Each holder stands with the reference of a monitor, which is new whenever the lock is taken.
        tenures = slots.within(row[2] for row in certain)
        return replace(blocked, waits=waits_on(glance.pid, in_order(slots.pids(tenures)), _KIND, slots.refs(tenures)))
    if rows:
        holders = in_order(slots.pids(slots.within(row[2] for row in rows)))
        guesses = tuple(Wait(glance.pid, UNREADABLE, holder) for holder in holders)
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
