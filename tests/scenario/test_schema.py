"""Reading scenario files: what they mean, how they may be saved, and what is refused."""

import codecs
from collections import Counter
from pathlib import Path

import pytest

from bridge import ConfigError
from bridge.scenario import model, schema
from bridge.scenario.model import GeneratedRuns


def read(text):
    return schema.from_text(text, "s.conf")


def spelled(scenario, seed=0):
    """Each session's drawn plan as text, such as `0(~5 1)`."""
    scripts = scenario.draw(seed)

    def script(number):
        return " ".join(map(action, scripts[number]))

    def action(each):
        if each[0] == "sleep":
            return f"~{each[1]}"
        inner = "" if each[0] == "spawn" else script(each[2])
        return "+" * (each[0] == "spawn") + scenario.labels[each[1]] + (f"({inner})" if inner else "")

    return {scenario.labels[session]: script(number) for session, number in scenario.sessions.items()}


@pytest.mark.parametrize(
    ("plan", "meaning"),
    [
        ("[]", "0"),
        ("{}", "0"),
        ("1", "0(1)"),
        ("[1, 2]", "0(1(2))"),
        ("{1, 2}", "0(1 2)"),
        ("[1 | 2]", "0(1(2))"),
        ("[1, {wait, 5} | {2, [3, 4]}]", "0(1(~5 2 3(4)))"),
        ("[{wait, 5, 5}, 1]", "0(~5 1)"),
        ("{random, [7]}", "0(7)"),
        ("[{random, [{random, [7]}]}, 1]", "0(7(1))"),
        ("{{'let', x, spawn}, x, [1, x], {x, 2}}", "0(+x x 1(x) x 2)"),
        ("{{'let', x, spawn}, {{'let', x, spawn}, x}, x}", "0(+x +x#2 x#2 x)"),
    ],
)
def test_plans(plan, meaning):
    assert spelled(read(f"{{sessions, [{{s, {{0, {plan}}}}}]}}.")) == {"s": meaning}


def test_a_session_may_wait_first_and_have_any_name():
    names = ["a", "a", "0", '"text"', "{x, 1}", r"'\e[2J'", "''"]
    scenario = read("{sessions, [" + ",".join(f"{{{name}, {{{{{{wait, 3}}, 1}}, []}}}}" for name in names) + "]}.")
    assert spelled(scenario) == dict.fromkeys(["a", "a#2", "s0", "text", "{x,1}", r"\x1b[2J", "''"], "~3 1")


def test_a_seed_fixes_every_choice():
    scenario = read("{sessions, [{s, {{random, [1, {random, [2, 3]}]}, {wait, 0, 1}}}]}.")
    drawn = [spelled(scenario, seed)["s"] for seed in range(400)]
    assert drawn == [spelled(scenario, seed)["s"] for seed in range(400)]
    assert set(drawn) == {f"{service}(~{ms})" for service in (1, 2, 3) for ms in (0, 1)}
    assert 170 < Counter(plan[0] for plan in drawn)["1"] < 230
    assert scenario.is_random and not schema.load(Path("ring")).is_random


def test_a_bench_file():
    assert read("{bench, [{conditional, 2, 16}, {conditional, 1, 99}]}.") == [
        GeneratedRuns(2, 16),
        GeneratedRuns(1, 99),
    ]


SESSION = "{sessions, [{s, {0, []}}]}.\n"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "line 1, column 1: expected {sessions, [...]}, found the end"),
        ("{session, []}.", "line 1, column 1: expected {sessions, [...]}, {router"),
        ("{sessions, [a b]}.", "line 1, column 15: expected ',', '|' or ']'"),
        ("{sessions, [\n  {s, 0}]}.", "line 2, column 7: expected {Start, Plan}, found 0"),
        ("{sessions, [{s, {x, []}}]}.", "column 18: expected a service to start at"),
        ("{sessions, [{s, {-1, []}}]}.", "column 18: expected a service's number from 0"),
        ("{sessions, [{s, {0, [1, [2]]}}]}.", "column 25: expected a wait or a service"),
        ("{sessions, [{s, {0, {sleep, 1}}}]}.", "column 21: expected a plan"),
        ("{sessions, [{s, {0, {wait, 1.5}}}]}.", "column 28: expected milliseconds"),
        ("{sessions, [{s, {0, {wait, 9, 3}}}]}.", "column 31: expected milliseconds from 9"),
        ("{sessions, [{s, {0, {random, []}}}]}.", "column 30: expected a list of services"),
        ("{sessions, [{s, {0, {{{'let', x, spawn}}, x}}}]}.", "column 43: expected a service"),
        ("{sessions, [{s, {0, {{'let', x, 1}}}}]}.", "column 33: expected spawn"),
        (SESSION * 2, "line 2, column 1: expected only one"),
        (SESSION + "{router, {0, 0}}.", "line 2, column 14: expected a number of workers from 1 to 1,000"),
        (SESSION + "{router, {0, 1}}. {router, {0, 2}}.", "column 29: expected one router form"),
        (SESSION + "{place, {0, java}}.", "column 13: expected python, beam or a node"),
        (SESSION + "{place, {[0, 5], beam}}.", "column 14: expected a service that the file uses"),
        ("{bench, [{conditional, 1, 100001}]}.", "column 27: expected a number of services from 4 to 100,000"),
        ("{bench, [{dead, 1, 16}]}.", "column 11: expected conditional"),
        (SESSION + "".join(f"{{router, {{{n}, 1000}}}}.\n" for n in range(999)), "line 101, column 15: more than the"),
    ],
    ids=lambda value: value[-30:],
)
def test_refusals_name_the_place_and_what_was_expected(text, message):
    with pytest.raises(ConfigError, match=r"^s\.conf, line \d+, column \d+: [^\n]*$") as caught:
        read(text)
    assert message in str(caught.value)


def test_long_and_deep_plans_need_no_recursion():
    assert len(read(f"{{sessions, [{{s, {{0, {list(range(20_000))}}}}}]}}.").services) == 20_000
    assert len(read("{sessions, [{s, {0, " + "[1|{" * 490 + "2" + "}]" * 490 + "}}]}.").scripts) > 490


def test_sessions_are_limited(monkeypatch):
    monkeypatch.setattr(model, "MAX_SESSIONS", 1)
    with pytest.raises(ConfigError, match="column 26: more than the limit of 1 sessions"):
        read("{sessions, [{s, {0, 1}}, {t, {0, 1}}]}.")


TEXT = "% Café\n{'sessions', [\n  {'été', {0, [1]}} % d'accord\n]}.\n"


@pytest.mark.parametrize(
    "data",
    [
        TEXT.encode(),
        codecs.BOM_UTF8 + TEXT.encode(),
        TEXT.encode("utf-16"),
        TEXT.encode("utf-16-be"),
        TEXT.encode("latin-1"),
        ("%% coding: latin-1\n" + TEXT).encode("latin-1"),
        ("%% coding: latin-1\n" + TEXT).encode("utf-16"),
        TEXT.replace("\n", "\r\n").encode(),
        TEXT.replace("\n", "\r").encode(),
        TEXT.rstrip().encode(),
    ],
    ids=range(10),
)
def test_files_as_people_save_them(tmp_path, data):
    (tmp_path / "s.conf").write_bytes(data)
    assert spelled(schema.load(tmp_path / "s.conf")) == {"été": "0(1)"}


def test_a_coding_comment_wins_over_a_guess(tmp_path):
    (tmp_path / "s.conf").write_bytes("%% coding: latin-1\n{sessions, [{'Ã©', {0, []}}]}.".encode("latin-1"))
    assert list(spelled(schema.load(tmp_path / "s.conf"))) == ["Ã©"]


def test_a_large_or_missing_file_is_refused(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("big.conf").write_bytes(b" " * (schema.MAX_BYTES + 1))
    for name, message in [("big.conf", "limit of 4 MiB"), ("no.conf", "no such file"), ("rign", "examples are .*ring")]:
        with pytest.raises(ConfigError, match=message):
            schema.load(Path(name))


def test_a_file_wins_over_an_example_of_its_name(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("ring").write_text(SESSION)
    assert spelled(schema.load(Path("ring"))) == {"s": "0"}
