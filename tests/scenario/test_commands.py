"""`ddbridge run` and `ddbridge bench` as their users see them."""

import csv
import importlib.util
import json
import os

import pytest
from click.testing import CliRunner

from bridge.cli import main
from bridge.model.events import Step
from bridge.report.text.eventlog import EventLog
from bridge.scenario import experiments, schema
from bridge.scenario.generator import generate
from tests.support.commands import ddbridge


@pytest.fixture
def invoke(tmp_path, monkeypatch):
    """Runs a command in this process, which is quicker than in a new one."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("logging.basicConfig", lambda **_: None)
    yield lambda *args, **env: CliRunner().invoke(main, args, env=env, catch_exceptions=False)
    experiments.logging.getLogger("bridge.deadlock").disabled = False


def rows_of(path):
    return list(csv.DictReader(path.read_text(encoding="utf-8").splitlines()))


def test_python_needs_no_erlang_and_no_cookie(tmp_path):
    env = {"PATH": str(tmp_path), "HOME": str(tmp_path), "PYTHONPATH": os.getcwd()}
    done = ddbridge(None, "run", "ring", env=env)
    assert (done.returncode, done.stderr) == (1, "")
    assert done.stdout.endswith("\nDEADLOCK: 0 -> 1 -> 2 -> 3 -> 4 -> 0\n") and done.stdout.isascii()
    assert "\x1b" not in done.stdout
    done = ddbridge(None, "run", "ring", "--place", "mixed", env=env)
    assert done.returncode == 2 and "--place python" in done.stderr


def test_every_example_runs_to_a_verdict(invoke):
    statuses = {name: invoke("run", name).exit_code for name in schema.examples()}
    assert statuses.pop("proxies") in (0, 1)
    assert statuses == {"pair": 1, "ring": 1, "exhausted": 1, "replicated": 0, "healthy": 0}


def test_json_ends_with_the_verdict_and_names_services_by_number(invoke):
    events = [json.loads(line) for line in invoke("run", "exhausted", "--format=json").stdout.splitlines()]
    assert [event["event"] for event in events if event["event"] != "step"] == ["deadlock", "finished"]
    assert events[-1]["verdict"] == "deadlock"
    [deadlock] = [event for event in events if event["event"] == "deadlock"]
    assert [member["name"] for member in deadlock["cycle"]] == ["1", "1", "2", "1", "3"]
    assert [member["name"] for member in deadlock["blocked"]] == ["0"]


def test_the_time_limit_gives_status_2(invoke, tmp_path):
    (tmp_path / "s.conf").write_text("{sessions, [{s, {0, {wait, 60000}}}]}.")
    result = invoke("run", "s.conf", "--timeout=0.1", "--format=json")
    assert result.exit_code == 2 and json.loads(result.stdout.splitlines()[-1])["verdict"] == "timeout"


def test_repeat_counts_outcomes_and_names_a_seed_for_each(invoke, tmp_path):
    (tmp_path / "s.conf").write_text("{sessions, [{s, {0, [1, {random, [0, 2]}]}}]}.")
    result = invoke("run", "s.conf", "--repeat=20", "--seed=5", "--log=log.csv", "--report=page.html")
    assert result.exit_code == 1
    rows = {line.split(None, 3)[3]: line.split() for line in result.stdout.splitlines()[1:]}
    assert rows.keys() == {"terminated", "deadlock: 0 -> 1 -> 0"}
    assert sum(int(row[0]) for row in rows.values()) == 20
    for outcome, row in rows.items():
        assert invoke("run", "s.conf", "--seed", row[2]).exit_code == (outcome != "terminated")
    assert [row["run"] for row in rows_of(tmp_path / "log.csv") if row["action"] == "finished"][-1] == "20"
    assert f"--seed {rows['deadlock: 0 -> 1 -> 0'][2]}<" in (tmp_path / "page.html").read_text()


def test_a_saved_log_opens_as_a_page(invoke, tmp_path):
    assert invoke("run", "ring", "--log", "log.jsonl").exit_code == 1
    result = invoke("report", "log.jsonl")
    assert result.exit_code == 0 and "ddbridge:" not in result.stderr
    page = (tmp_path / "log.html").read_text()
    assert "Timeline" in page and "1 deadlock" in page


def test_names_stay_text_in_a_table_and_a_terminal(invoke, tmp_path):
    (tmp_path / "s.conf").write_text(r"{sessions, [{'=1+1', {0, []}}, {' @x', {0, []}}, {'\e[2J\n', {0, []}}]}.")
    result = invoke("run", "s.conf", "--log", "log.csv")
    assert result.exit_code == 0 and "\x1b" not in result.stdout
    sessions = {row["service"] for row in rows_of(tmp_path / "log.csv") if row["action"] == "done"}
    assert sessions == {"'=1+1", "' @x", r"\x1b[2J\n"}


@pytest.mark.parametrize(
    ("args", "message"),
    [
        (("run", "pair", "--log", "log.txt"), "must end in .jsonl or .csv"),
        (("run", "pair", "--log", "no/log.csv"), "cannot write the log to no/log.csv"),
        (("run", "pair", "--report", "no/page.html"), "cannot write the report"),
        (("run", "s.csv", "--log", "./s.csv"), "different files"),
        (("bench", "pair"), "has no {bench"),
        (("bench", "--max-size=3"), "the smallest has 16"),
        (("bench", "--out", os.devnull), "cannot make the folder"),
    ],
)
def test_refusals_come_before_any_work(invoke, tmp_path, args, message):
    result = invoke(*args)
    assert (result.exit_code, result.stdout, result.stderr.count("\n")) == (2, "", 1)
    assert message in result.stderr and not list(tmp_path.iterdir())


STEPS = [
    Step(at_ms=1, service="s", action="call", peer="0", detail="s"),
    Step(at_ms=2, service="0", action="lock", peer="1"),
    Step(at_ms=3, service="1", action="reply", peer="0", detail="s"),
    Step(at_ms=4, service="0", action="unlock"),
]


def log_at(width, services=("0", "1"), steps=STEPS):
    log = EventLog(services, ["s"], width, colour=False)
    return [line for step in steps for line in log.lines(step)]


def test_the_log_has_a_column_for_each_service():
    assert log_at(80) == [
        "      ms sessions 0        1",
        "    1.00 s call 0 .        .",
        "    2.00          lock 1   .",
        "    3.00          |        reply 0",
        "    4.00          unlock   .",
    ]


def test_the_log_fits_any_width():
    assert log_at(30)[3] == "    3.00 1   reply 0 (s)"
    long = [Step(at_ms=1e7, service=who, action="reply", peer="名" * 40, detail="x") for who in ("s", "0", "5")]
    for width in range(24, 130):
        assert max(map(len, log_at(width, list("012345"), [*STEPS, *long]))) <= width


@pytest.mark.beam
def test_bench_writes_tables_and_plots(invoke, tmp_path, monkeypatch):
    monkeypatch.setattr(experiments, "SWEEP_DELAYS_MS", (None, 0))
    monkeypatch.setattr(experiments, "SERIES_DELAYS_MS", (0, 200))
    monkeypatch.setattr(experiments, "SERIES_PACE_MS", 300)
    (tmp_path / "b.conf").write_text("{bench, [{conditional, 2, 9}, {conditional, 1, 30}]}.")
    result = invoke("bench", "b.conf", "--place=mixed", "--out=out")
    assert result.exit_code == 0 and "False or missed reports in 5 monitored runs: 0" in result.stdout
    runs = rows_of(tmp_path / "out/runs.csv")
    assert [(row["services"], row["probe_delay_ms"]) for row in runs[2:4]] == [("30", ""), ("9", "0")]
    assert [int(row["proxy"]) > 0 for row in runs] == [False] * 3 + [True] * 3
    marks = [row for row in rows_of(tmp_path / "out/series.csv") if row["what"] == "reported"]
    assert [row["probe_delay_ms"] for row in marks] == ["0", "200"]
    assert [path.read_bytes()[:4] for path in (tmp_path / "out").glob("*.png")] == [b"\x89PNG"] * 4
    assert "30 services" in invoke("run", "b.conf").stdout


def test_bench_without_matplotlib_is_refused(invoke, tmp_path, monkeypatch):
    monkeypatch.setattr(importlib.util, "find_spec", lambda name: None)
    result = invoke("bench")
    assert result.exit_code == 2 and "pip install matplotlib" in result.stderr and not list(tmp_path.iterdir())


def test_about_three_in_ten_generated_systems_have_a_call_that_goes_back():
    def goes_back(scenario):
        scripts, todo = scenario.draw(0), [(-1, script) for script in scenario.sessions.values()]
        for caller, script in todo:
            for action in scripts[script]:
                if action[0] == "call":
                    if action[1] <= caller:
                        return True
                    todo.append(action[1:])
        return False

    assert 70 <= sum(goes_back(generate(size, seed)) for size in (4, 17, 50) for seed in range(100)) <= 110
    assert len(generate(1001, 0).services) == 1001
