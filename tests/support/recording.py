"""Records the facts that the rules read from real nodes, so that the rules can be tested without one.

A test on real nodes calls `record` once its scenes stand. That writes a file only under `DDBRIDGE_RECORD=1`, named
after the scenes and the node's OTP release. tests/rules/test_recorded.py replays every such file.
"""

import asyncio
import json
import os
from pathlib import Path
from typing import NamedTuple

from bridge.beam.channel import DirectChannel
from bridge.beam.cluster import Cluster
from bridge.detect.detector import Detector
from bridge.detect.reduction import Needs, cyclic_components, stuck
from bridge.model import facts as model
from bridge.model.facts import HIDDEN, Effort, Facts, Pairs, Posture, Ref, Unread
from bridge.model.waits import Wait
from bridge.rules import catalogue
from bridge.term import Atom, Pid

RECORDED = Path(__file__).parents[1] / "rules/recorded"


class Recording(NamedTuple):
    """`deadlocks` and `suspicions` are what the scenes deserve: for each, those of its members that they can name."""

    facts: Facts
    waiters: list[Pid]
    deadlocks: list[list[Pid]]
    suspicions: list[list[Pid]]


class Finding(NamedTuple):
    """What the rules make of one process. `proved` says for each target whether the wait on it is proved."""

    blocked: object
    proved: dict[Pid, bool]


def find(facts, pid):
    glance = facts.glance(pid)
    found = glance and catalogue.read(facts, glance)
    if not found:
        return None
    blocked, evidence = found[1], catalogue.evidence(facts)
    callees = facts.each(lambda wait: facts.glance(wait.target), blocked.waits)
    proofs = facts.each(evidence.owes, blocked.waits)
    targets = [callee.pid if callee else wait.target for wait, callee in zip(blocked.waits, callees, strict=True)]
    return Finding(blocked, {to: proof.holds and not blocked.doubt for to, proof in zip(targets, proofs, strict=True)})


def stuck_groups(findings, *, proved):
    """The groups that wait for each other, by all waits or by the proved ones alone."""
    graph = {}
    for pid, finding in findings.items():
        if finding and not (proved and finding.blocked.any_one and not all(finding.proved.values())):
            targets = [target for target, holds in finding.proved.items() if holds or not proved]
            graph[pid] = Needs(targets, finding.blocked.any_one)
    return [set(component) for component in cyclic_components(stuck(graph))]


def record(cluster, node, name, *, deadlocks=(), suspicions=(), only=lambda glance: True):
    """Reads the waiters of `node`'s cluster. A healthy scene has neither `deadlocks` nor `suspicions`."""
    if os.environ.get("DDBRIDGE_RECORD"):
        facts, waiters = asyncio.run(_read_all(cluster, node.name, only))
        release = bytes(node.rpc("erlang", "system_info", Atom("otp_release"))).decode()
        head = [sorted(facts.nodes), waiters, [*map(list, deadlocks)], [*map(list, suspicions)]]
        lines = (json.dumps(_plain(item), separators=(",", ":")) for item in (head, *facts.known.items()))
        (RECORDED / f"{name}-otp{release}.jsonl").write_text("".join(f"{line}\n" for line in lines))


def replay(path):
    (nodes, *rest), *known = (_value(json.loads(line)) for line in path.read_text().splitlines())
    return Recording(Facts(frozenset(nodes), Effort.NORMAL, dict(known)), *rest)


async def _read_all(cluster, name, only):
    detector = Detector()
    followed = Cluster([name], detector, lambda node: DirectChannel(node, cluster.cookie, cluster.network), follow=True)
    try:
        await followed.join([name])
        await followed.join_the_rest()
        waiters = [pid for pid, glance in followed.survey.map.glances.items() if only(glance)]
        fetcher = followed.survey.fetcher
        facts = fetcher.facts(Effort.NORMAL)
        await fetcher.solve(facts, find, waiters)
        return facts, waiters
    finally:
        await followed.stop()
        await detector.close()
        await followed.close()


# In a file, a string is an atom and a list is a tuple. All else is an object with one key, which names its type.

_RECORDS = {
    kind.__name__: kind for kind in (model.Question, model.Glance, model.Place, model.Function, model.Frame, Wait)
}
_DATA = {
    "Pid": (Pid, lambda pid: (pid.node, pid.id, pid.serial, pid.creation)),
    "Ref": (lambda *words: Ref(words), lambda ref: ref.words),
    "Pairs": (lambda *items: Pairs(list(items)), lambda pairs: pairs.items),
    "Unread": (Unread, lambda unread: (unread.reason, unread.costly)),
    "Posture": (Posture, lambda posture: (posture.node, posture.stack, posture.monitors)),
    "list": (lambda *items: list(items), tuple),
    "bytes": (lambda *items: bytes(items), tuple),
    "str": (str, lambda text: (Atom(text),)),
    "_Hidden": (lambda: HIDDEN, lambda _: ()),
}


def _plain(value):
    name = type(value).__name__
    if name in ("Function", "Place", "Question"):  # Their own text is names, which may come back as atoms.
        value = [Atom(field) if type(field) is str else field for field in value]
    if name in _RECORDS or name in _DATA:
        return {name: [*map(_plain, _DATA[name][1](value) if name in _DATA else value)]}
    return [*map(_plain, value)] if type(value) is tuple else value


def _value(plain):
    if isinstance(plain, dict):
        ((name, fields),) = plain.items()
        return (_RECORDS.get(name) or _DATA[name][0])(*map(_value, fields))
    return tuple(map(_value, plain)) if isinstance(plain, list) else Atom(plain) if isinstance(plain, str) else plain
