"""How `attach` and `check` fare on nodes of 10,000 to 1,000,000 processes, and behind a pile-up of callers."""

import contextlib
import threading
import time

from bridge import Atom
from tests.benchmarks import cpu_seconds, megabytes, new_cluster, show
from tests.support import eventually
from tests.support.commands import attached, ddbridge, events_of

SIZES = (10_000, 100_000, 1_000_000)
CROWDS = (10_000, 120_000, 250_000)
PAIRS = 10
IDLE_SECONDS = 20


def main():
    for size in SIZES:
        with new_cluster() as cluster:
            large_node(cluster, size)
    for callers in CROWDS:
        with new_cluster() as cluster:
            pile_up(cluster, callers)


def large_node(cluster, size):
    print(f" {size:,} processes", flush=True)
    node = cluster.beam(args=["+P", "2000000"])
    # The pairs are spread evenly over the process table, between the idle servers.
    named, active, dormant = zip(*(among_idle(node, size // PAIRS, number) for number in range(PAIRS)), strict=True)
    measure_check(cluster, node, "healthy", status=0)
    with peak_gain(node) as gained, attached(cluster, node.name) as command:
        node.rpc("traffic", "keep_active", [pid for pair in active for pid in pair])
        time.sleep(3)
        show("seconds to report a cycle of registered servers", [report_time(node, command, [p]) for p in named])
        idle_cost(node)
        show("MB that the node gained under attach", gained(), "{:.0f}")
        slow_pass(node, size)
        late = [report_time(node, command, [pair]) for pair in active[: PAIRS // 2]]
        show("seconds to report old, unnamed servers that became active 30 s before", late)
        show(
            "seconds to report the last of 10 cycles of old, unnamed, dormant servers",
            report_time(node, command, dormant),
        )
    with attached(cluster, node.name) as command:
        for _ in range(2 * PAIRS + PAIRS // 2):  # These cycles stand already.
            command.next("deadlock")
        time.sleep(3)
        early = [report_time(node, command, [pair]) for pair in active[PAIRS // 2 :]]
        show("seconds to report old, unnamed servers that were active at the start", early)


def among_idle(node, idle, number):
    """Starts idle servers, and then a registered pair and two unnamed ones."""
    node.rpc("traffic", "idle_servers", idle)
    code = "{[puppet:start(A), puppet:start(B)], [puppet:start(), puppet:start()], [puppet:start(), puppet:start()]}"
    return node.eval(code, A=Atom(f"a{number}"), B=Atom(f"b{number}"))


def report_time(node, command, pairs):
    """The seconds until each of `pairs` is reported. No new process takes part, since that would be seen early."""
    time.sleep(0.07)
    began = time.monotonic()
    node.rpc("traffic", "deadlock", list(pairs))
    for _ in pairs:
        command.next("deadlock", 600)
    return time.monotonic() - began


def idle_cost(node):
    before = cpu_seconds(node.os_pid)
    time.sleep(IDLE_SECONDS)
    show("idle CPU of the node", (cpu_seconds(node.os_pid) - before) / IDLE_SECONDS, "{:.1%}")


def slow_pass(node, size):
    """Asking a process for its function adds a reduction to it, which shows how far the slow pass has come."""
    asked = node.rpc("traffic", "looks_a_second", 10_000, timeout=60)
    show("seconds for the slow pass, from its rate over 10 s", size / asked, "{:.0f}")


def pile_up(cluster, callers):
    print(f" {callers:,} callers behind a cycle", flush=True)
    node = cluster.beam(args=["+P", "2000000"])
    node.eval("puppet:ring([puppet:start(a), puppet:start(b)]), timer:sleep(100)")
    node.rpc("traffic", "crowd", callers, Atom("a"))
    eventually(lambda: node.eval("process_info(whereis(a), message_queue_len)")[1] > callers, 60)
    deadlock, _ = events_of(measure_check(cluster, node, "with every caller in the JSON", status=1))
    assert len(deadlock["blocked"]) == callers + 1


def measure_check(cluster, node, what, status):
    took, spent = [], []
    with peak_gain(node) as gained:
        for _ in range(3):
            began, cpu = time.monotonic(), cpu_seconds(node.os_pid)
            done = ddbridge(cluster, "check", node.name, "--format", "json")
            took.append(time.monotonic() - began)
            assert done.returncode == status, done.stderr
            eventually(lambda: time.sleep(0.2) or node.eval("erlang:whereis(ddbridge)") is None, 60)
            eventually(lambda: is_at_rest(node), 60)
            spent.append(cpu_seconds(node.os_pid) - cpu)
    show(f"seconds for check, {what}", took)
    show("  the node's CPU seconds, unloading included", spent)
    show("  MB that the node gained", gained(), "{:.0f}")
    return done


def is_at_rest(node):
    before = cpu_seconds(node.os_pid)
    time.sleep(0.3)
    return cpu_seconds(node.os_pid) - before < 0.05


@contextlib.contextmanager
def peak_gain(node):
    """Yields a function that gives the largest rise in the node's resident memory."""
    samples, done = [megabytes(node.os_pid)], threading.Event()

    def sample():
        while not done.wait(0.02):
            samples.append(megabytes(node.os_pid))

    thread = threading.Thread(target=sample)
    thread.start()
    try:
        yield lambda: max(samples) - samples[0]
    finally:
        done.set()
        thread.join()
