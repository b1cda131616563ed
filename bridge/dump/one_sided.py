"""Finds the cycles between two nodes of which one dump shows its own half.

A node closes its connections as it starts its dump, which ends the other node's waits on it. So mostly only the first
dump holds such a cycle: a process there has a request from a caller elsewhere, and in turn waits for that very caller.
What the caller was doing is not known, so this is never more than a suspicion.
"""

from __future__ import annotations

import time
from collections.abc import Iterable, Mapping
from dataclasses import replace

from bridge.detect.confirm import unknown_member
from bridge.detect.monitors import fingerprint
from bridge.dump.processes import Dump
from bridge.model.events import Member, Suspected
from bridge.model.facts import Effort, Facts, Glance, Unread
from bridge.model.waits import Blocked, Target, Wait, node_of
from bridge.rules import catalogue, members, slots
from bridge.rules.requests import SOME_UNREAD
from bridge.survey import crowds
from bridge.survey.survey import Survey
from bridge.term import Pid

_MAX_CALLEES = 200  # The search starts from each callee anew.
_MAX_STEPS = 200  # A half of a cycle has a few members, and each step runs the rules.

Path = tuple[Wait, ...]


async def half_cycles(survey: Survey, candidates: Iterable[Pid], later: Mapping[str, Dump]) -> list[Suspected]:
    """`later` has the dumps of nodes that had lost their connections by then. They may show who had a name."""
    callees = [pid for pid in candidates if survey.map.glances[pid].watched_from][:_MAX_CALLEES]
    facts = survey.fetcher.facts(Effort.NORMAL)
    reports, reported = [], set[Pid]()
    for found in await survey.fetcher.solve(facts, lambda known, pid: _half_from(known, pid, later), callees):
        if found and reported.isdisjoint(pids := [wait.caller for wait in found[1]]):
            reported.update(pids)
            caller, path = found
            ours = await survey.fetcher.solve(facts, _member, pids)
            theirs = _remote_member(caller, path[-1].target)
            reason = (
                f"{ours[0].label} has a request from {caller.node} to answer, but no dump shows whether its sender "
                f"{theirs.pid} was waiting for the reply"
            )
            if path[-1].target != caller:
                reason += f", or that it was the one that had the name {theirs.label}"
            blocked = await crowds.behind(survey, pids)
            reports.append(Suspected(id=fingerprint(path).hex(), cycle=(*ours, theirs), blocked=blocked, reason=reason))
    return reports


def _half_from(facts: Facts, callee: Pid, later: Mapping[str, Dump]) -> tuple[Pid, Path] | None:
    """A caller on an unseen node whom `callee` owes an answer, and the proved waits that lead back to that caller."""
    evidence, watchers = catalogue.evidence(facts), facts.info(callee, "monitored_by")
    remote = [pid for pid in slots.pids(watchers if isinstance(watchers, list) else ()) if pid.node not in facts.nodes]
    paths: list[tuple[Pid, Path]] = [(callee, ())]
    reached = {callee}
    for pid, path in paths:
        glance = facts.glance(pid)
        found = glance and catalogue.read(facts, glance)
        if not (glance and found and _has_known_targets(glance, found[1])) or len(paths) > _MAX_STEPS:
            continue
        for wait in found[1].waits:
            if wait.target_node not in facts.nodes:
                for caller in remote:
                    if _may_be(wait.target, caller, later) and _owes(facts, callee, caller):
                        return caller, (*path, wait)
            elif (onward := facts.glance(wait.target)) and onward.pid not in reached and evidence.owes(wait).holds:
                reached.add(onward.pid)
                paths.append((onward.pid, (*path, wait)))
    return None


def _has_known_targets(glance: Glance, blocked: Blocked) -> bool:
    """An rpc's frame has two references, and only its worker shows which one counts. The target is clear without it."""
    lacks_only_its_id = blocked.unread == SOME_UNREAD and len(glance.posture.monitors) == 1
    return not (blocked.doubt or blocked.any_one) and (lacks_only_its_id or not blocked.unread)


def _owes(facts: Facts, callee: Pid, caller: Pid) -> bool:
    evidence = catalogue.evidence(facts)
    debts, queued = evidence.debts(callee), evidence.queued(callee, caller)
    is_its_worker = facts.info(callee, "parent") == caller
    held = (debt for found in (debts, queued) if not isinstance(found, Unread) for debt in found)
    return any(debt.caller == caller or (debt.sole and is_its_worker) for debt in held)


def _may_be(target: Target, caller: Pid, later: Mapping[str, Dump]) -> bool:
    """The loss of the connection ends a caller that does not catch it. Its name is then free, or has a newer owner."""
    if isinstance(target, Pid) or node_of(target) != caller.node or not (dump := later.get(caller.node)):
        return target == caller
    owner, row = dump.row_of(target), dump.row_of(caller)
    if row is not None or owner is None:
        return row == owner
    return (dump.pid(owner).serial, dump.pid(owner).id) > (caller.serial, caller.id)


def _member(facts: Facts, pid: Pid) -> Member:
    glance = facts.glance(pid)
    found = glance and catalogue.read(facts, glance)
    assert glance and found, "the facts of a dump do not change"
    return replace(members.in_full(facts, glance, found[1], time.monotonic()), times_out_first=False)


def _remote_member(caller: Pid, address: Target) -> Member:
    return replace(unknown_member(caller), name=None if isinstance(address, Pid) else str(address[0]))
