"""Turns an alarm into a verdict, by having the nodes of its members attest every wait.

An alarm rests on waits that were seen at different times, so it may be a cycle that never stood whole. For each wait,
the callee's node therefore checks that the callee is blocked and still owes the answer. It then asks the caller's node
for a last look. That question travels behind any reply in flight, so a caller that still waits was not answered.
Every wait was seen before this round and again during it, so all of them held at one moment.

A knot is confirmed in the same way. A wait for any one of several must also still have the same alternatives.
"""

from __future__ import annotations

import asyncio
from collections import Counter
from collections.abc import Container, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from bridge.detect import protocol
from bridge.detect.protocol import Route, Site, read_fields, read_member, read_wait
from bridge.detect.timeouts import Deadline, first_to_time_out
from bridge.model.errors import CallError, Exit, ProtocolError
from bridge.model.events import Member
from bridge.model.facts import Effort
from bridge.model.waits import Proof, Wait, is_request
from bridge.term import Atom, Pid, Term, format_term

Pair = tuple[Wait, Wait]
"""A wait, and a wait that its callee is in."""

_DOUBTS = {
    Proof.UNPROVED: "nothing shows that {callee} is handling the request of {caller} or has it queued; "
    "the reply may be deferred to another process",
    Proof.AMBIGUOUS: "{caller} waits for one of several processes, and nothing shows that it is {callee}",
    Proof.CALLEE_UNREAD: "the stack or mailbox of {callee} is too large to read safely, or is hidden",
    Proof.UNREADABLE: "the stack or mailbox of {caller} or {callee} could not be read",
}


class Sighting(NamedTuple):
    """What the last look at a caller tells beside its description. Each field may be absent."""

    doubt: str | None = None  # This says why its wait is not proved. It may name {caller} and {callee}.
    callee_name: tuple[str | None, str] | None = None  # It called this `via` name, given in short and in full.
    alternatives: int = 0  # If it waits for any one of several, there are now this many.
    synchronous: bool = False  # It has done nothing else since it sent its request.
    is_own: bool = True  # It runs the program's own code, and not only OTP's or a library's.
    timeout_read: bool = True
    timeout_is_left: bool = False
    waited_at_most_ms: int | None = None


@dataclass(frozen=True)
class Verdict:
    """A case is refuted if a wait has `ended`. Otherwise it is proved, unless there is a `doubt`.

    `members` are in the order of the cycle, and then of the knot. A report starts the cycle at the member `start`.
    """

    members: tuple[Member, ...] = ()
    start: int = 0
    ended: Wait | None = None
    doubt: str | None = None
    unproved: frozenset[Wait] = frozenset()
    blind: bool = False  # The only doubt is that something could not be read.
    unreachable: bool = False  # A node did not answer at all.


def paths(waits: Sequence[Wait], ours: Container[str]) -> dict[Atom, tuple[Atom, Route]]:
    """Finds a way from one of `ours` to each member's node, over the connections that the waits themselves use."""
    calls = {(wait.caller.node, wait.target_node) for wait in waits}
    pairs = sorted(calls | {(there, here) for here, there in calls})
    found: dict[Atom, tuple[Atom, Route]] = {node: (node, ()) for node, _ in pairs if node in ours}
    reached = list(found)
    for node in reached:
        for here, there in pairs:
            if here == node and there not in found:
                found[there] = (found[here][0], (*found[here][1], there))
                reached.append(there)
    return found


def routes(waits: Sequence[Wait], sites: Mapping[str, Site]) -> dict[Atom, tuple[Site, Route]]:
    return {node: (sites[start], route) for node, (start, route) in paths(waits, sites).items()}


def _pairs(cycle: tuple[Wait, ...], knot: Sequence[Pair]) -> list[Pair]:
    return [*zip(cycle, (*cycle[1:], cycle[0]), strict=True), *knot]


def questions(cycle: tuple[Wait, ...], knot: Sequence[Pair] = ()) -> dict[tuple[Atom, Atom], list[Pair]]:
    """Returns the pairs to attest, grouped by the callee's node and the caller's.

    The waits of one process for the holders of a pool share an id that stands for all the holders. One such wait for
    each node is enough, where asking about all would cost the square of the pool's size.
    """
    groups: dict[tuple[Atom, Atom], list[Pair]] = {}
    seen = set()
    for wait, onward in _pairs(cycle, knot):
        key = wait if is_request(wait) else (wait.caller, wait.call, wait.target_node)
        if key not in seen:
            seen.add(key)
            groups.setdefault((onward.caller.node, wait.caller.node), []).append((wait, onward))
    return groups


def judge(cycle: tuple[Wait, ...], answers: list[tuple[list[Pair], Term]], knot: Sequence[Pair] = ()) -> Verdict:
    """Returns the verdict from each group of `questions` and its node's answer."""
    pairs = _pairs(cycle, knot)
    proofs: dict[Wait, Proof] = {}
    members = {wait.caller: unknown_member(wait.caller) for wait, _ in pairs}
    looks: dict[Wait, Sighting] = {}  # A caller with waits on several nodes is looked at once for each of them.
    trouble = None
    for asked, answer in answers:
        match answer:
            case ("ended", wait):
                return Verdict(ended=read_wait(wait))
            case ("ok", list(rows)) if len(rows) == len(asked):
                for (wait, _), (proof, member) in zip(asked, rows, strict=True):
                    proofs[wait] = Proof(proof) if proof in tuple(Proof) else Proof.UNREADABLE
                    members[wait.caller], looks[wait] = read_member(member), _read_sighting(member)
            case _:
                trouble = f"{asked[0][1].caller.node} could not attest its part: {format_term(answer, 100)}"
    claimed = Counter(wait.caller for wait, _ in pairs)
    if widened := [wait for wait, look in looks.items() if look.alternatives > claimed[wait.caller]]:
        return Verdict(ended=widened[0])
    if trouble:
        unattested = frozenset(wait for wait, _ in pairs if not proofs.get(wait, Proof.UNREADABLE).holds)
        return Verdict(tuple(members.values()), doubt=trouble, unproved=unattested, blind=True, unreachable=True)

    for wait, onward in pairs:
        members[onward.caller] = _also_known_as(members[onward.caller], looks.get(wait, Sighting()).callee_name)
    caused = [proofs[wait] == Proof.HANDLING and looks[wait].synchronous for wait in cycle]
    last = cycle[caused.index(False)] if caused.count(False) == 1 and not knot else None
    if last and proofs[last] == Proof.CALLEE_UNREAD and looks[last].synchronous:
        # Each request was sent while the one before it was being handled. So the last one was sent after its callee
        # had blocked, and must be in that mailbox. One that was sent ahead of its wait may have been taken long ago.
        proofs[last] = Proof.PROVED

    sightings = {wait.caller: look for wait, look in looks.items()}
    deadlines = [_deadline(members[pid], sightings[pid]) for pid in members]
    first = first_to_time_out(deadlines, caused) if all(look.timeout_read for look in looks.values()) else None
    described = tuple(replace(member, times_out_first=at == first) for at, member in enumerate(members.values()))
    start = next((at for at, wait in enumerate(cycle) if looks[wait].is_own), 0)
    doubted = [(wait, onward) for wait, onward in pairs if not proofs.get(wait, Proof.PROVED).holds]
    if not doubted:
        return Verdict(described, start)
    # A wait that was read and may end otherwise makes a suspicion, whatever the unread ones would show.
    wait, onward = min(doubted, key=lambda pair: proofs[pair[0]].is_blind)
    doubt = _with_names(looks[wait].doubt or _DOUBTS[proofs[wait]], members[wait.caller], members[onward.caller])
    unproved = frozenset(wait for wait, _ in doubted)
    return Verdict(described, start, doubt=doubt, unproved=unproved, blind=proofs[wait].is_blind)


def _with_names(doubt: str, caller: Member, callee: Member) -> str:
    """Fills in the two names. Both they and the doubt come from nodes, so any other braces must stay text."""
    return callee.label.join(caller.label.join(part.split("{caller}")) for part in doubt.split("{callee}"))


def _read_sighting(member: Term) -> Sighting:
    return Sighting(**{name: value for name, value in read_fields(member).items() if name in Sighting._fields})


def _also_known_as(member: Member, name: tuple[str | None, str] | None) -> Member:
    """Only its callers show the `via` name of a process, unless its registry is one that we can read."""
    if not name or name[1] in member.known_as:
        return member
    return replace(member, short_name=name[0], known_as=(name[1], *member.known_as))


def _deadline(member: Member, sighting: Sighting) -> Deadline | None:
    if member.timeout_ms is None:
        return None
    if sighting.timeout_is_left:
        return Deadline(None, member.timeout_ms, member.timeout_ms)
    at_most = sighting.waited_at_most_ms
    soonest = 0 if at_most is None else max(0, member.timeout_ms - at_most)
    return Deadline(member.timeout_ms, soonest, member.timeout_ms - (member.waited_ms or 0))


def unknown_member(target: Term) -> Member:
    """Returns what can be said of a process without asking its node."""
    unknown = Member(node="", pid="", runtime="unknown", language="unknown")
    if not isinstance(target, Pid):
        return replace(unknown, node=str(target[1]), name=str(target[0]))
    return replace(unknown, node=str(target.node), pid=f"<0.{target.id}.{target.serial}>")


async def confirm(
    cycle: tuple[Wait, ...], sites: Mapping[str, Site], knot: Sequence[Pair] = (), most: Effort = Effort.NORMAL
) -> Verdict:
    """Asks with little effort first. Costly reads follow only if the verdict depends on them."""
    for effort in range(Effort.SAFE, most + 1):
        verdict = await _one_round(cycle, sites, knot, effort)
        if not verdict.blind or verdict.unreachable:
            break
    return verdict


async def _one_round(cycle: tuple[Wait, ...], sites: Mapping[str, Site], knot: Sequence[Pair], effort: int) -> Verdict:
    waits = [wait for wait, _ in _pairs(cycle, knot)]
    ways = routes(waits, sites)

    async def ask(node: Atom, callers_node: Atom, asked: list[Pair]) -> Term:
        if node not in ways:
            return (Atom("error"), Atom("unreachable"))
        try:
            return await protocol.ask(*ways[node], (Atom("attest"), callers_node, asked), {Atom("effort"): effort})
        except Exit as error:
            return (Atom("error"), error.why if isinstance(error, CallError) else error.reason)

    groups = questions(cycle, knot)
    answers = await asyncio.gather(*(ask(*nodes, asked) for nodes, asked in groups.items()))
    try:
        return judge(cycle, list(zip(groups.values(), answers, strict=True)), knot)
    except (ProtocolError, TypeError, ValueError, AttributeError):
        return unanswered(waits, "a node's answer was malformed")


def unanswered(waits: Sequence[Wait], why: str) -> Verdict:
    """Returns the verdict when nothing could be learnt of the members."""
    members = tuple(map(unknown_member, dict.fromkeys(wait.caller for wait in waits)))
    return Verdict(members, doubt=why, blind=True, unreachable=True)
