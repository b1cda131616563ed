"""Waits for any one response of a collection of requests.

Such a wait is stuck only if every request is. So each request must be traced to its target, and one that cannot be
traced counts as a further way out.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

from bridge.model.facts import HIDDEN, Glance, Pairs, Posture, Ref, Shape, Unread
from bridge.model.waits import Blocked, Target, Wait, node_of
from bridge.rules import servers, slots
from bridge.rules.evidence import Evidence
from bridge.rules.kind import Family, Kind, Leads, monitored_or_self
from bridge.rules.requests import SOME_UNREAD, UNKNOWN_LAYOUT, UNREADABLE, guessed, tagged, top_slots
from bridge.term import Pid

# The requests that a first look leaves over are tried against each target that is left, up to this many pairs.
_MAX_PAIRS = 2048
_TOO_LARGE = Unread("holds more than can be read of one slot")
_UNTRACED = "{caller} also waits for a request whose target does not show, and that may still be answered"


def reference_map(top: Sequence[Shape] | Unread) -> Pairs | Unread:
    """The whole of the frame's one map, whose keys are references."""
    if isinstance(top, Unread):
        return top
    maps = [slot for slot in top if isinstance(slot, Pairs)]
    if len(maps) != 1:
        return UNKNOWN_LAYOUT
    if any(pair is HIDDEN or pair[0] is HIDDEN for pair in maps[0].items):
        return _TOO_LARGE
    return maps[0] if all(isinstance(key, Ref) for key, _ in maps[0].items) else UNKNOWN_LAYOUT


def await_any(kind: str, evidence: Evidence, glance: Glance, refs: Sequence[Ref], *, spent: bool = False) -> Blocked:
    """The wait for the first answer under any of `refs`. With `spent`, some of them may have been answered before."""
    caller = glance.pid
    unmatched = Counter(glance.posture.monitors)  # Each request has a monitor, unless it went to the caller itself.
    targets: list[Target] = [*unmatched, *([caller] if glance.queue else [])]
    held = evidence.each(lambda target: _owed(evidence, caller, target), targets)
    wanted = set(refs)
    found = {ref: target for target, theirs in zip(targets, held, strict=True) for ref in theirs or () if ref in wanted}

    def left_over() -> tuple[list[Ref], list[Target]]:
        return sorted(wanted - found.keys()), list(unmatched - Counter(found.values()))

    # A first look sees only the latest messages of a mailbox, and nothing on a node that another ddbridge watches.
    open_refs, open_targets = left_over()
    busy = {target for target, theirs in zip(targets, held, strict=True) if theirs is not None}
    open_targets = [target for target in open_targets if target in busy]
    is_blind = len(open_refs) * len(open_targets) > _MAX_PAIRS
    pairs = [] if is_blind else [(ref, target) for ref in open_refs for target in open_targets]
    proofs = evidence.each(lambda pair: evidence.owes(Wait(caller, pair[0].words, pair[1])), pairs)
    found.update(pair for pair, proof in zip(pairs, proofs, strict=True) if proof.holds)

    waits = [Wait(caller, ref.words, target) for ref, target in sorted(found.items())]
    open_refs, open_targets = left_over()
    blocked = Blocked(kind=kind, waits=tuple(waits), any_one=True)
    if not open_refs or (spent and not open_targets):
        return blocked
    if not open_targets:
        return replace(blocked, doubt=_UNTRACED)
    if len(open_refs) == len(open_targets) == 1:
        return replace(blocked, waits=(*waits, Wait(caller, open_refs[0].words, open_targets[0])))
    is_blind = is_blind or any(proof.is_blind for proof in proofs)
    call = UNREADABLE if is_blind else tagged("ambiguous", open_refs)
    unread = SOME_UNREAD if is_blind else None
    return replace(blocked, waits=(*waits, *(Wait(caller, call, target) for target in open_targets)), unread=unread)


def _owed(evidence: Evidence, caller: Pid, target: Target) -> list[Ref] | None:
    """The requests that a first look finds in `target`. None if it is idle, and so has none."""
    if node_of(target) not in evidence.nodes:
        return []
    callee = evidence.glance(target)
    if callee is None or (not callee.queue and servers.is_idle(callee.posture)):
        return None
    found = evidence.together(lambda: evidence.debts(callee.pid), lambda: evidence.queued(callee.pid, caller))
    return [debt.ref for debts in found if not isinstance(debts, Unread) for debt in debts]


def read_collection(evidence: Evidence, glance: Glance) -> Blocked | None:
    """Reads `receive_response/3` and `wait_response/3`, of the behaviours and of erpc."""
    function = glance.posture.function
    if function.arity != 3 or (top := top_slots(evidence, glance, wide=True)) is None:
        return None
    kind, collection = "rpc" if function.module == "erpc" else "response", reference_map(top)
    if isinstance(collection, Unread):
        return guessed(kind, glance, glance.posture.monitors, collection)
    assert not isinstance(top, Unread)
    if kind == "rpc":
        # A worker knows the reference that leads its label. One that its node has yet to spawn has no monitor, and
        # cannot be told from a request that was answered.
        refs = slots.refs(label[0] for _, label in collection.items if isinstance(label, list) and label)
        if len(refs) != len(collection.items):
            return guessed(kind, glance, glance.posture.monitors, UNKNOWN_LAYOUT)
        blocked = await_any(kind, evidence, glance, refs)
    else:
        keeps_answered = any(slot is False for slot in top)
        blocked = await_any(kind, evidence, glance, [ref for ref, _ in collection.items], spent=keeps_answered)
    return replace(blocked, timeout_ms=slots.timeout_in(top))


def _leads(evidence: Evidence, posture: Posture) -> Leads | None:
    return monitored_or_self(evidence, posture) if posture.function.arity == 3 else None


FAMILY = Family(
    kinds=(
        Kind(
            name="response",
            sentence="waits for the response to its request to {next}",
            functions=(("gen", "receive_response"), ("gen", "wait_response")),
            read=read_collection,
            leads=_leads,
            cure="Do not wait for responses inside a callback; take each one as a message, with check_response.",
        ),
    ),
)
