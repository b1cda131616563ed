"""A deadlock fails its test in whichever phase it forms, once, and the test's other fixtures are still torn down."""

import signal

import pytest

from bridge import Deadlock, Member
from bridge.testing.tripwire import DeadlockFound, Tripwire
from tests.plugin.projects import outcomes, start

SCENES = """
import pathlib, pytest, threading, time
from bridge import Atom, GenServer

class Relay(GenServer):
    async def handle_call(self, request, caller):
        _, servers, timeout = request
        return servers and await self.call(servers[0], (Atom("hop"), servers[1:], timeout), None)

    async def handle_cast(self, servers):
        await self.handle_call((None, servers, Atom("infinity")), None)

def deadlock(node, names="ab"):
    a, b = (node.start(Relay(), name) for name in names)
    node.cast(a, [b, a])
    return a

def hang(node, server):
    node.call(server, (Atom("hop"), [], 0), timeout=None)

@pytest.fixture
def slow_to_notice(ddbridge_cluster):
    return ddbridge_cluster.python(probe_delay=1000)

@pytest.fixture
def tidy(ddbridge_cluster, request):
    yield
    time.sleep(0.5)  # The signal is repeated in this time.
    pathlib.Path(request.node.name).touch()
"""

ENDINGS = """
def test_python(slow_to_notice, tidy):
    deadlock(slow_to_notice)

def test_beam(beam_node):
    beam_node.eval("puppet:ring([puppet:start(a), puppet:start(b)])")

def test_mixed(beam_node, slow_to_notice):
    a, b = slow_to_notice.start(Relay(), "a"), beam_node.eval("puppet:start(b)")
    slow_to_notice.cast(a, [b, a])

def test_restarted(beam_node):
    beam_node.restart()
    beam_node.eval("puppet:ring([puppet:start(a), puppet:start(b)])")

def test_beside_lost_nodes(ddbridge_cluster, slow_to_notice):
    ddbridge_cluster.beam("frozen").freeze()
    ddbridge_cluster.beam("killed").kill()
    deadlock(slow_to_notice)

def test_after_an_expected_one(ddbridge_cluster, python_node):
    with ddbridge_cluster.expect_deadlock():
        deadlock(python_node, "cd")
    deadlock(python_node)

def test_swallowed(python_node):
    try:
        hang(python_node, deadlock(python_node))
    except BaseException:
        pass
"""

TWINS = """
pytestmark = pytest.mark.filterwarnings("error")

def test_a_long_wait(beam_node):
    beam_node.eval("A = puppet:start(), puppet:tell(puppet:start(), fun() -> puppet:do(A, fun puppet:hang/0) end)")

def test_expected(ddbridge_cluster, beam_node, python_node):
    with ddbridge_cluster.expect_deadlock():
        deadlock(python_node)
    with ddbridge_cluster.expect_deadlock():
        beam_node.eval("puppet:ring([puppet:start(a), puppet:start(b)])")

def test_unwatched_node(ddbridge_cluster, beam_node):
    deadlock(ddbridge_cluster.python(watch=False))

@pytest.mark.ddbridge(watch=False)
def test_unwatched_test(python_node):
    deadlock(python_node)

def test_lost_nodes(ddbridge_cluster, python_node):
    ddbridge_cluster.beam("frozen").freeze()
    ddbridge_cluster.beam("killed").kill()
    python_node.run(python_node.node.close())
"""

FIXTURES = """
@pytest.fixture
def hangs_in_setup(tidy, python_node):
    hang(python_node, deadlock(python_node))

@pytest.fixture
def hangs_in_teardown(tidy, python_node):
    yield
    deadlock(python_node)
    threading.Event().wait()

@pytest.fixture
def leaves_one(tidy, python_node):
    yield
    deadlock(python_node)

@pytest.fixture
def calls_in_teardown(tidy, python_node):
    yield
    hang(python_node, "a")

@pytest.fixture
def leaves_one_unnoticed(tidy, slow_to_notice):
    yield
    deadlock(slow_to_notice)

def test_setup(hangs_in_setup): pass
def test_teardown(hangs_in_teardown): pass
def test_left_by_teardown(leaves_one): pass
def test_left_unnoticed(leaves_one_unnoticed): pass

def test_teardown_stuck_behind(calls_in_teardown, python_node):
    deadlock(python_node)

def test_fixture_asked_for_late(request):
    request.getfixturevalue("tidy")
    deadlock(request.getfixturevalue("python_node"))
    threading.Event().wait()

def test_failed_otherwise(tidy, slow_to_notice):
    deadlock(slow_to_notice)
    assert False
"""

SHORT_TEARDOWN = "from bridge.testing import tripwire; tripwire._TEARDOWN_SECONDS = 2"
WITHOUT_SIGNAL = "import signal; del signal.SIGUSR2, signal.pthread_kill"
IN_A_THREAD = """
import concurrent.futures, functools
pytest.main = functools.partial(lambda main, args: concurrent.futures.ThreadPoolExecutor().submit(main, args).result(), pytest.main)
"""


def test_a_test_that_ends_in_a_deadlock_fails(project):
    results, output = outcomes(start(project, SCENES + ENDINGS))
    assert list(results.values()) == ["FAILED"] * 7, output
    assert output.count("\nDEADLOCK: a -> b -> a") == 7
    assert "bridge.deadlock" not in output.partition("_ test_swallowed _")[2]
    assert (project / "test_python").exists()


def test_healthy_twins_pass_without_a_warning(project):
    results, output = outcomes(start(project, SCENES + TWINS))
    assert list(results.values()) == ["PASSED"] * 5, output


def test_a_node_that_the_last_look_cannot_reach_gets_a_warning(project):
    source = """
def test_locked_out(ddbridge_cluster):
    from bridge import Network
    ddbridge_cluster.python(network=Network(epmd=False))
"""
    results, output = outcomes(start(project, source))
    assert results == {"test_locked_out": "PASSED"}
    assert "ddbridge could not take a last look at py@127.0.0.1: " in output


def test_deadlocks_in_fixtures(project):
    results, output = outcomes(start(project, SCENES + FIXTURES, prelude=SHORT_TEARDOWN))
    assert results == {
        "test_setup": "ERROR",
        "test_teardown": "PASSED ERROR",
        "test_left_by_teardown": "PASSED ERROR",
        "test_left_unnoticed": "PASSED ERROR",
        "test_teardown_stuck_behind": "ERROR FAILED",
        "test_fixture_asked_for_late": "FAILED",
        "test_failed_otherwise": "ERROR FAILED",
    }, output
    assert output.count("\nDEADLOCK: a -> b -> a") == 8
    assert [test for test in results if not (project / test).exists()] == []


@pytest.mark.parametrize("prelude", [WITHOUT_SIGNAL, IN_A_THREAD], ids=["no SIGUSR2", "another thread"])
def test_without_the_signal_a_call_to_a_node_is_still_interrupted(project, prelude):
    source = """
def test_hangs(python_node):
    hang(python_node, deadlock(python_node))

def test_expected(ddbridge_cluster, python_node):
    with ddbridge_cluster.expect_deadlock():
        deadlock(python_node)
"""
    results, output = outcomes(start(project, SCENES + source, prelude=prelude))
    assert results == {"test_hangs": "FAILED", "test_expected": "PASSED"}, output
    assert "DEADLOCK: a -> b -> a" in output


@pytest.mark.parametrize(("module", "interrupted"), [("test_mine", True), ("_pytest.runner", False)])
def test_only_the_code_of_a_test_is_interrupted(module, interrupted):
    code = "try:\n    wire.arm(); signal.raise_signal(signal.SIGUSR2)\nfinally:\n    wire.disarm()"
    with Tripwire() as wire:
        wire.trip(Deadlock(id="1", cycle=(Member(node="a@b", pid="<0.1.0>"),)))
        try:
            exec(code, {"__name__": module, "wire": wire, "signal": signal})
        except DeadlockFound:
            assert interrupted
        else:
            assert not interrupted
    assert signal.getsignal(signal.SIGUSR2) == signal.SIG_DFL


def test_an_expected_deadlock_is_known_under_another_id(project):
    source = """
def test_expected(monkeypatch, ddbridge_cluster, python_node):
    import dataclasses
    with ddbridge_cluster.expect_deadlock() as found:
        deadlock(python_node)
    async def renamed(_):
        return [dataclasses.replace(found.deadlock, id="another")]
    monkeypatch.setattr("bridge.testing.cluster.standing_deadlocks", renamed)
"""
    assert outcomes(start(project, SCENES + source))[0] == {"test_expected": "PASSED"}
