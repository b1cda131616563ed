"""Seeded floods, crashes, restarts and stops give the same results with plain and with proxied servers.

upheaval.erl has the application and the steps. Python is frozen or killed among them. To try other seeds, list
them in DDBRIDGE_PROXY_SEEDS.
"""

import contextlib
import os
import random
import signal
import threading
from pathlib import Path

import pytest

from bridge import Atom
from bridge.beam.bytecode import APPLICATION
from tests.support import eventually
from tests.support.commands import attached

HERE = Path(__file__).parent
SOURCES = [HERE.parent / "support", HERE / "conduct.erl", HERE / "upheaval.erl", APPLICATION / "src/ddbridge.erl"]
SEEDS = [int(seed) for seed in os.environ.get("DDBRIDGE_PROXY_SEEDS", "1 2").split()]
STRATEGIES = ["one_for_one", "one_for_all", "rest_for_one"]
LAST_LINES = 10


def booted(cluster, way, strategy="one_for_one", layout="flat"):
    node = cluster.beam(way, sources=SOURCES, watch=False, args=["-kernel", "logger_level", "none"])
    node.rpc("upheaval", "boot", Atom(way), Atom(strategy), Atom(layout))
    return node


def attach(cluster, node, way):
    return attached(cluster, *["--proxy", "journal"] * (way == "live"), node.name)


def seeded_steps(rng):
    """Every kind of step, in a random order and with random sizes."""

    def flood():
        return rng.randint(1, 6), rng.choice([50, 2000, 20000])

    steps = [(Atom("flood"), *flood()), (Atom("sibling_exit"), *flood())]
    steps += [(Atom("crash"), Atom(how), *flood()) for how in ("exit", "kill")]
    steps += [
        (Atom("stop"), Atom(how), rng.choice([0, 0, 30, 30000])) for how in ("application", "supervisor", "children")
    ]
    return rng.sample(steps, len(steps))


def check_plain(step, seen):
    """The comparison means something only if the plain server loses nothing."""
    assert (seen["disorder"], seen["name_taken"]) == (0, 0)
    match step:
        case ("flood", senders, lines):
            assert seen["result"] == senders * lines
        case ("stop", _, lines):
            assert seen["result"][0] == lines + LAST_LINES


@contextlib.contextmanager
def signalled_soon(command, signal_number, seconds):
    timer = threading.Timer(seconds, command.process.send_signal, [signal_number])
    timer.start()
    yield
    timer.join()


@pytest.mark.parametrize("way", ["live", "from_start"])
@pytest.mark.parametrize("seed", SEEDS)
def test_a_proxied_application_fares_as_a_plain_one(cluster, way, seed):
    rng = random.Random(seed)
    tree = STRATEGIES[seed % len(STRATEGIES)], ["flat", "nested"][seed % 2]
    plain, proxied = booted(cluster, "plain", *tree), booted(cluster, way, *tree)

    def compare(step, disturbance=None):
        expected = plain.rpc("upheaval", "step", step)
        check_plain(step, expected)
        eventually(lambda: proxied.rpc("conduct", "hooks", Atom("journal")) == 1)
        with disturbance or contextlib.nullcontext():
            assert proxied.rpc("upheaval", "step", step) == expected, step

    with attach(cluster, proxied, way) as command:
        for step in seeded_steps(rng):
            compare(step)
        for step in seeded_steps(rng):
            compare(step, signalled_soon(command, signal.SIGSTOP, rng.choice([0, 0.002, 0.02])))
            if rng.random() < 0.5:
                command.process.send_signal(signal.SIGCONT)
    for step in seeded_steps(rng)[:2]:
        eventually(lambda: proxied.eval("whereis(ddbridge_proxy)") is None)
        with attach(cluster, proxied, way) as command:
            compare(step, signalled_soon(command, signal.SIGKILL, rng.choice([0, 0.002, 0.02])))


@pytest.mark.parametrize("way", ["live", "from_start"])
def test_the_last_lines_arrive_when_the_node_stops_with_python_frozen(cluster, way, tmp_path):
    node, count = booted(cluster, way), tmp_path / "count"
    with attach(cluster, node, way) as command:
        command.process.send_signal(signal.SIGSTOP)
        node.cast("session", (Atom("stop_node"), bytes(count)))
        assert eventually(lambda: count.exists() and count.read_text()) == str(LAST_LINES)
