"""Busy systems that are healthy by construction never give a deadlock. DDBRIDGE_BUSY_SEEDS makes the run a long one."""

import os
from pathlib import Path

import pytest

from tests.support import cycle_names, eventually
from tests.support.watching import checked, watching

HERE = Path(__file__).parent


@pytest.mark.parametrize("seed", range(int(os.environ.get("DDBRIDGE_BUSY_SEEDS", "1"))))
def test_look_alikes_on_three_nodes(cluster, seed):
    nodes = [cluster.beam(name, sources=[HERE.parent / "support", HERE / "busy.erl"], watch=False) for name in "xyz"]
    first, names = nodes[0], [node.name for node in nodes]
    first.eval("[pong = net_adm:ping(Node) || Node <- Nodes], global:sync()", Nodes=names)
    with watching(cluster, first, probe_delay=0) as watch:
        first.eval("put(counts, busy:start(Seed, 40, Nodes))", Seed=seed, Nodes=names)

        def every_move_was_played_often():
            assert checked(cluster, first).deadlocks == []
            counts = dict(first.eval("ets:tab2list(get(counts))"))
            return all(counts.get(move, 0) >= 40 for move in first.rpc("busy", "moves"))

        eventually(every_move_was_played_often, 120)
        first.eval("puppet:ring([puppet:start(a), puppet:start(b)])")  # Shows that the watcher was looking.
        assert cycle_names(watch.wait_for("deadlock")) == {"a", "b"}
        assert watch.watcher._detector.monitors.sent["probes"] > 100  # The look-alikes were candidates.
