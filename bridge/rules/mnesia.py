"""Waits of Mnesia's transactions for locks.

Mnesia keeps its transactions from waiting for each other in a cycle: an older one is queued behind a younger one, and
a younger one gives up its locks, sleeps and starts again. It cannot see a transaction that waits for anything else.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

from bridge.model.facts import HIDDEN, Frame, Glance, Posture, Shape, Unread
from bridge.model.waits import Blocked, Target
from bridge.rules import slots
from bridge.rules.evidence import Evidence
from bridge.rules.holders import unknown_holders, waits_on
from bridge.rules.kind import Family, Kind, Leads
from bridge.rules.requests import UNKNOWN_LAYOUT, guessed
from bridge.rules.spelling import module_text, shape_text
from bridge.term import Atom, Pid

_QUEUED, _RESTARTING = "mnesia_lock", "mnesia_restart"
_LOCK_TABLE = "the table of Mnesia's locks"
_MANAGER = Atom("mnesia_tm")
_SOME_LOCK = "a Mnesia lock"
_LONGEST_JITTER_MS = 500  # Before attempt n + 1, a transaction sleeps n * n ms and up to this much more.
_CURE = "Do not call or wait for another process inside a Mnesia transaction: do that before it, or after it."
_DOUBT = (
    "the transaction of {caller} starts again and again, and every older one that has a lock is stuck, but Mnesia does "
    "not show which lock it fails to get, or that {callee} has it"
)


class Tid(NamedTuple):
    """A transaction. A nested one has the id of the outermost, and one that starts again keeps its id."""

    counter: int
    pid: Pid
    seen_on: Atom  # The node at whose locker it has a lock or a request.


class Request(NamedTuple):
    """A request in a locker's queue."""

    resource: str
    mode: str
    identity: Shape
    blockers: list[Tid]


class Locks(NamedTuple):
    """What one node's locker shows, as erlang_src/agent/ddbridge_locks.erl gives it."""

    nodes: list[Atom]  # The nodes on which Mnesia runs.
    tids: list[Shape]  # The transactions that hold or await a lock here.
    queue: list[Shape]


def _locks(evidence: Evidence, node: Atom) -> Locks | Unread:
    answer = evidence.ask(node, "mnesia_locks")
    return answer if isinstance(answer, Unread) else Locks(*answer)


def _resource(oid: Shape) -> str:
    match oid:
        case ("______GLOBAL_____", key):
            return f"the Mnesia lock {shape_text(key)}"
        case (Atom() as table, "______WHOLETABLE_____" | "______STICK_____"):
            return f"the Mnesia table {module_text(table)}"
        case (Atom() as table, key):
            return f"the key {shape_text(key)} of the Mnesia table {module_text(table)}"
    return _SOME_LOCK


def _request_of(evidence: Evidence, pid: Pid, node: Atom) -> Request | Unread | None:
    locks = _locks(evidence, node)
    if isinstance(locks, Unread):
        return locks
    for oid, key_hash, mode, requests, conflicting, first_in_line in locks.queue:
        for waiter, tid in requests:
            if waiter == pid:
                # A request that conflicts with no held lock stands behind another request, which does.
                blockers = [each for each in conflicting if each != tid] or [first_in_line]
                others = [Tid(each[1], each[2], node) for each in blockers if each != tid]
                return Request(_resource(oid), str(mode), (tid[1], key_hash), others)
    return None


def _releaser(evidence: Evidence, tid: Tid) -> Target:
    """The process that has to go on for the transaction's locks to be released.

    A transaction's own process does not wait for its commit to be applied on the other nodes. Once it has left the
    transaction, what it waits for has no bearing on the locks, which the transaction manager will release.
    """
    return tid.pid if _is_still_in(evidence, tid) else (_MANAGER, tid.seen_on)


def _is_still_in(evidence: Evidence, tid: Tid) -> bool:
    match evidence.dictionary(tid.pid, "mnesia_activity_state"):
        case Unread():  # It is out of sight, and so is not known to wait for anything.
            return True
        case (_, ("tid", counter, _), _):
            return counter in (tid.counter, HIDDEN)
    # The dictionary of a very large process is not read. A process is linked to its manager during a transaction.
    links, manager = evidence.info(tid.pid, "links"), evidence.glance((_MANAGER, tid.pid.node))
    return bool(manager and isinstance(links, list) and manager.pid in links)


def _read_queued(evidence: Evidence, glance: Glance) -> Blocked:
    """The lockers' queues name the waiter, so its stack is not needed. A transaction asks its own node first."""
    pid = glance.pid
    found = [_request_of(evidence, pid, pid.node)]
    if found[0] is None and not isinstance(locks := _locks(evidence, pid.node), Unread):
        found = evidence.each(lambda node: _request_of(evidence, pid, node), sorted(locks.nodes))
    if not (requests := [each for each in found if isinstance(each, Request)]):
        unread = next((each for each in found if isinstance(each, Unread)), None)
        return unknown_holders(_QUEUED, _SOME_LOCK, _LOCK_TABLE, unread) if unread else Blocked(kind=_QUEUED)
    # Observers may see different nodes, so the id of each wait rests on its own blocker alone.
    blockers = [tid for request in requests for tid in request.blockers]
    holders = zip(blockers, evidence.each(lambda tid: _releaser(evidence, tid), blockers), strict=True)
    each = (waits_on(pid, [holder], _QUEUED, (requests[0].identity, tid.counter)) for tid, holder in holders)
    waits = tuple(dict.fromkeys(wait for found in each for wait in found))
    return Blocked(kind=_QUEUED, waits=waits, resource=requests[0].resource, request=requests[0].mode)


def _restart(frames: Sequence[Frame]) -> tuple[Shape, list[Atom], int | None] | None:
    """The transaction's id, the nodes whose lockers it has asked, and the time within which it gives up."""
    match slots.slots_of(frames[1:2], "mnesia_tm", "restart"):
        case [_, "infinity", int(), *_, list(nodes), tuple(["tid", _, Pid()]) as tid]:
            return tid, nodes, None
        case [_, int(retries), int(attempt), *_, list(nodes), tuple(["tid", _, Pid()]) as tid]:
            sleeps = max(retries, 1)
            return tid, nodes, sleeps * ((attempt + sleeps) ** 2 + _LONGEST_JITTER_MS)
    return None


def _read_restarting(evidence: Evidence, glance: Glance) -> Blocked | None:
    """The lock that was refused shows nowhere. Only an older transaction can be the cause of a refusal."""
    frames = evidence.frames(glance.pid)
    if isinstance(frames, Unread):
        return guessed(_RESTARTING, glance, _restart_leads(evidence, glance.posture).targets, frames)
    if not frames or frames[0].function != glance.posture.function:
        return None
    restart = _restart(frames)
    if not restart or not all(isinstance(node, Atom) for node in restart[1]):
        return guessed(_RESTARTING, glance, (), UNKNOWN_LAYOUT)
    (_, counter, owner), nodes, timeout_ms = restart
    older = []
    for node, locks in zip(nodes, evidence.each(lambda node: _locks(evidence, node), nodes), strict=True):
        if isinstance(locks, Unread):
            return unknown_holders(_RESTARTING, _SOME_LOCK, _LOCK_TABLE, locks)
        # Transactions of several nodes may have the same counter. A counter of 2**32 or more is hidden.
        others = (Tid(theirs, pid, node) for _, theirs, pid in locks.tids if pid != owner)
        older += [tid for tid in others if counter is HIDDEN or tid.counter <= counter]
    holders = evidence.each(lambda tid: _releaser(evidence, tid), older)
    tenures = sorted({(tid.counter, tid.pid.wire) for tid in older})
    return Blocked(
        kind=_RESTARTING,
        waits=waits_on(glance.pid, holders, _RESTARTING, (counter, tenures)),
        any_one=True,
        resource=_SOME_LOCK,
        timeout_ms=timeout_ms,
        timeout_is_left=True,
        timeout_read=timeout_ms is None,
        doubt=_DOUBT,
        routine=not holders,
    )


def _all_locks(evidence: Evidence, node: Atom) -> list[Locks]:
    here = _locks(evidence, node)
    found = [] if isinstance(here, Unread) else evidence.each(lambda other: _locks(evidence, other), sorted(here.nodes))
    return [locks for locks in found if not isinstance(locks, Unread)]


def _queued_leads(evidence: Evidence, posture: Posture) -> Leads:
    """All the transactions that are in the way of some request. While none of them waits, no waiter is read."""
    queues = (entry for locks in _all_locks(evidence, posture.node) for entry in locks.queue)
    return Leads(slots.pids(tid[2] for *_, conflicting, first in queues for tid in (*conflicting, first)), exact=False)


def _restart_leads(evidence: Evidence, posture: Posture) -> Leads:
    """All the transactions that hold or await a lock."""
    tids = (tid for locks in _all_locks(evidence, posture.node) for tid in locks.tids)
    return Leads(slots.pids(tid[2] for tid in tids), exact=False, resource=_SOME_LOCK)


FAMILY = Family(
    kinds=(
        Kind(
            name=_QUEUED,
            sentence="waits in a transaction for {resource}, behind the transaction of {next}",
            functions=tuple(
                ("mnesia_locker", name)
                for name in ("receive_wlocks", "l_req_rec", "do_sticky_lock", "sticky_flush", "flush_remaining")
            ),
            read=_read_queued,
            leads=_queued_leads,
            shared=True,
            worth_showing=True,
            cure=_CURE,
        ),
        Kind(
            name=_RESTARTING,
            sentence="restarts its transaction for want of {resource}, and the older transaction of {next} has locks",
            functions=(("timer", "sleep"),),
            under=(("mnesia_tm", "restart"),),
            read=_read_restarting,
            leads=_restart_leads,
            shared=True,
            retries=True,
            worth_showing=True,
            cure=_CURE,
        ),
    )
)
