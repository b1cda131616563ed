"""Real projects, unchanged, under their own runners. A report names the test case."""

import subprocess

from tests.exec.conftest import PUPPET
from tests.support import cycle_names
from tests.support.executions import HOLD, RING, named_tests, write_files

MIX = """
defmodule Cart.MixProject do
  use Mix.Project
  def project, do: [app: :cart, version: "0.1.0", releases: [cart: [include_erts: false]]]
end
"""
# All of these cases hang at the same time.
EX_UNIT = """
defmodule Knot do
  def tie, do: :puppet.through(List.flatten(List.duplicate([:puppet.start(), :puppet.start()], 2)), :infinity)
  def deep(0), do: tie()
  def deep(n), do: [if(rem(n, 2) == 0, do: deep(n - 1), else: Enum.map([n - 1], &deep/1))]
end
defmodule TailTest do
  use ExUnit.Case, async: true
  describe "a cart" do
    test "ends in a call", do: Knot.tie()
  end
end
defmodule DeepTest do
  use ExUnit.Case, async: true
  test "is deep", do: assert(Knot.deep(40))
end
defmodule MemberTest do
  use ExUnit.Case, async: true
  test "is in the cycle" do
    me = self()
    :puppet.do(:puppet.start(), fn -> GenServer.call(me, :hello, :infinity) end)
  end
end
defmodule SetupTest do
  use ExUnit.Case, async: true
  setup do: Knot.tie()
  test "is set up", do: :ok
end
defmodule SetupAllTest do
  use ExUnit.Case, async: true
  setup_all do: Knot.tie()
  test "never runs", do: :ok
end
defmodule OnExitTest do
  use ExUnit.Case, async: true
  test "cleans up", do: on_exit(&Knot.tie/0)
end
"""
APP = '{application, cart, [{vsn, "1"}, {applications, [kernel, stdlib]}]}.\n'
EUNIT = """
-module(cart_tests).
-include_lib("eunit/include/eunit.hrl").
-export([named/0]).
tie() -> Servers = [puppet:start(), puppet:start()], puppet:through(Servers ++ Servers, infinity).
named() -> tie().
all_test_() ->
    {inparallel, [
        {timeout, 60, {cart_tests, named}},
        {inorder, [{timeout, 60, {"totals the cart", fun() -> tie() end}}, ?_test(ok)]},
        {inorder, [{timeout, 60, ?_test(tie())}, ?_test(ok)]},
        {setup, fun() -> [tie()] end, []}
    ]}.
"""
SUITE = """
-module(cart_SUITE).
-export([all/0, passes/1, pays/1]).
-include_lib("common_test/include/ct.hrl").
all() -> [passes, pays].
passes(_) -> {Peer, _} = peer(), peer:stop(Peer).
pays(_) ->
    {_, Node} = peer(),
    Cart = puppet:start(cart),
    puppet:through([Cart, erpc:call(Node, puppet, start, [bank]), Cart], infinity).
peer() ->
    Args = ["-pa", filename:dirname(code:which(puppet))],
    {ok, Peer, Node} = peer:start_link(#{name => bank, host => "127.0.0.1", longnames => true, args => Args}),
    {Peer, Node}.
"""


def mix_project(folder, tests):
    files = {"mix.exs": MIX, "test/test_helper.exs": "ExUnit.start()", "test/cart_test.exs": tests}
    write_files(folder, {**files, "src/puppet.erl": PUPPET.read_text()})


def rebar_project(folder, name, tests):
    write_files(folder, {"src/cart.app.src": APP, "src/puppet.erl": PUPPET.read_text(), f"test/{name}.erl": tests})


def test_mix_test_names_each_case(execute, folder):
    mix_project(folder, EX_UNIT)
    run = execute(["mix", "test", "--max-cases", "8"])
    assert sorted(name for event in run.wait_for("deadlock", 6) for name in named_tests(event)) == [
        "setup_all (SetupAllTest)",
        "test a cart ends in a call (TailTest)",
        "test cleans up (OnExitTest)",
        "test is deep (DeepTest)",
        "test is in the cycle (MemberTest)",
        "test is set up (SetupTest)",
    ]
    run.shows("test is in the cycle (MemberTest) is in the cycle")


def test_mix_test_that_passes_and_leaves_a_deadlock_behind(execute, folder):
    body = ":puppet.ring([:puppet.start(:a), :puppet.start(:b)])"
    mix_project(folder, f'defmodule CartTest do\n use ExUnit.Case\n test "passes", do: {body}\nend\n')
    run = execute(["mix", "test"])
    assert run.finish() == 1
    assert [(cycle_names(event), named_tests(event)) for event in run.events("deadlock")] == [({"a", "b"}, set())]


def test_a_healthy_mix_test(execute, folder):
    body = ":puppet.do(:puppet.start(), fn -> Process.sleep(1200) end)"
    mix_project(folder, f'defmodule CartTest do\n use ExUnit.Case\n test "is slow", do: {body}\nend\n')
    run = execute(["mix", "test"], "--fail-fast")
    assert (run.finish(), run.errors) == (0, "")


def test_an_elixir_script_that_ends_at_once(execute, ebin):
    run = execute(["elixir", "-pa", ebin, "-e", "Process.sleep(100); :puppet.ring([:puppet.start(), :puppet.start()])"])
    assert (run.finish(), len(run.events("deadlock"))) == (1, 1)


def test_rebar3_eunit_names_each_case(execute, folder):
    rebar_project(folder, "cart_tests", EUNIT)
    run = execute(["rebar3", "eunit"])
    assert sorted(name for event in run.wait_for("deadlock", 4) for name in named_tests(event)) == [
        "cart_tests:all_test_",
        "cart_tests:all_test_ (line 11)",
        "cart_tests:all_test_ (totals the cart)",
        "cart_tests:named",
    ]


def test_rebar3_ct_with_peer_nodes(execute, folder):
    rebar_project(folder, "cart_SUITE", SUITE)
    run = execute(["rebar3", "ct", "--name", "ct@127.0.0.1"], "--fail-fast")
    assert run.finish() == 1
    (event,) = run.events("deadlock")
    assert {member["node"] for member in event["cycle"]} == {"ct@127.0.0.1", "bank@127.0.0.1"}
    assert named_tests(event) == {"cart_SUITE:pays"}
    assert run.errors.lstrip().startswith("DEADLOCK")


def test_an_escript_keeps_its_arguments(execute, folder, ebin):
    main = f'main(Args) -> io:format("~p~n", [Args]), {RING}, {HOLD}.'
    write_files(folder, {"my tool": f"#!/usr/bin/env escript\n%%! -pa {ebin}\n{main}\n"})
    (folder / "my tool").chmod(0o755)
    run = execute(["./my tool", "-x", "two words"])
    run.wait_for("deadlock")
    assert (run.finish(), run.output) == (1, '["-x","two words"]\n')


def test_a_release_in_the_foreground(execute, folder, env):
    ring = ":embedded = :code.get_mode(); :puppet.ring([:puppet.start(:a), :puppet.start(:b)])"
    start = f"def start(_, _) do\n {ring}\n Supervisor.start_link([], strategy: :one_for_one)\nend"
    mix_project(folder, "")
    project = MIX.replace("  def project", "  def application, do: [mod: {Cart, []}]\n  def project")
    write_files(folder, {"mix.exs": project, "lib/cart.ex": f"defmodule Cart do\n{start}\nend\n"})
    subprocess.run(["mix", "release", "--path", "out"], cwd=folder, env=env, check=True, capture_output=True)
    env |= {"RELEASE_DISTRIBUTION": "name", "RELEASE_NODE": "cart@127.0.0.1"}
    run = execute(["out/bin/cart", "start"])
    assert cycle_names(run.wait_for("deadlock")[0]) == {"a", "b"}
    run.process.terminate()
    assert run.finish() == 1
    assert "SIGTERM received" in run.output
