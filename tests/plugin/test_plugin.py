"""The pytest plugin, as a user's own project meets it."""

import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import pytest

from bridge import ConfigError, RemoteError
from tests.support import eventually
from tests.support.processes import running_with

PYTEST = [sys.executable, "-m", "pytest", "-p", "no:cacheprovider", "-rA"]
SUITE = """
import asyncio, pytest, threading

def ring(node):
    node.eval("puppet:start(a), puppet:start(b), puppet:through([a, b, a], infinity)", timeout=None)

def test_blocked(beam_node):
    ring(beam_node)

def test_blocked_in_its_own_event_loop(beam_node):
    beam_node.eval("puppet:ring([puppet:start(a), puppet:start(b)])")
    asyncio.run(asyncio.sleep(1000))

def test_swallowing_errors(beam_node):
    while True:
        try:
            ring(beam_node)
        except Exception:
            pass

def test_expected(ddbridge_cluster, beam_node):
    with ddbridge_cluster.expect_deadlock() as found:
        ring(beam_node)
    assert found.names == {"a", "b"}
    assert beam_node.eval("1 + 1") == 2

def test_expected_in_vain(ddbridge_cluster, beam_node):
    with ddbridge_cluster.expect_deadlock(timeout=0.5):
        beam_node.eval("ok")

def test_healthy(beam_node):
    assert beam_node.eval("puppet:through([puppet:start(), puppet:start()], 1000)") == "done"
"""


@pytest.fixture
def project(tmp_path):
    shutil.copy(Path(__file__).parents[1] / "support/puppet.erl", tmp_path)
    (tmp_path / "pytest.ini").write_text("[pytest]\nddbridge_sources = *.erl\n")
    return tmp_path


def start(project, source, env=os.environ):
    (project / "test_mine.py").write_text(source)
    env = {**env, "TMPDIR": str(project)}
    return subprocess.Popen(PYTEST, cwd=project, env=env, stdout=subprocess.PIPE, text=True)


def outcomes(process):
    output = process.communicate(timeout=120)[0]
    rows = [line.split() for line in output.splitlines() if " test_mine.py::" in line]
    return {row[1].partition("::")[2]: row[0] for row in rows}, output


def test_a_deadlock_fails_its_test_with_the_cycle(project):
    results, output = outcomes(start(project, SUITE))
    assert [name for name, outcome in results.items() if outcome == "PASSED"] == ["test_expected", "test_healthy"]
    assert list(results.values()).count("FAILED") == 4
    assert output.count("\nDEADLOCK: a -> b -> a") == 3
    assert "no deadlock was found within 0.5 s" in output
    eventually(lambda: not running_with(f"TMPDIR={project}"))


@pytest.mark.parametrize("ending", [signal.SIGINT, signal.SIGKILL])
def test_nothing_is_left_running_after_an_interrupt(project, ending):
    process = start(
        project, 'def test_slow(beam_node):\n    open("began", "w").close()\n    beam_node.eval("puppet:hang()")'
    )
    eventually((project / "began").exists, 60)
    process.send_signal(ending)
    process.communicate(timeout=60)
    eventually(lambda: not running_with(f"TMPDIR={project}"))


def test_it_is_idle_unless_used(project):
    source = """
import signal, threading
def test_plain():
    assert threading.active_count() == 1 and signal.getsignal(signal.SIGUSR2) == signal.SIG_DFL
"""
    assert outcomes(start(project, source, {**os.environ, "PATH": ""}))[0] == {"test_plain": "PASSED"}


@pytest.mark.ddbridge(watch=False)
def test_it_attaches_to_a_running_cluster(ddbridge_cluster, beam_node, project):
    source = f"""
def test_staging(ddbridge_cluster):
    node = ddbridge_cluster.attach("{beam_node.name}")
    node.eval("puppet:start(a), puppet:start(b), puppet:through([a, b, a], infinity)")
"""
    results, output = outcomes(start(project, source, ddbridge_cluster.env))
    assert (results, "DEADLOCK: a -> b -> a" in output) == ({"test_staging": "FAILED"}, True)
    assert beam_node.eval("is_pid(whereis(a))")


def test_mistakes_in_erlang_code_are_named(ddbridge_cluster, beam_node, tmp_path):
    with pytest.raises(ConfigError, match=r"line 2 .*syntax error"):
        beam_node.eval("ok,\n1 +* 2")
    with pytest.raises(RemoteError, match="error: badarith"):
        beam_node.eval("1 / X", X=0)
    (tmp_path / "bad.erl").write_text("-module(bad).\nf( -> 1.")
    with pytest.raises(ConfigError, match=r"bad\.erl:2"):
        ddbridge_cluster.beam("other", sources=[tmp_path])
