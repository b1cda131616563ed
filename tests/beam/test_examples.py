"""The projects in examples/ build with rebar3 and mix, run without Python, and are proxied with it."""

import os
import shutil
import subprocess
from pathlib import Path

import pytest

from bridge import Atom
from bridge.beam.bytecode import APPLICATION
from bridge.beam.toolchain import elixir_code_paths
from bridge.beam.watcher import proxies_of
from tests.support import cycle_names, eventually
from tests.support.watching import traces, watching

ROOT = Path(__file__).parents[2]


@pytest.mark.parametrize(
    ("language", "build", "module"),
    [
        ("erlang", ["rebar3", "compile"], "account"),
        ("elixir", ["mix", "compile", "--warnings-as-errors"], "Elixir.Account"),
    ],
)
def test_example(with_elixir, cluster, tmp_path, language, build, module):
    for folder in ("erlang_src", f"examples/{language}"):
        shutil.copytree(ROOT / folder, tmp_path / folder, symlinks=True, ignore=shutil.ignore_patterns("_build"))
    project = tmp_path / "examples" / language
    built = subprocess.run(
        build, cwd=project, env={**os.environ, "HOME": str(tmp_path)}, capture_output=True, text=True
    )
    assert built.returncode == 0, built.stdout + built.stderr
    paths = [*project.glob("_build/*/*/*/ebin"), *(elixir_code_paths() if language == "elixir" else ())]
    node = cluster.beam(sources=[], code_paths=paths, watch=False)

    ann, bob = (node.rpc(module, "open", Atom(name), 100)[1] for name in ("ann", "bob"))
    node.rpc(module, "pay", ann, bob, 30)
    assert [node.rpc(module, "balance", account) for account in (ann, bob)] == [70, 130]

    with watching(cluster, node) as watch:
        assert node.call(ann, Atom("balance")) == 70  # By pid, and through plain gen_server.
        assert proxies_of(watch.watcher)[node.name].passed >= 1
        node.eval("Module:pay(ann, bob, 1), Module:pay(bob, ann, 1)", Module=Atom(module))
        deadlock = watch.wait_for("deadlock")
    assert cycle_names(deadlock) == {"ann", "bob"}
    assert {(member.language, member.module, member.waits) for member in deadlock.cycle} == {(language, module, "call")}
    assert all("handle_cast/2 (account.e" in member.stack[0] for member in deadlock.cycle)
    eventually(lambda: not [trace for trace in traces(node) if isinstance(trace, Atom) and trace != "ddbridge"])
    assert node.rpc(module, "open", Atom("cat"), 5)[0] == "ok"


def test_the_alias_may_come_before_use(with_elixir, cluster, tmp_path):
    (tmp_path / "early.ex").write_text("""
        defmodule Early do
          alias :ddbridge, as: GenServer
          use GenServer, restart: :transient
          def start_link(n), do: GenServer.start_link(__MODULE__, n, name: {:global, :early})
          def init(n), do: {:ok, n}
          def handle_call(:get, _, n), do: {:reply, n, n}
          def run do
            {:ok, _} = Supervisor.start_link([{Early, 7}], strategy: :one_for_one)
            {GenServer.call({:global, :early}, :get), is_pid(GenServer.whereis({:global, :early})), child_spec(1).restart}
          end
        end""")
    node = cluster.beam(sources=[APPLICATION / "src/ddbridge.erl", tmp_path / "early.ex"], watch=False)
    assert node.rpc("Elixir.Early", "run") == (7, True, "transient")


def test_the_transform_covers_imports_and_funs(cluster, tmp_path):
    (tmp_path / "opted_in.erl").write_text("""
        -module(opted_in).
        -compile({parse_transform, ddbridge_transform}).
        -export([run/0]).
        -import(gen_server, [call/2, cast/2]).
        run() -> {ok, P} = (fun gen_server:start/3)(puppet, #{}, []), cast(P, x), {call(P, {echo, gen_server}), P}.
    """)
    sources = [APPLICATION / f"src/{name}.erl" for name in ("ddbridge", "ddbridge_transform")]
    node = cluster.beam(sources=[*sources, ROOT / "tests/support/puppet.erl", tmp_path], watch=False)
    answer, server = node.rpc("opted_in", "run")
    assert answer == "gen_server"
    assert node.eval("[Id || {Id, _} <- lists:nth(4, element(4, sys:get_status(P)))]", P=server) == ["ddbridge"]
