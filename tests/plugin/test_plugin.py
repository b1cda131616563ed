"""The pytest plugin, as a user's own project meets it."""

import signal

import pytest

from bridge import ConfigError, RemoteError
from tests.plugin.projects import outcomes, start
from tests.support import eventually
from tests.support.processes import running_with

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


def test_code_paths_and_sources_take_patterns(ddbridge_cluster, tmp_path, monkeypatch):
    for name in ("one", "two"):
        (tmp_path / f"lib/{name}/ebin").mkdir(parents=True)
        (tmp_path / f"lib/{name}/ebin/{name}.app").touch()
    (tmp_path / "three[3]").mkdir()
    (tmp_path / "three[3]/three.app").touch()
    (tmp_path / "four.erl").write_text("-module(four).")
    monkeypatch.chdir(tmp_path)
    node = ddbridge_cluster.beam(
        code_paths=["lib/o?e/ebin", tmp_path / "**/two/*", "three[3]"],
        sources=["f*.erl", "tests/support/pup*.erl"],  # The second is found from pytest's root.
    )
    files = '["one.app", "two.app", "three.app", "four.beam", "puppet.beam"]'
    assert node.eval(f"[File || File <- {files}, code:where_is_file(File) == non_existing]") == []


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"code_paths": ["_build/*/nowhere"]}, r"_build/\*/nowhere matches nothing in "),
        ({"code_paths": "nowhere/ebin"}, "nowhere/ebin matches nothing in "),
        ({"code_paths": ["tests/support/*.erl"]}, "matches no folder"),
        ({"sources": ["nowhere/*.erl"]}, r"nowhere/\*.erl matches nothing in "),
    ],
)
def test_a_path_that_matches_nothing_is_refused(ddbridge_cluster, options, message):
    with pytest.raises(ConfigError, match=message):
        ddbridge_cluster.beam(**options)


def test_mistakes_in_the_marker_are_named(project):
    source = """
import pytest
@pytest.mark.ddbridge("a.erl", wach=False)
def test_unknown(python_node): pass
@pytest.mark.ddbridge(sources="src/*.erl")
def test_unmatched(beam_node): pass
@pytest.mark.ddbridge(sources="src/*.erl")
def test_unneeded(python_node): pass
@pytest.mark.ddbridge(sources=None)
def test_default(beam_node): beam_node.eval("puppet:start()")
"""
    results, output = outcomes(start(project, source))
    assert results == {
        "test_unknown": "ERROR",
        "test_unmatched": "ERROR",
        "test_unneeded": "PASSED",
        "test_default": "PASSED",
    }
    assert "takes sources= and watch=, not 'a.erl', wach" in output
    assert f"src/*.erl matches nothing in {project}" in output
