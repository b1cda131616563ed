"""The rules give each recorded scene its verdict, on every OTP release that it was recorded on. No node is needed."""

import pytest

from bridge.model.facts import Missing
from tests.support.recording import RECORDED, find, replay, stuck_groups


def assert_matched(groups, expected):
    """Each expected set of members is in a group of its own, and there is no other group."""
    assert len(groups) == len(expected)
    for members in expected:
        assert sum(group >= set(members) for group in groups) == 1 or not members


@pytest.mark.parametrize("path", sorted(RECORDED.glob("*.jsonl")), ids=lambda path: path.stem)
def test_the_verdict_of_recorded_facts(path):
    recording = replay(path)
    try:
        findings = {pid: find(recording.facts, pid) for pid in recording.waiters}
    except Missing as missing:
        pytest.fail(f"the rules now ask for {missing.questions[0]}; record again with DDBRIDGE_RECORD=1")
    deadlocks = stuck_groups(findings, proved=True)
    assert_matched(deadlocks, recording.deadlocks)
    in_deadlocks = set().union(*deadlocks)
    assert_matched(
        [group for group in stuck_groups(findings, proved=False) if not group & in_deadlocks], recording.suspicions
    )
