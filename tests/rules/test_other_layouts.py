"""Frames that differ from those we know may cost a proof, but never give a false one. No node is needed."""

import contextlib
import random

import pytest

from bridge.model.facts import HIDDEN, Facts, Frame, Missing, Pairs, Unread
from tests.support.recording import RECORDED, find, replay, stuck_groups

RECORDINGS = sorted(RECORDED.glob("waits-*.jsonl"))


def findings(recording, change):
    """What the rules find when each frame has been through `change`. Facts that were not recorded are unread."""
    known = {
        question: tuple(map(change, answer)) if question.name == "frames" and not isinstance(answer, Unread) else answer
        for question, answer in recording.facts.known.items()
    }
    facts, found = Facts(recording.facts.nodes, recording.facts.effort, known), {}
    for pid in recording.waiters:
        while pid not in found:
            with answering(known):
                found[pid] = find(facts, pid)
    return found


@contextlib.contextmanager
def answering(known):
    try:
        yield
    except Missing as missing:
        known.update(dict.fromkeys(missing.questions, Unread("was not recorded")))


def damaged(shape, chance):
    """The shape with some of its parts hidden or cut off, as when a term is too large or is of a new kind."""
    if chance.random() < 0.08:
        return HIDDEN
    if isinstance(shape, tuple):
        return tuple(damaged(part, chance) for part in shape)
    items = shape.items if isinstance(shape, Pairs) else shape
    if not isinstance(items, list) or not items:
        return shape
    if chance.random() < 0.1:
        items = [*items[: chance.randrange(len(items))], HIDDEN]
    items = [damaged(item, chance) for item in items]
    return Pairs(items) if isinstance(shape, Pairs) else items


@pytest.mark.parametrize("path", RECORDINGS, ids=lambda path: path.stem)
def test_no_new_deadlock_comes_of_damaged_frames(path):
    recording = replay(path)
    true_members = set().union(*stuck_groups(findings(recording, lambda frame: frame), proved=True))
    for seed in range(20):
        chance = random.Random(seed)

        def change(frame, chance=chance):
            return Frame(frame.function, tuple(damaged(slot, chance) for slot in frame.slots))

        for group in stuck_groups(findings(recording, change), proved=True):
            assert group & true_members, f"seed {seed}"


@pytest.mark.parametrize("path", sorted(RECORDED.glob("waits-devices-*")), ids=lambda path: path.stem)
def test_on_load_is_followed_when_the_code_path_hides_the_rest_of_the_state(path):
    recording = replay(path)

    def cut(frame):
        is_server = frame.function[:2] == ("code_server", "loop")
        return frame._replace(slots=(("state", HIDDEN),)) if is_server else frame

    def loads(change):
        found = findings(recording, change)
        return {pid: each.proved for pid, each in found.items() if each and each.blocked.kind == "on_load"}

    in_deadlocks = {pid for members in recording.deadlocks for pid in members}
    assert in_deadlocks & loads(cut).keys()
    assert loads(cut).items() <= loads(lambda frame: frame).items()
