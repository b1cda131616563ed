"""Events as text for a terminal."""

import re
from dataclasses import replace

import pytest
from rich.cells import cell_len

from bridge.cli.output import Output
from bridge.model.events import VERDICTS, DumpRead, Note
from bridge.report import wording
from bridge.report.text import plain_text
from tests.report.samples import (
    HOSTILE,
    checked,
    crowd,
    cycle_of,
    every_kind,
    member,
    pool_knot,
    ring,
    stall,
    step,
    suspicion,
)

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
    report = cycle_of(member(0, timeout_ms=1000, waited_ms=0), member(1, timeout_ms=5000, waited_ms=4900), member(2))
    assert "The 5000 ms timeout of service_1 will break it." in plain_text(report)


def test_no_timeout_is_named_unless_it_is_known_to_come_first():
    text = plain_text(cycle_of(*(member(n, timeout_ms=5000, times_out_first=False) for n in range(2))))
    assert "A member's timeout will break it; which one comes first is not known." in text
    assert "timeout of" not in text and "will not end" not in text


def room(number, **changes):
    key = f'"room:{number}"'
    fields = {
        "name": None,
        "short_name": key,
        "known_as": (key, "a child of Game.RoomSupervisor"),
        "module": "Elixir.Game.Room",
        "application": "game",
        "supervisor": "Game.RoomSupervisor",
        "request": "{admit,_}",
        "stack": (*(f"Library.step_{n}/1 (library.ex:{n})" for n in range(5)), "Game.Room.move/2 (room.ex:9)", "x"),
        "own_frame": "Game.Room.move/2 (room.ex:9)",
    }
    return member(3 * number, **fields | changes)


def test_a_member_is_shown_with_its_names_its_request_and_its_own_line():
    text = plain_text(cycle_of(room(41), room(307), room(9)))
    assert text.startswith('DEADLOCK: "room:41" -> "room:307" -> "room:9" -> "room:41"\n')
    assert [line.strip() for line in text.splitlines()[3:9]] == [
        '1. "room:41" <0.223.0> on shop@web1 (Elixir, Game.Room)',
        "a child of Game.RoomSupervisor; application game",
        'waits for the reply to its call to "room:307", asking {admit,_}',
        "in Library.step_0/1 (library.ex:0)",
        "at Game.Room.move/2 (room.ex:9)",
        "from x",
    ]


@pytest.mark.parametrize(
    ("members", "path"),
    [
        ([member(0, name="a"), member(1, name="a"), member(2, name="b")], "a on shop@web1 -> a on stock@db1 -> b"),
        ([member(0, name="a"), member(3, name="a")], "a <0.100.0> -> a <0.103.0>"),
        ([member(0, name=None), member(1, name=None, module=None)], "service <0.100.0> -> <0.101.0>"),
        ([member(0, name="n" * 99 + "1"), member(1, name="n" * 99 + "2")], f"{'n' * 80}... on shop@web1"),
    ],
)
def test_the_headline_tells_its_members_apart(members, path):
    assert plain_text(cycle_of(*members)).startswith(f"DEADLOCK: {path} -> ")


def test_a_label_that_holds_the_module_and_the_pid_repeats_neither():
    text = plain_text(cycle_of(member(0, name=None, short_name="service <0.100.0>")))
    assert "1. service <0.100.0> on shop@web1 (Elixir)\n" in text


@pytest.mark.parametrize("blocked", [0, 2, 10_000])
def test_a_pair_and_its_verdict_fit_one_screen(blocked):
    report = cycle_of(room(41), room(307), blocked=crowd(blocked))
    text = plain_text(report, width=80) + "\n" + plain_text(checked("deadlock"), width=80)
    assert len(text.split("\n")) <= 24
    assert text.count("at Game.Room.move/2") == text.count("asking {admit,_}") == 2
    assert ("Stuck behind" in text) == bool(blocked)


@pytest.mark.parametrize("width", [30, 40, 60])
def test_a_narrow_terminal_loses_no_word_and_keeps_the_line_to_paste_whole(width):
    report = cycle_of(room(41), room(307), blocked=crowd(5))
    first, *rest = rows = plain_text(report, width=width).splitlines()
    assert [row for row in rows if cell_len(row) > width and "exit" not in row] == []
    assert "    Process.exit(:c.pid(0,223,0), :kill)" in rows
    assert "".join("".join(rows).split()) == "".join(plain_text(report).split())
    assert [row[:3] for row in (first, *rest) if row[:1].strip()] == ["DEA", "id "]


def test_a_behaviours_frames_are_shown_only_if_there_are_no_others():
    assert "gen_server:" not in plain_text(ring(2))
    after_tail_call = ("gen:do_call/4", "gen_server:call/3", "gen_server:try_terminate/3")
    assert "at gen:do_call/4\n     from gen_server:try_terminate/3" in plain_text(
        cycle_of(member(0, stack=after_tail_call))
    )


def test_a_knot_is_shown_as_further_holders_or_alternatives():
    text = plain_text(pool_knot(2))
    assert text.splitlines()[0].endswith(", and 2 more")
    assert "Further holders of pool db" in text and "+ <0.107.0> on stock@db1" in text
    assert "they wait for: 500 processes" in plain_text(pool_knot(500))
    assert "Further alternatives of a wait" in plain_text(replace(ring(2), knot=(member(5),)))


def test_a_stuck_test_is_named_under_the_headline():
    blocked = (*crowd(100), member(7, test="shop_SUITE:pays"))
    assert plain_text(cycle_of(member(0, test="shop_SUITE:orders"), blocked=blocked)).splitlines()[1:3] == [
        "STUCK TEST: shop_SUITE:orders is in the cycle",
        "STUCK TEST: shop_SUITE:pays is behind the cycle",
    ]


def test_a_long_wait_gives_the_state_of_its_end_and_what_is_known():
    text = plain_text(stall("w1", state="idle", detail="It has deferred these replies."))
    assert text.startswith("LONG WAIT: 2 processes wait on service_0, which is idle\nid w1, ")
    assert "It has deferred these replies." in text and "Waiting for it: 2 processes" in text
    assert plain_text(stall(blocked=1)).startswith("LONG WAIT: 1 process waits on service_0\n")
    alone = plain_text(stall(blocked=0, state="blocked"))
    assert "service_0 is blocked, with no caller behind it" in alone and "Waiting for it" not in alone


def test_only_a_clear_verdict_says_that_there_is_no_deadlock():
    assert plain_text(checked("clear")) == "No deadlock on shop@web1, stock@db1."
    others = [*every_kind("x"), stall(), *(checked(verdict) for verdict in VERDICTS if verdict != "clear")]
    assert [event for event in others if "no deadlock" in plain_text(event).lower()] == []


def test_a_verdict_is_one_line_with_its_reason():
    for verdict in VERDICTS[1:]:
        assert re.fullmatch(rf"Verdict: {verdict}\b.* shop@web1, stock@db1\.", plain_text(checked(verdict)))
    assert "a stack is too deep; try --thorough." in plain_text(
        checked("unknown", "a stack is too deep; try --thorough")
    )


def test_a_note_names_its_node():
    assert plain_text(Note(node="a@b", text="reached through c@d")) == "NOTE on a@b: reached through c@d"


def test_what_follows_a_dump_is_told_in_the_past_with_nothing_to_paste(capsys):
    output = Output("text")
    dump = DumpRead(node="shop@web1", file="a.dump", otp_release="27", written="Mon", slogan="Received SIGUSR1")
    for event in (dump, cycle_of(room(1), room(2)), stall()):
        output.add(event)
    text = capsys.readouterr().out
    assert text.startswith("CRASH DUMP a.dump of shop@web1 (OTP 27), written Mon\n  Slogan: Received SIGUSR1\n")
    assert "would not have ended by itself" in text and "QUEUE: 2 processes" in text
    assert "exit" not in text and "LONG WAIT" not in text


def test_output_wraps_only_where_it_has_a_width(capsys, monkeypatch):
    monkeypatch.delenv("COLUMNS", raising=False)
    event = Note(node="a@b", text="word " * 40 + "end")
    Output("text").add(event)
    assert len(capsys.readouterr().out.splitlines()) == 1
    monkeypatch.setenv("COLUMNS", "40")
    Output("text").add(event)
    assert max(map(len, capsys.readouterr().out.splitlines())) <= 40


def test_a_large_ring_has_a_short_headline_and_every_member():
    text = plain_text(ring(200))
    assert text.splitlines()[0] == "DEADLOCK: a cycle of 200 processes"
    assert all(f"service_{number} <" in text for number in range(200))


def test_a_crowd_is_counted():
    text = plain_text(ring(2, 10_000))
    assert "not part of it: 10,000 processes" in text
    assert "1,667 processes on stock@db1 at web:handle/2 (web.erl:10)" in text
    assert len(text.splitlines()) < 30


def test_a_crowd_is_grouped_by_the_programs_own_line():
    callers = [room(n, own_frame=f"Web.page/1 (web.ex:{n % 2})", short_name=None) for n in range(9)]
    text = plain_text(replace(ring(3), blocked=(*callers, replace(callers[0], name="cache"))))
    assert "6 processes (cache and 5 more) on shop@web1 at Web.page/1 (web.ex:0), asking {admit,_}" in text
    assert "4 processes on shop@web1 at Web.page/1 (web.ex:1)" in text


def test_a_crowd_names_its_node_unless_the_whole_report_is_about_one():
    assert "\n    service_3 at service:ask_3/3" in plain_text(cycle_of(member(0), blocked=(member(3),)))
    assert "\n    service_4 on stock@db1 at " in plain_text(cycle_of(member(0), blocked=(member(4),)))


def test_the_request_for_a_resource_is_not_put_in_the_mouth_of_its_holder():
    report = cycle_of(member(0, waits="new", resource="lock 7", request="write", timeout_ms=5))
    assert "for lock 7 (request write, timeout 5 ms)" in plain_text(report)


def test_the_lines_of_a_crowd_account_for_all_of_it():
    text = plain_text(replace(ring(3), blocked=tuple(map(member, range(10, 30)))))
    assert len(re.findall(r"^    service_\d+ on", text, re.M)) == 8
    assert "and 12 more" in text


@hostile
@pytest.mark.parametrize("width", [None, 40])
def test_no_name_steers_a_terminal_or_forges_a_headline(text, width):
    def unindented(lines):
        return sum(bool(line[:1].strip()) for line in lines)

    for event, harmless in zip(every_kind(text or "x"), every_kind("x"), strict=True):
        lines = plain_text(event, width=width).split("\n")
        assert all(line.isprintable() and len(line) < 10_000 for line in lines)
        assert unindented(lines) == unindented(plain_text(harmless).split("\n"))


def test_names_are_not_markup():
    assert "[bold red]x[/]" in plain_text(cycle_of(member(0, name="[bold red]x[/]")))


def test_a_step_has_no_text_form():
    assert plain_text(step(0, "1", "call", "2")) == ""


def test_a_long_name_leaves_the_end_of_its_sentence():
    text = plain_text(cycle_of(member(0, name="n" * 100_000, waits="stop", timeout_ms=5)))
    assert f"waits for {'n' * 80}... to stop" in text and "... will break it." in text


def test_a_kind_of_wait_from_a_later_release_still_has_a_sentence():
    report = cycle_of(member(0, waits="new", resource="lock 7"), member(1, name="Elixir.Stock", waits="task"))
    assert "waits for Stock, for lock 7" in plain_text(report)
    assert "awaits the task service_0" in plain_text(report)


def test_what_is_not_printable_is_spelled_out():
    assert wording.printable("é\n\u202e\ud800") == "é\\n\\u202e\\ud800"
