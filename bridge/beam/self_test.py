"""Proves a wait that the agent stages, to learn whether the rules understand this node's OTP.

The rules match internals that OTP does not promise. If those have changed, the rules would find no wait at all, which
looks just like a healthy node. Some waits are also lost on a node that keeps shorter stack traces than the default.
"""

from __future__ import annotations

import asyncio

from bridge.beam.agent import AgentConnection
from bridge.model.errors import Exit
from bridge.model.facts import TRACE_DEPTH, Effort, Facts
from bridge.model.waits import Proof
from bridge.rules import catalogue
from bridge.survey.fetching import Fetcher
from bridge.term import Atom, Pid

# The staged processes may not have fallen asleep yet when they are first read.
_TRIES, _TRY_SECONDS = 10, 0.02


async def problem_with(agent: AgentConnection) -> str | None:
    """What the rules fail to see on this node, or None if they see all of the staged wait. Raises `Exit`."""
    match await agent.ask((), (Atom("self_test"), agent.channel.pid)):
        case ("ok", Pid() as director, Pid() as caller, Pid() as server, int(depth)):
            pass
        case other:
            raise Exit(other)
    fetcher = Fetcher({agent.node: agent}, {})
    try:
        if depth < TRACE_DEPTH:
            return (
                f"backtrace_depth is {depth}, and some waits show only in a stack trace of {TRACE_DEPTH} entries. "
                f"Deadlocks can go unseen; run erlang:system_flag(backtrace_depth, {TRACE_DEPTH}) there, and start again"
            )
        for _ in range(_TRIES):
            (problem,) = await fetcher.solve(fetcher.facts(Effort.SAFE), _problem, [(caller, server)])
            if not problem:
                return None
            await asyncio.sleep(_TRY_SECONDS)
    finally:
        agent.channel.cast(director, Atom("done"))
    return (
        f"the internals of this node's OTP are not as ddbridge expects: it staged a call there, and {problem}. "
        "Deadlocks can go unseen; try a later release of ddbridge"
    )


def _problem(facts: Facts, staged: tuple[Pid, Pid]) -> str | None:
    caller, server = staged
    glance = facts.glance(caller)
    found = glance and catalogue.read(facts, glance)
    if not found or found[1].kind != "call" or found[1].unread or [wait.target for wait in found[1].waits] != [server]:
        return "could not read the caller's wait"
    if catalogue.evidence(facts).owes(found[1].waits[0]) != Proof.HANDLING:
        return "could not see the server handle it"
    return None
