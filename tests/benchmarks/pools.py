"""What watching costs a node beside a busy pool or lock, and beside a crowd that is stuck on one.

NimblePool and DBConnection are measured too if LIB_EBINS names their ebin folders and that of telemetry.
"""

import os
import tempfile
import time
from pathlib import Path

from bridge.beam.toolchain import compile_sources
from tests.benchmarks import HERE, cpu_seconds, new_cluster, show
from tests.support.commands import attached, ddbridge
from tests.support.libraries import ebins

SECONDS = 10
SCENES = HERE.parent / "beam"
LIBRARIES = [Path(folder) for folder in os.environ.get("LIB_EBINS", "").split()]
ELIXIR = "'Elixir.ElixirPoolScenes'"
# Each of these binds With to a fun that runs another fun while it holds the resource.
POOLS = {"poolboy": "With = poolboy_scenes:with(poolboy_scenes:pool(10))"}
if LIBRARIES:
    POOLS["NimblePool"] = f"With = {ELIXIR}:worker({ELIXIR}:nimble([{{pool_size, 10}}]))"
    POOLS["DBConnection"] = f"With = {ELIXIR}:connection({ELIXIR}:repo([{{pool_size, 10}}]))"
LOCKS = {
    "global": "With = lock_scenes:with(key, [node()])",
    "Mnesia": "mnesia:start(), With = lock_scenes:transaction(lock_scenes:write(lock_scenes:table(stock), 1))",
}
BUSY = "[spawn(fun Again() -> With(fun() -> timer:sleep(100) end), Again() end) || _ <- lists:seq(1, Clients)], ok"
STUCK = """
    Use = fun() -> With(fun() -> ok end) end,
    [contention:go(Holder, Use) || Holder <- [contention:hold(With) || _ <- lists:seq(1, 10)]],
    [spawn(Use) || _ <- lists:seq(1, 100000)], timer:sleep(2000)"""


def main():
    sources = [SCENES / name for name in ("contention.erl", "poolboy_scenes.erl", "lock_scenes.erl")]
    sources += [SCENES / "elixir_pool_scenes.ex"] if LIBRARIES else []
    with tempfile.TemporaryDirectory() as folder:
        paths = [*compile_sources(sources, Path(folder)), *ebins("poolboy"), *LIBRARIES]
        for name, setup in {**POOLS, **LOCKS}.items():
            with new_cluster() as cluster:
                busy(cluster, paths, name, setup, 1000 if name in POOLS else 200)
        for name, setup in POOLS.items():
            with new_cluster() as cluster:
                stuck(cluster, paths, name, setup)


def shares_of_a_core(nodes):
    before = [cpu_seconds(node.os_pid) for node in nodes]
    time.sleep(SECONDS)
    return [(cpu_seconds(node.os_pid) - start) / SECONDS for node, start in zip(nodes, before, strict=True)]


def busy(cluster, paths, name, setup, clients):
    nodes = [cluster.beam(role, code_paths=paths) for role in ("watched", "unwatched")]
    for node in nodes:
        node.eval(f"{setup}, {BUSY}", Clients=clients)
    with attached(cluster, nodes[0].name):
        time.sleep(3)
        added = [watched - unwatched for watched, unwatched in (shares_of_a_core(nodes) for _ in range(2))]
    show(f"{name}, {clients:,} clients in turn: CPU that watching adds", added, "{:.1%}")


def stuck(cluster, paths, name, setup):
    node = cluster.beam(code_paths=paths)
    node.eval(f"{setup}, {STUCK}")
    began = time.monotonic()
    done = ddbridge(cluster, "check", node.name)
    assert done.returncode == 1, done.stderr
    show(f"{name}, 100,000 stuck behind 10 holders: seconds for check", time.monotonic() - began, "{:.1f}")
