"""Under `exec`, the command keeps its status, its signals, its files and its environment."""

import os
import shlex
import signal
import subprocess
import sys

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from bridge.executing import descendants
from bridge.executing.folder import PrivateFolder
from tests.support import eventually
from tests.support.commands import DDBRIDGE, ddbridge
from tests.support.executions import HOLD, RING
from tests.support.processes import running_with


@pytest.mark.parametrize(
    ("script", "status"), [("true", 0), ("exit 7", 7), ("kill -KILL $$", -9), ("kill -INT $$", -2)]
)
def test_the_status_of_a_command_that_starts_no_beam(execute, env, script, status):
    run = execute(["sh", "-c", script])
    assert (run.finish(), run.output) == (status, "")
    assert (
        run.errors
        == "ddbridge: no BEAM was watched: the command started none that finished its boot with our ERL_AFLAGS\n"
    )
    assert os.listdir(env["TMPDIR"]) == []


def test_the_commands_own_failure_comes_before_a_deadlock(execute, erl):
    run = execute(erl(f"{RING}, {HOLD}, halt(3)"))
    run.wait_for("deadlock")
    assert run.finish() == 3


@pytest.mark.parametrize(
    ("name", "status", "cause"),
    [("no-such-command", 127, "No such file"), ("/dev/null", 126, "Permission")],
)
def test_a_command_that_cannot_be_run(execute, name, status, cause):
    run = execute([name])
    assert run.finish() == status
    assert run.errors.startswith(f"ddbridge: cannot run {name}: {cause}")


@pytest.mark.parametrize("option", ["--events", "--report"])
def test_a_file_that_cannot_be_written_is_refused_before_the_command_runs(tmp_path, option):
    done = ddbridge(None, "exec", option, tmp_path / "missing/file", "--", "echo", "ran")
    assert (done.returncode, done.stdout) == (2, "")
    assert "cannot write" in done.stderr


def test_a_full_disk_for_the_events_costs_neither_the_report_nor_the_status(execute, erl):
    run = execute(erl(f"{RING}, {HOLD}"), "--events", "/dev/full")
    run.shows("DEADLOCK")
    assert run.finish() == 1
    assert run.errors.count("cannot write the events") == 1


def test_the_page_and_the_saved_events(execute, erl, folder):
    run = execute(erl(f"{RING}, {HOLD}", "-setcookie", "sesame"), "--report", "hang.html")
    eventually(lambda: (folder / "hang.html").exists() and "puppet" in (folder / "hang.html").read_text())
    assert run.finish() == 1
    assert "sesame" not in (folder / "hang.html").read_text()
    ddbridge(None, "report", next(folder.glob("*.jsonl")), "-o", folder / "again.html")
    assert "puppet" in (folder / "again.html").read_text()


def test_the_commands_options_need_no_separator():
    assert ddbridge(None, "exec", "echo", "--fail-fast", "-h").stdout == "--fail-fast -h\n"


def test_only_erl_aflags_differs_in_the_environment():
    """Python sets LC_CTYPE for itself in the C locale."""
    done = subprocess.run([*DDBRIDGE, "exec", "env"], env={"PATH": os.environ["PATH"]}, capture_output=True, text=True)
    assert {line.partition("=")[0] for line in done.stdout.splitlines()} == {"PATH", "ERL_AFLAGS"}


def test_the_command_inherits_open_files_and_the_state_of_signals(execute):
    script = ["sh", "-c", "trap '' HUP; exec \"$@\" 7</dev/null", "sh"]
    shown = ["sh", "-c", "grep -E '^Sig(Blk|Ign)' /proc/self/status; ls /proc/self/fd"]
    run = execute(shown, ddbridge=[*script, *DDBRIDGE])
    assert (run.finish(), run.output) == (0, subprocess.check_output([*script, *shown], text=True))


def test_the_users_own_erl_aflags_and_plain_arguments_stay(execute, erl, env):
    env["ERL_AFLAGS"] = "first -shop name 'two words' -extra last"
    command = erl('io:format("~p", [{init:get_argument(shop), init:get_plain_arguments()}])')
    run = execute(command)
    assert (run.finish(), run.errors) == (0, "")
    assert run.output == subprocess.check_output(command, env=env, text=True)
    assert "two words" in run.output


@pytest.mark.parametrize("name", ['l\'été "$x"', "long" * 40], ids=["odd", "long"])
def test_any_temporary_folder_will_do(execute, erl, env, name):
    env["TMPDIR"] += f"/{name}"
    os.mkdir(env["TMPDIR"])
    assert execute(erl(HOLD)).wait_for("node_up")


def test_a_beam_that_starts_after_the_folder_has_gone_runs_nothing_of_another_user(erl, env):
    folder = PrivateFolder()
    try:
        flags = folder.erl_flags("")
        theirs = flags.replace(f"=:={os.geteuid()}]", f"=:={os.geteuid() + 1}]")
        command = erl('io:format("~w", [erlang:module_loaded(ddbridge_exec)])')

        def loads(flags):
            return subprocess.check_output(command, env={**env, "ERL_AFLAGS": flags}, text=True)

        assert (loads(flags), loads(theirs)) == ("true", "false")
    finally:
        folder.close()
    assert loads(flags) == "false"


@pytest.mark.parametrize("name", ["HUP", "INT", "QUIT", "TERM", "USR1", "USR2"])
def test_a_signal_to_ddbridge_goes_to_the_command(execute, name):
    run = execute(["sh", "-c", f"trap 'exit 42' {name}; echo ready; while :; do sleep 0.02; done"])
    run.shows("ready")
    run.process.send_signal(getattr(signal, f"SIG{name}"))
    assert run.finish() == 42


def test_a_signal_that_comes_after_the_commands_end_does_not_change_its_status(execute, erl, folder):
    """The daemon is frozen, so the last look at it takes its full time."""
    daemon = erl('file:write_file("pid", os:getpid()), file:rename("pid", "up"), timer:sleep(10000)', "-detached")
    script = f"{shlex.join(daemon)}; until [ -e up ]; do sleep 0.01; done; kill -STOP $(cat up); echo $$; exit 5"
    run = execute(["sh", "-c", script])
    run.shows("\n")
    try:
        eventually(lambda: not os.path.exists(f"/proc/{run.output.strip()}"))
        run.process.send_signal(signal.SIGINT)
        assert run.finish() == 5
    finally:
        os.kill(int((folder / "up").read_text()), signal.SIGKILL)


def test_fail_fast_ends_all_that_the_command_has_started(execute, erl, env, folder):
    env["MARK"] = mark = f"mark-{os.getpid()}"
    daemon = erl('file:write_file("up", ""), timer:sleep(60000)', "-detached")
    stubborn = 'open_port({spawn, "sleep 600"}, []), os:set_signal(sigterm, ignore)'
    stuck = erl(f"{stubborn}, {RING}, timer:sleep(infinity)")
    script = f"{shlex.join(daemon)}; until [ -e up ]; do sleep 0.01; done; {shlex.join(stuck)}; touch went-on"
    run = execute(["sh", "-c", script], "--fail-fast")
    assert run.finish() == 1
    assert "DEADLOCK" in run.errors
    eventually(lambda: not running_with(mark))
    assert not (folder / "went-on").exists()


def test_fail_fast_leaves_a_healthy_command_alone(execute, erl):
    assert execute(erl("halt(4)"), "--fail-fast").finish() == 4


def test_the_command_goes_on_if_ddbridge_is_killed(execute, erl):
    ours = '[P || P <- processes(), {_, {M, _, _}} <- [process_info(P, current_function)], lists:prefix("ddbridge", atom_to_list(M))]'
    gone = f"(fun Gone() -> case {ours} of [] -> ok; _ -> timer:sleep(10), Gone() end end)()"
    first, second = (
        erl(f'{HOLD}, {gone}, io:format("clean "), init:stop(), timer:sleep(infinity)'),
        erl('io:format("next")'),
    )
    run = execute(["sh", "-c", f"{shlex.join(first)}; {shlex.join(second)}"])
    run.wait_for("node_up")
    run.process.kill()
    run.finish()
    assert (run.output, run.errors) == ("clean next", "")


def test_the_command_goes_on_while_ddbridge_is_frozen(execute, erl):
    """The first BEAM halts with far more unsent than a socket holds. The second waits for a last look in vain."""
    stand_ins = "[P || P <- processes(), process_info(P, current_function) =:= {current_function, {ddbridge_exec, stand_in, 4}}]"
    flood = f"[_ | _] = [P ! binary:copy(<<0>>, 1 bsl 20) || P <- {stand_ins}, _ <- [1, 2, 3, 4]], timer:sleep(200)"
    first, second = erl(f"{HOLD}, {flood}"), erl("init:stop(), timer:sleep(infinity)")
    run = execute(["sh", "-c", f"{shlex.join(first)} && {shlex.join(second)} && echo done"])
    run.wait_for("node_up")
    run.process.send_signal(signal.SIGSTOP)
    try:
        run.type()
        run.shows("done")
    finally:
        run.process.send_signal(signal.SIGCONT)
    assert (run.finish(), run.errors) == (0, "")


def test_a_beam_that_ddbridge_has_not_yet_accepted_when_the_command_ends(execute, erl):
    node = erl(f'{RING}, file:write_file("up", ""), timer:sleep(10000)', "-detached")
    wait = "until [ -e up ]; do sleep 0.01; done"
    run = execute(["sh", "-c", f"kill -STOP $PPID; {shlex.join(node)}; {wait}; echo ended"], "--fail-fast")
    try:
        run.shows("ended")
    finally:
        run.process.send_signal(signal.SIGCONT)
    assert run.finish() == 1


def test_a_closed_standard_error_does_not_hide_the_status(execute, erl):
    reader, writer = os.pipe()
    os.close(reader)
    run = execute(erl(f"{RING}, {HOLD}"), stderr=writer)
    os.close(writer)
    run.wait_for("deadlock")
    assert run.finish() == 1


def test_ctrl_c_while_a_subcommand_is_imported_is_no_deadlock():
    program = """
import importlib, bridge.cli
def interrupted(name): raise KeyboardInterrupt
importlib.import_module = interrupted
bridge.cli.main(["check"])
"""
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (2, "ddbridge: interrupted\n")


@settings(derandomize=True, deadline=None)
@given(st.lists(st.integers(0, 30), max_size=30), st.lists(st.integers(1, 35), max_size=3))
def test_descendants_are_exactly_those_below_the_roots(choices, roots):
    parents = {pid: choice % pid for pid, choice in enumerate(choices, 1)}

    def is_below(pid):
        return pid in parents and (pid in roots or is_below(parents[pid]))

    found = descendants.with_descendants(roots, parents)
    assert sorted(found) == [pid for pid in parents if is_below(pid)]
    assert all(found.index(parents[pid]) < found.index(pid) for pid in found if pid not in roots)
