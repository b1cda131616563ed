"""`ddbridge demo`, and what every command has in common."""

import os
import signal
import subprocess

import pytest
from click.testing import CliRunner

from bridge.cli import main
from tests.support import cycle_names, eventually
from tests.support.commands import DDBRIDGE, ddbridge, events_of
from tests.support.processes import running_with


@pytest.fixture
def env(tmp_path):
    return {**os.environ, "TMPDIR": str(tmp_path)}


def test_the_demo_shows_a_mixed_cycle_and_cleans_up(env, tmp_path):
    done = ddbridge(None, "demo", "--format", "json", env=env)
    (event,) = events_of(done)
    assert (done.returncode, done.stderr, cycle_names(event)) == (0, "", {"stock", "pricing"})
    assert {member["runtime"] for member in event["cycle"]} == {"beam", "python"}
    eventually(lambda: not running_with(f"TMPDIR={tmp_path}"))
    assert list(tmp_path.iterdir()) == []


@pytest.mark.parametrize("ending", [signal.SIGINT, signal.SIGKILL])
def test_an_interrupted_demo_leaves_no_process(env, tmp_path, ending):
    with subprocess.Popen([*DDBRIDGE, "demo"], env=env, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as demo:
        eventually(lambda: any("shop@" in line for line in running_with(f"TMPDIR={tmp_path}")))
        demo.send_signal(ending)
        assert b"Traceback" not in demo.communicate()[1]
    eventually(lambda: not running_with(f"TMPDIR={tmp_path}"))


def test_the_demo_says_what_to_install(env, tmp_path):
    done = ddbridge(None, "demo", env={**env, "PATH": str(tmp_path), "ERL": ""})
    assert (done.returncode, "install Erlang/OTP" in done.stderr) == (2, True)


@pytest.mark.parametrize("command", [[], *([name] for name in main.list_commands(None))], ids=str)
def test_every_help_has_an_example(command):
    shown = CliRunner().invoke(main, [*command, "--help"])
    assert shown.exit_code == 0
    assert " ".join(["ddbridge", *command]) in shown.output.partition("Example")[2]
