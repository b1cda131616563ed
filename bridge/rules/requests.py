"""Finds whom a process waits for when it has sent a request, or started a worker, and awaits the answer.

The top frame holds the request's reference, and the target is among the processes that the caller monitors. If there
are several, the one that owes an answer under that reference is the target. Calls, rpc and tasks all work this way.
"""

from __future__ import annotations

from collections.abc import Sequence

from bridge.model.facts import Frame, Glance, Ref, Shape, Unread
from bridge.model.waits import Blocked, Proof, Target, Wait, node_of
from bridge.rules import slots
from bridge.rules.evidence import Debt, Evidence
from bridge.term import Atom, Pid

# A server may monitor any number of clients. They are asked in groups, so that most are never read, and no more
# than this many in all, since each costs a backtrace and a look at its mailbox.
_GROUP, _MAX_ASKED = 64, 2048
UNKNOWN_LAYOUT = Unread("has a layout that this release of ddbridge does not know")
SOME_UNREAD = "{caller} monitors several processes, and not all of them could be read"
UNREADABLE = (Atom("unreadable"),)
"""The id of a wait whose targets are guesses, because something could not be read."""


def top_slots(evidence: Evidence, glance: Glance, *, wide: bool = False) -> tuple[Shape, ...] | Unread | None:
    """The slots of the function in which the process waits. None if it has moved on since the glance."""
    function = glance.posture.function
    frames = evidence.frames(glance.pid, wide=function.module if wide else "")
    if isinstance(frames, Unread):
        return frames
    return frames[0].slots if frames and frames[0].function == function else None


def possible_targets(glance: Glance) -> list[Target]:
    """The monitored processes. A request to oneself makes no monitor, so a process with mail is among them too."""
    return list(dict.fromkeys([*glance.posture.monitors, *([glance.pid] if glance.queue else [])]))


def tagged(tag: str, refs: Sequence[Ref] = ()) -> tuple[Atom | int, ...]:
    """The id of a wait that is no request. A reference, where there is one, tells one such wait from the next."""
    return (Atom(tag), *(refs[0].words if refs else ()))


def guessed(kind: str, glance: Glance, targets: Sequence[Target], stack: Unread) -> Blocked:
    """The wait of a process whose stack could not be read. It is never proved."""
    waits = tuple(Wait(glance.pid, UNREADABLE, target) for target in dict.fromkeys(targets))
    return Blocked(kind=kind, waits=waits, unread=f"the stack of {{caller}} {stack.reason}", timeout_read=False)


def await_one(
    kind: str, evidence: Evidence, glance: Glance, targets: Sequence[Target], hints: Sequence[Target] = ()
) -> Blocked | None:
    """The wait for one answer from one of `targets`. The `hints` among them are asked first.

    The largest number in the top frame is taken for the timeout.
    """
    targets = list(dict.fromkeys(targets))
    top = top_slots(evidence, glance)
    if top is None:
        return None
    if isinstance(top, Unread):
        return _from_the_other_end(kind, evidence, glance, targets, top)
    if not (refs := slots.refs(top)):
        # A process that is only entering or leaving its wait shows no reference either.
        asleep = evidence.info(glance.pid, "status") == "waiting"
        return guessed(kind, glance, targets, UNKNOWN_LAYOUT) if asleep else None
    hinted = [target for target in targets if target in hints or target in slots.pids(top)]
    waits, unread = _choose(evidence, glance.pid, refs, targets, hinted)
    return Blocked(kind=kind, waits=waits, timeout_ms=slots.timeout_in(top), unread=unread)


def await_all(
    kind: str,
    evidence: Evidence,
    glance: Glance,
    targets: Sequence[Target],
    refs: Sequence[Ref],
    timeout_ms: int | None,
) -> Blocked:
    """The wait for all of those `targets` that owe an answer under one of `refs`."""
    targets = list(dict.fromkeys(targets))
    found = evidence.each(lambda target: _debt_of(evidence, glance.pid, refs, target), targets)
    waits = [wait for wait, proof in found if proof.holds]
    # Confirmation finds out if a cycle leads through one of these, and then calls the cycle unread.
    waits += [wait._replace(call=UNREADABLE) for wait, proof in found if proof.is_blind]
    unread = "the stack of {callee} could not be read" if any(proof.is_blind for _, proof in found) else None
    return Blocked(kind=kind, waits=tuple(waits), timeout_ms=timeout_ms, unread=unread)


def _choose(
    evidence: Evidence, caller: Pid, refs: list[Ref], targets: list[Target], hinted: list[Target]
) -> tuple[tuple[Wait, ...], str | None]:
    """The waits, and what could not be read if they are guesses for that reason."""
    if len(refs) == 1 and len(targets) == 1:
        return (Wait(caller, refs[0].words, targets[0]),), None
    found = evidence.each(lambda target: _debt_of(evidence, caller, refs, target), hinted)
    others: list[Target] = []
    if not any(proof.holds for _, proof in found):
        if len(hinted) == 1 and len(refs) == 1:
            return (Wait(caller, refs[0].words, hinted[0]),), None
        others = _likeliest_first(evidence, [target for target in targets if target not in hinted])
        for start in range(0, min(len(others), _MAX_ASKED), _GROUP):
            group = others[start : start + _GROUP]
            found += evidence.each(lambda target: _debt_of(evidence, caller, refs, target), group)
            if any(proof.holds for _, proof in found):
                break
    if owed := [wait for wait, proof in found if proof.holds]:
        return (owed[0],), None
    if blind := [wait.target for wait, proof in found if proof.is_blind] + others[_MAX_ASKED:]:
        guesses = tuple(Wait(caller, UNREADABLE, target) for target in blind)
        return guesses, SOME_UNREAD
    # No process has the request, so its answer is deferred, and any of these may have deferred it.
    unsure = hinted or targets
    call = refs[0].words if len(unsure) == 1 else tagged("ambiguous", refs)
    return tuple(Wait(caller, call, target) for target in unsure), None


def _debt_of(evidence: Evidence, caller: Pid, refs: Sequence[Ref], target: Target) -> tuple[Wait, Proof]:
    """The wait on `target` under the reference for which it owes an answer, or else under the first."""
    if len(refs) > 2 and (callee := evidence.glance(target)):
        # With n references and n targets, trying every pair would cost n squared.
        debts, queued = evidence.debts(callee.pid), evidence.queued(callee.pid, caller)
        held = {debt.ref for found in (debts, queued) if not isinstance(found, Unread) for debt in found}
        refs = sorted(held.intersection(refs)) or refs[:1]
    waits = [Wait(caller, ref.words, target) for ref in refs]
    found = list(zip(waits, evidence.each(evidence.owes, waits), strict=True))
    return max(found, key=lambda pair: (pair[1].holds, pair[1].is_blind))


def _likeliest_first(evidence: Evidence, targets: list[Target]) -> list[Target]:
    """A callee has the request in its mailbox, or else is somewhere inside a callback."""

    def rank(target: Target) -> tuple[bool, int]:
        glance = evidence.glance(target)
        return (False, 0) if glance is None else (glance.queue == 0, -len(glance.posture.stack))

    if len(targets) <= _GROUP:
        return targets
    ranks = dict(zip(targets, evidence.each(rank, targets), strict=True))
    return sorted(targets, key=ranks.__getitem__)


def _from_the_other_end(kind: str, evidence: Evidence, glance: Glance, targets: list[Target], stack: Unread) -> Blocked:
    """The wait of a process whose own stack cannot be read.

    If it monitors one process only, and that one holds a request from it, then that is the request that it waits for.
    With several monitors, an earlier request that it does not wait for would look the same, so it stays a guess.
    """
    asked = _likeliest_first(evidence, targets)[:_MAX_ASKED]
    latest = evidence.each(lambda target: _latest_request(evidence, glance.pid, target), asked)
    holders = {target: debt for target, debt in zip(asked, latest, strict=True) if debt}
    if len(glance.posture.monitors) == 1 and len(targets) == 1 and holders:
        wait = Wait(glance.pid, holders[targets[0]].ref.words, targets[0])
        return Blocked(kind=kind, waits=(wait,), timeout_read=False)
    named = [target for target, debt in holders.items() if debt.caller == glance.pid]
    unseen = [target for target in targets if node_of(target) not in evidence.nodes]
    return guessed(kind, glance, [*named, *unseen] if named else targets, stack)


def _latest_request(evidence: Evidence, caller: Pid, target: Target) -> Debt | None:
    callee = evidence.glance(target)
    if callee is None:
        return None
    queued = evidence.queued(callee.pid, caller)
    if isinstance(queued, Unread):
        return None  # The request in hand may have been answered early, and a later one may be queued.
    if queued:
        return queued[-1]
    debts = evidence.debts(callee.pid)
    return None if isinstance(debts, Unread) else next((d for d in debts if d.caller == caller or d.sole), None)


def worker_debts(frames: Sequence[Frame], module: str, prefix: str) -> list[Debt]:
    """The debts of a worker whose frame holds the reference under which it will send its one result."""
    return [Debt(None, ref, sole=True) for ref in slots.refs(slots.slots_of(frames, module, prefix))]
