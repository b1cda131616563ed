"""One node's part in confirming a deadlock, from its facts. bridge/detect/confirm.py has the argument.

It answers our own detector, and other ddbridges, whose requests the node's agent passes to us.
"""

from __future__ import annotations

import asyncio
import itertools
import time
from collections.abc import Callable, Mapping, Sequence

from bridge.detect import protocol
from bridge.detect.confirm import Pair, Sighting
from bridge.detect.protocol import Options, Route, Site, member_term, read_target, read_wait
from bridge.model.errors import ProtocolError
from bridge.model.facts import Effort, Facts, Glance, Question, Ref, Unread
from bridge.model.waits import Blocked, Proof, Target, Wait, is_request, node_of
from bridge.rules import catalogue, members, names
from bridge.rules.kind import Kind
from bridge.survey.fetching import Fetcher
from bridge.survey.source import Source
from bridge.term import Atom, Pid, Term

OK, ENDED, ERROR = Atom("ok"), Atom("ended"), Atom("error")
# A process that retries is awake for a moment now and then, so it is looked for this often, this far apart.
TRIES, TRY_SECONDS = 5, 0.03

Seen = tuple[Glance, Kind, Blocked]
AnswerTest = Callable[[Facts, Wait], bool | Unread]
"""Tells whether a caller that is not asleep has its answer already."""


class Witness:
    """The `Site` of a BEAM node. `swept` gives a process's glance from the sweep, which knows how long it has waited."""

    def __init__(
        self,
        node: Atom,
        source: Source,
        fetcher: Fetcher,
        sites: Mapping[str, Site],
        swept: Callable[[Pid], Glance | None],
        is_answered: AnswerTest,
    ) -> None:
        self._is_answered = is_answered
        self._node, self._source, self._fetcher, self._sites, self._swept = node, source, fetcher, sites, swept

    def tell(self, route: Route, message: Term) -> None:
        self._source.tell(route, message)

    async def ask(self, route: Route, request: Term, most: Effort = Effort.THOROUGH) -> Term:
        """Raises `Exit` if the node does not answer."""
        if route:
            return await self._source.ask(route, request)
        request, options = protocol.split_options(request)
        try:
            effort = Effort(min((options or {}).get(Atom("effort"), Effort.NORMAL), most))
            answer = await self._answer(request, effort)
        except (ProtocolError, TypeError, ValueError):
            return (ERROR, Atom("badarg"))
        return protocol.for_first_release(request, answer) if options is None else answer

    async def _answer(self, request: Term, effort: Effort) -> Term:
        match request:
            case ("attest", Atom() as callers_node, pairs):
                return await self._attest(callers_node, [(read_wait(a), read_wait(b)) for a, b in pairs], effort)
            case ("look", waits):
                return await self._look([read_wait(wait) for wait in waits], effort)
            case ("owes", waits):
                proofs = await self._fetcher.solve(self._fetcher.facts(effort), _owes, [*map(read_wait, waits)])
                return (OK, [protocol.first_proof(proof) for proof in proofs])
            case ("describe", targets):
                return (OK, await self._describe([read_target(target) for target in targets]))
        return (ERROR, Atom("badarg"))

    async def _attest(self, callers_node: Atom, pairs: list[Pair], effort: Effort) -> Term:
        facts, seen = await self._still_waiting([onward for _, onward in pairs], effort)
        if isinstance(seen, Wait):
            return (ENDED, seen)
        proofs = await self._fetcher.solve(facts, _proof, pairs)
        look = (Atom("look"), [wait for wait, _ in pairs])
        options: Options = {Atom("effort"): int(effort)}
        # The last look must travel behind any reply that the callees have sent.
        if callers_node in self._fetcher.sources:
            if callers_node != self._node and not await self._source.flush(callers_node):
                return (ERROR, Atom("noconnection"))
            answer = await protocol.ask(self._sites[callers_node], (), look, options)
        else:
            answer = await protocol.ask(self._source, (callers_node,), look, options)
        match answer:
            case ("ok", list(rows)) if len(rows) == len(proofs):
                both = zip(proofs, rows, strict=True)
                return (OK, [(Atom(proof) if sight == "proved" else sight, member) for proof, (sight, member) in both])
        return answer

    async def _look(self, waits: list[Wait], effort: Effort) -> Term:
        """The last look at callers: each must be in the same wait, with no answer waiting to be taken."""
        callers = list(dict.fromkeys(wait.caller for wait in waits))
        if any(pid.node != self._node for pid in callers):
            return (ERROR, Atom("badarg"))
        await self._flush_holders(waits)
        sleep = self._fetcher.facts(effort)
        questions = [Question(self._node, "asleep", (pid,)) for pid in callers]
        await self._fetcher.fetch(sleep, questions)
        asleep = {question.arguments[0] for question in questions if sleep.known[question] is True}

        facts, seen = await self._still_waiting(waits, effort)
        if isinstance(seen, Wait):
            return (ENDED, seen)
        awake = [wait for wait in waits if wait.caller not in asleep and not seen[wait.caller][1].retries]
        answered = dict(zip(awake, await self._fetcher.solve(facts, self._is_answered, awake), strict=True))
        if ended := [wait for wait, it_is in answered.items() if it_is is True]:
            return (ENDED, ended[0])

        now = time.monotonic()
        aged = {pid: self._with_age(glance) for pid, (glance, _, _) in seen.items()}
        described = await self._fetcher.solve(
            facts.with_effort(Effort.SAFE),
            lambda known, pid: members.in_full(known, aged[pid], seen[pid][2], now),
            callers,
        )
        by_caller = dict(zip(callers, described, strict=True))
        rows = []
        for wait in waits:
            _, kind, blocked = seen[wait.caller]
            sight, doubt = _sight(wait, blocked, answered.get(wait))
            earliest, member = aged[wait.caller].earliest, by_caller[wait.caller]
            sighting = Sighting(
                doubt=doubt,
                callee_name=names.via_name(blocked.addressed_as) if is_request(wait) else None,
                alternatives=len(blocked.waits) if blocked.any_one else 0,
                synchronous=kind.synchronous,
                is_own=members.is_own(member),
                timeout_read=blocked.timeout_read,
                timeout_is_left=blocked.timeout_is_left,
                waited_at_most_ms=None if earliest is None else round((now - earliest) * 1000),
            )
            rows.append((Atom(sight), member_term(member, **sighting._asdict())))
        return (OK, rows)

    async def _still_waiting(self, waits: Sequence[Wait], effort: Effort) -> tuple[Facts, dict[Pid, Seen] | Wait]:
        """Reads the callers afresh. The result is the first of `waits` that is over, if there is one."""
        facts = self._fetcher.facts(effort)
        seen: dict[Pid, Seen] = {}
        unseen = list(dict.fromkeys(wait.caller for wait in waits))
        for tries_left in reversed(range(TRIES)):
            found = await self._fetcher.solve(facts, _read, unseen)
            seen.update((pid, each) for pid, each in zip(unseen, found, strict=True) if each)
            current = {wait for _, _, blocked in seen.values() for wait in blocked.waits}
            over = [w for w in waits if w not in current and not (w.caller in seen and seen[w.caller][2].unread)]
            if not over:
                break
            unseen = list(dict.fromkeys(wait.caller for wait in over))
            if not (tries_left and all(map(self._retries, unseen))):
                return facts, over[0]
            await asyncio.sleep(TRY_SECONDS)
            facts = self._fetcher.facts(effort)
        return facts, seen

    def _retries(self, pid: Pid) -> bool:
        glance = self._swept(pid)
        return bool(glance and catalogue.retries(glance.posture))

    async def _flush_holders(self, waits: list[Wait]) -> None:
        """A holder's release goes to the node of the pool or lock, which need not be the waiter's."""
        nodes = {self._node}
        for wait in waits:
            glance = self._swept(wait.caller)
            if glance and not is_request(wait) and any(kind.shared for kind in catalogue.kinds_of(glance.posture)):
                nodes.update(map(node_of, (wait.target, *glance.posture.monitors)))
        sources = self._fetcher.sources
        pairs = itertools.permutations(nodes & sources.keys(), 2)
        await asyncio.gather(*(sources[here].flush(Atom(there)) for here, there in pairs))

    def _with_age(self, glance: Glance) -> Glance:
        swept = self._swept(glance.pid)
        if swept and swept.posture.stack == glance.posture.stack:
            return glance._replace(since=swept.since, earliest=swept.earliest)
        return glance

    async def _describe(self, targets: list[Target]) -> list[Term]:
        now = time.monotonic()

        def describe(facts: Facts, target: Target) -> Term:
            if not (glance := facts.glance(target)):
                return None
            kind, _ = catalogue.leads_of(facts, glance.posture)
            return member_term(members.briefly(facts, self._with_age(glance), kind.name if kind else None, now))

        return await self._fetcher.solve(self._fetcher.facts(Effort.OPTIONAL), describe, targets)


def _read(facts: Facts, pid: Pid) -> Seen | None:
    glance = facts.glance(pid)
    found = glance and catalogue.read(facts, glance)
    return (glance, *found) if glance and found else None


def _owes(facts: Facts, wait: Wait) -> Proof:
    return catalogue.evidence(facts).owes(wait) if wait.target_node in facts.nodes else Proof.UNPROVED


def _proof(facts: Facts, pair: Pair) -> Proof:
    wait, onward = pair
    callee = facts.glance(wait.target)  # A name may have moved to another process since the call was made.
    return _owes(facts, wait) if callee and callee.pid == onward.caller else Proof.UNPROVED


def has_answer_queued(facts: Facts, wait: Wait) -> bool | Unread:
    """Whether the mailbox of a caller that is never seen asleep holds a message that will end its wait."""
    assert isinstance(wait.call, tuple)
    words = tuple(part for part in wait.call if isinstance(part, int))
    subjects: list[Pid | Ref] = [Ref(words)] if len(words) == 3 else []
    subjects += [wait.target] if isinstance(wait.target, Pid) else []
    found = facts.each(lambda subject: facts.mailbox(wait.caller, subject), subjects)
    for subject, messages in zip(subjects, found, strict=True):
        if isinstance(messages, Unread):
            return messages
        for message in messages:
            match message:
                case tuple(["ack" | "nack" | "EXIT", sender, *_]) | tuple([_, _, "process", sender, _]) if (
                    sender == subject
                ):
                    return True
                # A process that waits for itself has its own request queued, which mentions the reference too.
                case tuple([_, _]) | tuple(["io_reply" | "DOWN", *_]) if isinstance(subject, Ref):
                    return True
    return False


def _sight(wait: Wait, blocked: Blocked, answered: bool | Unread | None) -> tuple[Proof, str | None]:
    """What the caller's own side shows of the wait, and why that is no proof."""
    if blocked.unread and not (is_request(wait) and wait in blocked.waits and not blocked.any_one):
        return Proof.UNREADABLE, blocked.unread
    if isinstance(answered, Unread):
        return Proof.UNREADABLE, f"{{caller}} is never seen asleep, and its mailbox {answered.reason}"
    return (Proof.UNPROVED, blocked.doubt) if blocked.doubt else (Proof.PROVED, None)
