"""Turns an alarm into a verdict, by having the hosts of its members attest every wait.

For each wait, the callee's host checks that the callee is blocked and still owes the answer. It then
asks the caller's host for a last look. That question travels behind any reply in flight, so a caller
that still waits was not answered. Every wait was seen before this round and again during it, so all
of them held at one moment.
"""

from __future__ import annotations

import asyncio
from collections.abc import Container, Mapping
from dataclasses import dataclass, replace

from bridge.detect.algorithm import Wait
from bridge.detect.protocol import Route, Site, read_member, read_wait
from bridge.model.errors import CallError, ProtocolError
from bridge.model.events import Member
from bridge.term import Atom, Term, format_term

_DOUBTS = {
    "unproved": "{callee} is not handling the request of {caller} and does not have it queued; "
    "the reply may be deferred to another process",
    "ambiguous": "{caller} waits for one of several processes, and nothing shows that it is {callee}",
    "unreadable": "the stack or mailbox of {caller} or {callee} is too large or has an unknown layout",
}


@dataclass(frozen=True)
class Verdict:
    """Refuted if a wait has `ended`; else proved, unless there is a `doubt`."""

    members: tuple[Member, ...] = ()
    ended: Wait | None = None
    doubt: str | None = None
    unproved: frozenset[Wait] = frozenset()


def paths(cycle: tuple[Wait, ...], ours: Container[str]) -> dict[Atom, tuple[Atom, Route]]:
    """A way from one of `ours` to each member's node. It uses only the connections that the cycle's own calls use."""
    calls = {(wait.caller.node, wait.target_node) for wait in cycle}
    pairs = sorted(calls | {(there, here) for here, there in calls})
    found: dict[Atom, tuple[Atom, Route]] = {node: (node, ()) for node, _ in pairs if node in ours}
    reached = list(found)
    for node in reached:
        for here, there in pairs:
            if here == node and there not in found:
                found[there] = (found[here][0], (*found[here][1], there))
                reached.append(there)
    return found


def routes(cycle: tuple[Wait, ...], sites: Mapping[str, Site]) -> dict[Atom, tuple[Site, Route]]:
    return {node: (sites[start], route) for node, (start, route) in paths(cycle, sites).items()}


def questions(cycle: tuple[Wait, ...]) -> dict[tuple[Atom, Atom], list[tuple[Wait, Wait]]]:
    """Each wait with the wait of its callee, grouped by the callee's node and the caller's."""
    groups: dict[tuple[Atom, Atom], list[tuple[Wait, Wait]]] = {}
    for wait, onward in zip(cycle, (*cycle[1:], cycle[0]), strict=True):
        groups.setdefault((onward.caller.node, wait.caller.node), []).append((wait, onward))
    return groups


def judge(cycle: tuple[Wait, ...], answers: list[tuple[list[tuple[Wait, Wait]], Term]]) -> Verdict:
    """The verdict from each group of `questions` and its host's answer."""
    found: dict[Wait, tuple[Term, Member]] = {}
    trouble = None
    for asked, answer in answers:
        match answer:
            case ("ended", wait):
                return Verdict(ended=read_wait(wait))
            case ("ok", list(rows)) if len(rows) == len(asked):
                for (wait, _), (proof, member) in zip(asked, rows, strict=True):
                    found[wait] = (proof, read_member(member))
            case _:
                trouble = f"{asked[0][1].caller.node} could not attest its part: {format_term(answer, 100)}"
    members = tuple(found[wait][1] if wait in found else unknown_member(wait.caller) for wait in cycle)
    unproved = frozenset(wait for wait in cycle if wait not in found or found[wait][0] != "proved")
    if trouble:
        return Verdict(members, doubt=trouble, unproved=unproved)
    for wait, caller, callee in zip(cycle, members, (*members[1:], members[0]), strict=True):
        if wait in unproved:
            doubt = _DOUBTS.get(found[wait][0], _DOUBTS["unreadable"])
            return Verdict(members, doubt=doubt.format(caller=caller.label, callee=callee.label), unproved=unproved)
    return Verdict(members)


def unknown_member(target: Term) -> Member:
    """What can be said of a process without asking its node."""
    unknown = Member(node="", pid="", runtime="unknown", language="unknown")
    if isinstance(target, tuple):
        return replace(unknown, node=str(target[1]), name=str(target[0]))
    return replace(unknown, node=str(target.node), pid=f"<0.{target.id}.{target.serial}>")


async def confirm(cycle: tuple[Wait, ...], sites: Mapping[str, Site]) -> Verdict:
    ways = routes(cycle, sites)

    async def ask(host: Atom, callers_host: Atom, asked: list[tuple[Wait, Wait]]) -> Term:
        if host not in ways:
            return (Atom("error"), Atom("unreachable"))
        site, route = ways[host]
        try:
            return await site.ask(route, (Atom("attest"), callers_host, asked))
        except CallError as error:
            return (Atom("error"), error.why)

    groups = questions(cycle)
    answers = await asyncio.gather(*(ask(*nodes, asked) for nodes, asked in groups.items()))
    try:
        return judge(cycle, list(zip(groups.values(), answers, strict=True)))
    except (ProtocolError, TypeError, ValueError):
        return Verdict(tuple(unknown_member(wait.caller) for wait in cycle), doubt="a host's answer was malformed")
