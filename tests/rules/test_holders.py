"""The rules for pools and locks draw no conclusion from what they cannot see."""

import random

import pytest

from bridge import Atom
from bridge.model.facts import HIDDEN, Facts, Frame, Pairs, Ref, Unread
from bridge.rules import catalogue
from bridge.rules.global_locks import same
from tests.support.recording import RECORDED, replay

LEAVES = [0, 1, True, False, None, Atom("a"), "a", b"a", b"", Ref((1, 2, 3))]
READ_FROM_FRAMES = {"poolboy", "nimble_pool", "db_connection", "global_lock", "mnesia_restart"}
STUCK = ["poolboy-stuck", "nimble-stuck", "db-stuck", "global-stuck", "mnesia-restarting"]


def any_term(rng, depth=3):
    if depth == 0 or rng.random() < 0.3:
        return rng.choice(LEAVES)
    items = [any_term(rng, depth - 1) for _ in range(rng.randrange(3))]
    return rng.choice([tuple(items), items, Pairs(list(enumerate(items)))])


def partly_hidden(rng, term):
    if rng.random() < 0.2:
        return HIDDEN
    if isinstance(term, list) and term and rng.random() < 0.3:
        return [*term[: rng.randrange(len(term))], HIDDEN]
    return type(term)(partly_hidden(rng, part) for part in term) if isinstance(term, tuple | list) else term


def spelled(term):
    """A text that differs for any two terms. Python's own equality takes `true` for 1, and an atom for a string."""
    if isinstance(term, Pairs):
        return f"map{spelled(term.items)}"
    inside = ",".join(map(spelled, term)) if isinstance(term, tuple | list) else repr(term)
    return f"{type(term).__name__}({inside})"


def test_a_hidden_part_never_decides_whether_two_keys_are_the_same():
    rng = random.Random(13)
    outcomes = set()
    for _ in range(5000):
        one = any_term(rng)
        other = rng.choice([one, any_term(rng)])
        seen = partly_hidden(rng, one), partly_hidden(rng, other)
        outcomes.add(found := same(*seen))
        assert found in (None, spelled(one) == spelled(other)), seen
        assert not (found and "HIDDEN" in repr(seen))
    assert outcomes == {True, False, None}


def read_with(name, change):
    """What is found of the recorded waiters for pools and locks, once `change` has had each of the facts."""
    recording = replay(RECORDED / f"{name}-otp25.jsonl")
    found = {pid: catalogue.read(recording.facts, recording.facts.glance(pid)) for pid in recording.waiters}
    pids = [pid for pid, each in found.items() if each and each[1].kind in READ_FROM_FRAMES]
    assert pids

    class Changed(dict):
        def __missing__(self, question):
            return Atom("waiting") if question.name == "info" else Unread("was not recorded")

    known = Changed({question: change(question, fact) for question, fact in recording.facts.known.items()})
    facts = Facts(recording.facts.nodes, recording.facts.effort, known)
    return [catalogue.read(facts, facts.glance(pid))[1] for pid in pids]


@pytest.mark.parametrize("name", STUCK)
def test_frames_of_an_unknown_layout_prove_nothing(name):
    def other_layout(question, fact):
        return tuple(Frame(frame.function, (HIDDEN,)) for frame in fact) if question.name == "frames" else fact

    assert all("layout" in blocked.unread for blocked in read_with(name, other_layout))


@pytest.mark.parametrize("name", STUCK)
def test_holders_that_cannot_be_read_give_a_wait_that_cannot_be_followed(name):
    def without_tables(question, fact):
        return Unread("is not there") if question.name in ("pool", "rows", "mnesia_locks") else fact

    for blocked in read_with(name, without_tables):
        assert blocked.resource
        assert (blocked.waits, blocked.routine) == ((), False)
        assert blocked.unread.endswith("is not there")
