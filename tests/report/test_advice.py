"""What a report says to do about a cycle. The lines to paste are tried in real shells."""

import re
import subprocess
from dataclasses import replace

import pytest

from bridge.report.text import plain_text
from bridge.rules.catalogue import kind_named
from tests.report.samples import cycle_of, member, ring, suspicion


def erlang(number, **changes):
    return member(1, **{"name": f"p{number}", "pid": f"<0.{number}.0>"} | changes)


def line_to_paste(report, **options):
    found = re.findall(r"^ +(.*exit\(.*kill\)\.?)$", plain_text(report, **options), re.M)
    return found[0] if found else None


def test_the_line_names_its_node_and_prefers_a_supervised_member():
    text = plain_text(cycle_of(erlang(84), erlang(85, supervisor="shop_sup")))
    assert "To break it now, kill p85 (supervised by shop_sup) from an Erlang shell on stock@db1:" in text
    assert "\n    exit(pid(0,85,0), kill).\n" in text


def test_a_worker_is_killed_rather_than_a_supervisor():
    supervisor = erlang(84, supervisor="top", stack=("supervisor:shutdown/1 (supervisor.erl:9)",))
    assert line_to_paste(cycle_of(supervisor, erlang(85, supervisor="p84"))) == "exit(pid(0,85,0), kill)."


def test_a_process_of_the_program_is_killed_rather_than_one_of_the_kernel():
    handler = erlang(84, application="kernel", supervisor="logger_sup")
    assert line_to_paste(cycle_of(handler, erlang(85))) == "exit(pid(0,85,0), kill)."


def test_any_elixir_process_on_the_node_makes_the_line_elixir():
    report, elixir = cycle_of(erlang(85)), erlang(9, language="elixir")
    assert line_to_paste(replace(report, blocked=(elixir,))) == "Process.exit(:c.pid(0,85,0), :kill)"
    assert line_to_paste(replace(report, blocked=(replace(elixir, node="other@h"),))) == "exit(pid(0,85,0), kill)."


@pytest.mark.parametrize(
    "vital",
    [
        {"name": "application_controller"},
        {"name": "code_server"},
        {"name": "net_kernel", "supervisor": "net_sup"},
        {"name": None, "module": "application_master"},
        {"name": None, "stack": ("application_master:init_loop/4 (application_master.erl:163)",)},
    ],
)
def test_a_vital_process_is_never_the_one_to_kill(vital):
    assert line_to_paste(cycle_of(erlang(44, **vital), erlang(85))) == "exit(pid(0,85,0), kill)."
    alone = cycle_of(erlang(44, **vital))
    assert line_to_paste(alone) is None and "restart stock@db1" in plain_text(alone)


def test_there_is_nothing_to_paste_for_python_or_a_dump():
    assert line_to_paste(cycle_of(member(2, supervisor="s"), erlang(85))) == "exit(pid(0,85,0), kill)."
    assert line_to_paste(cycle_of(member(2))) is None
    assert "restart the Python node py@calc1" in plain_text(cycle_of(member(2)))
    assert line_to_paste(cycle_of(erlang(85)), dumped={"stock@db1"}) is None


@pytest.mark.parametrize("pid", ["<0.1.0>), halt(", "<0.1.0>\n", "<7.1.0>", "<0.\u0661.0>", ""])
def test_only_a_local_pid_reaches_the_line(pid):
    assert line_to_paste(cycle_of(erlang(1, pid=pid))) is None


def test_a_cycle_that_may_end_by_itself_is_killed_only_if_it_still_stands():
    for report in (suspicion(), cycle_of(erlang(85, timeout_ms=5000))):
        assert "If it still stands, kill " in plain_text(report)


def test_the_cure_is_that_of_the_most_specific_kind():
    assert kind_named("call").cure in plain_text(ring(2))
    assert kind_named("call").cure in plain_text(cycle_of(erlang(1, waits="new")))
    assert kind_named("start").cure in plain_text(cycle_of(erlang(1), erlang(2, waits="start")))


SESSIONS = {
    "erlang": (
        "erl",
        'Pid = spawn(fun() -> process_flag(trap_exit, true), timer:sleep(infinity) end), io:format("it is ~p~n", [Pid]).',
        'Ref = monitor(process, Pid), receive {_, Ref, _, _, _} -> io:format("it has ~s~n", [ended]), halt() end.',
    ),
    "elixir": (
        "iex",
        'pid = spawn(fn -> Process.flag(:trap_exit, true); Process.sleep(:infinity) end); IO.puts("it is #{inspect(pid)}")',
        'ref = Process.monitor(pid); receive do: ({_, ^ref, _, _, _} -> IO.puts("it has #{:ended}")); System.halt()',
    ),
}


@pytest.mark.beam
@pytest.mark.parametrize("language", SESSIONS)
def test_the_line_kills_the_process_in_a_real_shell(language):
    command, spawn, await_end = SESSIONS[language]
    with subprocess.Popen([command], stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as shell:
        try:
            print(spawn, file=shell.stdin, flush=True)
            pid = next(found[1] for line in shell.stdout if (found := re.search(r"it is (?:#PID)?(<[\d.]+>)", line)))
            pasted = line_to_paste(cycle_of(erlang(0, pid=pid, language=language)))
            print(pasted, await_end, sep="\n", file=shell.stdin, flush=True)
            assert any("it has ended" in line for line in shell.stdout)
        finally:
            shell.kill()
