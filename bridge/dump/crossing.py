"""Decides what the dumps of several nodes prove together, although they are not of one instant.

A dump ends its node, so no dump shows the effect of anything that another node did after its own dump. Together they
therefore show a state that the cluster could have been in, but without the messages that were on their way. A wait
between two nodes is proved only if no answer can have been among those:

- the request still lies in a queue, or is with a worker that answers by ending, or the wait is for a process to end;
- or the callee, while it handles the request, has caused a call to the caller's node, and that call has arrived. An
  early reply would have been sent before it on the same connection, and would have arrived too.

A dump also leaves out the signals that a process had yet to handle, and a reply to an alias is such a signal. They are
common: the dump of one node sends some to every process that is tied to it, and a code purge to all. The same two
proofs rule a reply out there. So does a call that has no alias, since its reply is a plain message, which is listed.
"""

from __future__ import annotations

from bridge.detect import protocol
from bridge.detect.protocol import Route, Site, read_wait
from bridge.model.facts import Effort, Facts, Ref, Unread
from bridge.model.waits import Proof, Target, Wait, is_request, node_of
from bridge.rules import catalogue
from bridge.survey.fetching import Fetcher
from bridge.survey.witness import has_answer_queued
from bridge.term import Atom, Pid, Term

_IN_FLIGHT = (
    "the dumps are not of one instant, and what ends the wait of {caller} for {callee} may have been on its way "
    "between two nodes"
)
_MAX_CHAIN = 1000  # Calls that are followed on the callee's node. Each step runs the rules anew.


class DumpSite:
    """The `Site` of a dump. It is its node's `Witness`, less the proofs that only a live connection can give."""

    def __init__(self, witness: Site, fetcher: Fetcher) -> None:
        self._witness, self._fetcher = witness, fetcher

    def tell(self, route: Route, message: Term) -> None:
        self._witness.tell(route, message)

    async def ask(self, route: Route, request: Term) -> Term:
        answer = await self._witness.ask(route, request)
        match protocol.split_options(request)[0], answer:
            case ("attest", _, pairs), ("ok", rows) if len(self._fetcher.sources) > 1:
                waits = [read_wait(wait) for wait, _ in pairs]
                sure = await self._fetcher.solve(self._fetcher.facts(Effort.THOROUGH), _nothing_in_flight, waits)
                return (
                    answer[0],
                    [row if is_sure else _doubted(*row) for row, is_sure in zip(rows, sure, strict=True)],
                )
        return answer


def _doubted(proof: Atom, member: Term) -> Term:
    if Proof(proof) is Proof.CALLEE_UNREAD:  # Confirmation may infer such a proof from the others, but not this one.
        return (Atom(Proof.UNREADABLE), member)
    if not Proof(proof).holds:
        return (proof, member)
    return (Atom(Proof.UNPROVED), {**member, Atom("doubt"): _IN_FLIGHT})


def _nothing_in_flight(facts: Facts, wait: Wait) -> bool:
    caller, callee = facts.together(lambda: facts.glance(wait.caller), lambda: facts.glance(wait.target))
    found = caller and catalogue.read(facts, caller)
    if not (found and callee):
        return False
    if found[0].shared and not is_request(wait):  # A holder's release goes to the node of the pool or the lock.
        involved = [*caller.posture.monitors, *(each.target for each in found[1].waits)]
        return all(node_of(target) == wait.caller.node for target in involved)
    assert isinstance(wait.call, tuple)
    if wait.target_node == wait.caller.node or wait.call[0] == "exit":
        return True
    return _is_untouched(facts, wait, callee.pid) or _has_called_back(facts, callee.pid, wait.caller.node)


def is_answered(facts: Facts, wait: Wait) -> bool | Unread:
    """Whether a caller that had signals to handle has its answer. If none can have been sent, they do not matter."""
    found = has_answer_queued(facts, wait)
    if not (
        isinstance(found, Unread)
        and is_request(wait)
        and facts.ask(wait.caller.node, "tried_mail", wait.caller) is True
    ):
        return found
    callee = facts.glance(wait.target)
    if callee and (
        _is_untouched(facts, wait, callee.pid)
        or _has_no_alias(facts, wait, callee.pid)
        or _has_called_back(facts, callee.pid, wait.caller)
    ):
        return False
    return found


def _has_no_alias(facts: Facts, wait: Wait, callee: Pid) -> bool:
    """`gen:call` makes no alias for a local call without a timeout. Other protocols may use a bare tag as an alias."""
    assert isinstance(wait.call, tuple)
    caller, debts = facts.glance(wait.caller), catalogue.evidence(facts).debts(callee)
    if not caller or caller.posture.function[:2] != ("gen", "do_call") or isinstance(debts, Unread):
        return False
    return any(debt.has_bare_tag and debt.ref == Ref(wait.call) for debt in debts)


def _is_untouched(facts: Facts, wait: Wait, callee: Pid) -> bool:
    """Whether the request still lies in a queue, or is with a worker that answers by ending."""
    if not is_request(wait):
        return False
    assert isinstance(wait.call, tuple)
    evidence = catalogue.evidence(facts)
    debts = evidence.debts(callee)
    is_sole = not isinstance(debts, Unread) and any(d.sole and d.ref == Ref(wait.call) for d in debts)
    return is_sole or evidence.owes(wait) == Proof.PROVED


def _has_called_back(facts: Facts, callee: Target, to: Atom | Pid) -> bool:
    """Whether a chain of calls leads from `callee` to this node or process, each made while handling the one before."""
    evidence = catalogue.evidence(facts)
    for _ in range(_MAX_CHAIN):
        glance = facts.glance(callee)
        found = glance and catalogue.read(facts, glance)
        if not (found and found[0].synchronous and len(found[1].waits) == 1):
            break
        (onward,) = found[1].waits
        proof = evidence.owes(onward) if onward.target_node in facts.nodes else Proof.UNREADABLE
        reached = facts.glance(onward.target)
        if to in (onward.target_node, reached and reached.pid):
            return is_request(onward) and proof.holds
        if onward.target_node != onward.caller.node or proof != Proof.HANDLING:
            break
        callee = onward.target
    return False
