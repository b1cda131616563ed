"""Events as text and JSON, and the sentences that they share."""

import json
from dataclasses import replace

import pytest

from bridge.model.events import Deadlock, Stalled
from bridge.report import wording
from bridge.report.jsonl import to_json, to_line
from bridge.report.text import plain_text
from tests.report.samples import HOSTILE, crowd, every_kind, member, ring, step, suspicion

hostile = pytest.mark.parametrize("text", HOSTILE, ids=range(len(HOSTILE)))


def test_a_deadlock_says_who_waits_for_whom_and_where():
    text = plain_text(ring(2))
    assert text.startswith("DEADLOCK: service_0 -> service_1 -> service_0\n")
    assert "service_1 <0.101.0> on stock@db1 (Erlang, service)" in text
    assert "waits for the reply to its call to service_0" in text
    assert "at service:ask_1/3 (service.erl:41)" in text
    assert "will not end by itself" in text


def test_a_suspicion_claims_no_more_than_is_known():
    text = plain_text(suspicion())
    assert text.startswith("SUSPECTED DEADLOCK")
    assert "Not proved: the request could not be found." in text
    assert "will not end" not in text


def test_the_timeout_that_is_nearest_breaks_the_cycle():
    cycle = (member(0, timeout_ms=1000, waited_ms=0), member(1, timeout_ms=5000, waited_ms=4900), member(2))
    report = Deadlock(id="d", cycle=cycle)
    assert "The 5000 ms timeout of service_1 will break it." in plain_text(report)
    assert to_json(report)["first_timeout"]["pid"] == "<0.101.0>"


def test_a_large_ring_has_a_short_headline_and_every_member():
    text = plain_text(ring(200))
    assert text.splitlines()[0] == "DEADLOCK: a cycle of 200 processes"
    assert all(f"service_{number} <" in text for number in range(200))


def test_a_crowd_is_counted():
    text = plain_text(ring(2, 10_000))
    assert "not part of it: 10,000 processes" in text
    assert "1,667 processes on stock@db1 at web:handle/2 (web.erl:10)" in text
    assert len(text.splitlines()) < 30


def test_the_lines_of_a_crowd_account_for_all_of_it():
    text = plain_text(replace(ring(1), blocked=(member(3, name="worker"),) * 5 + tuple(map(member, range(10, 30)))))
    assert "5 processes named worker" in text
    assert "and 13 more" in text


@hostile
def test_no_name_steers_a_terminal_or_forges_a_line(text):
    for event, harmless in zip(every_kind(text or "x"), every_kind("x"), strict=True):
        lines = plain_text(event).split("\n")
        assert all(line.isprintable() and len(line) < 10_000 for line in lines)
        assert len(lines) == len(plain_text(harmless).split("\n"))


def test_names_are_not_markup():
    assert "[bold red]x[/]" in plain_text(Deadlock(id="d", cycle=(member(0, name="[bold red]x[/]"),)))


def test_a_step_has_no_text_form():
    assert plain_text(step(0, "1", "call", "2")) == ""


@hostile
def test_a_json_line_is_printable_ascii_and_loses_nothing(text):
    for event in every_kind(text):
        line = to_line(event)
        assert line.isascii() and line.isprintable()
        assert json.loads(line).items() >= {"event": event.event, "version": 1, "time": text}.items()


def test_a_long_name_leaves_the_end_of_its_sentence():
    long = member(0, name="n" * 100_000, timeout_ms=5)
    assert wording.wait_sentence(member(1, waits="stop"), long) == f"waits for {'n' * 300}... to stop"
    assert "... will break it." in plain_text(Deadlock(id="d", cycle=(long,)))


def test_sentences():
    assert wording.wait_sentence(member(0, waits="new"), member(1, name="Elixir.Stock")) == "waits for Stock"
    assert wording.wait_sentence(member(0, waits="task"), member(1, name=None)) == "awaits the task <0.101.0>"
    end = member(0, stack=())
    assert wording.stall_sentence(Stalled(end=end, blocked=crowd(1))) == "1 process waits on service_0"
    assert wording.stall_sentence(Stalled(end=end, blocked=crowd(2))) == "2 processes wait on service_0"
    assert wording.printable("é\n\u202e\ud800") == "é\\n\\u202e\\ud800"
