"""Events as JSON lines."""

import json

import pytest

from bridge.report.jsonl import line_pieces, to_json, to_line
from tests.report.samples import HOSTILE, cycle_of, every_kind, member, ring


@pytest.mark.parametrize("text", HOSTILE, ids=range(len(HOSTILE)))
def test_a_json_line_is_printable_ascii_and_loses_nothing(text):
    for event in every_kind(text):
        line = to_line(event)
        assert line.isascii() and line.isprintable()
        assert json.loads(line) == to_json(event)
        assert json.loads(line).items() >= {"event": event.event, "version": 1, "time": text}.items()


def test_first_timeout_is_the_nearest_one():
    report = cycle_of(member(0, timeout_ms=1000, waited_ms=0), member(1, timeout_ms=5000, waited_ms=4900))
    assert to_json(report)["first_timeout"]["pid"] == "<0.101.0>"


@pytest.mark.parametrize("blocked", [1000, 1001, 2000, 4500])
def test_a_crowd_is_written_whole_in_pieces_of_bounded_size(blocked):
    report = ring(2, blocked)
    pieces = list(line_pieces(report))
    assert "".join(pieces) == json.dumps(to_json(report))
    assert max(map(len, pieces)) < 600_000
