"""What watching costs a node, and how soon it reports."""

import time

from bridge import Atom
from tests.benchmarks import cpu_seconds, new_cluster, show
from tests.support import eventually
from tests.support.commands import attached
from tests.support.watching import traces

NESTED = (Atom("hop"), [Atom("b")], Atom("infinity"))


def main():
    for part in (overhead, latency):
        with new_cluster() as cluster:
            part(cluster)


def overhead(cluster):
    nodes = [cluster.beam("one"), cluster.beam("two")]
    for node in nodes:
        node.eval("traffic:idle_servers(11000), puppet:start(a), puppet:start(b)")
    ratios, idle = [], {"watched": [], "unwatched": []}
    for watched, unwatched in (nodes, nodes[::-1]):  # Each takes both parts, since no two nodes are equally fast.
        with attached(cluster, watched.name):
            for _ in range(6):
                rates = [node.rpc("traffic", "rate", 4, Atom("a"), NESTED, 1500) for node in (watched, unwatched)]
                ratios.append(rates[0] / rates[1])
            before = [cpu_seconds(node.os_pid) for node in (watched, unwatched)]
            time.sleep(10)
            for role, node, start in zip(idle, (watched, unwatched), before, strict=True):
                idle[role].append((cpu_seconds(node.os_pid) - start) / 10)
        eventually(lambda node=watched: not traces(node))
    show("11,000 servers: nested calls a second, watched / unwatched", ratios)
    for role, shares in idle.items():
        show(f"11,000 servers: idle CPU of the {role} node", shares, "{:.1%}")


def latency(cluster):
    node = cluster.beam()
    for servers, step in ((0, 0.037), (11_000, 0.19), (30_000, 0.53)):
        node.restart()
        node.rpc("traffic", "idle_servers", servers)
        with attached(cluster, node.name) as command:
            took = []
            for round_ in range(10):
                time.sleep(step * round_)  # At another point of the sweep each time.
                began = time.monotonic()
                node.eval("puppet:ring([puppet:start(), puppet:start()])")
                command.next("deadlock")
                took.append(time.monotonic() - began)
        show(f"seconds from deadlock to report, with {servers:,} idle servers", took)
