"""`exec` follows the command's BEAMs: with or without distribution, under changing names, and to their end."""

import json
import shlex
import shutil
import sys

import pytest

from bridge.beam.toolchain import find_tool
from tests.support import Hop, cycle_names, eventually
from tests.support.commands import DDBRIDGE, attached, ddbridge, events_of
from tests.support.executions import HOLD, RING

START = "{ok, _} = net_kernel:start(['late@127.0.0.1', longnames])"
FAR = f'name => far, host => "127.0.0.1", longnames => true, exec => "{find_tool("erl")}"'


def until_exists(file):
    return f'(fun Wait() -> filelib:is_file("{file}") orelse (timer:sleep(10) =:= ok andalso Wait()) end)()'


def test_a_healthy_node_stays_undistributed_and_opens_no_port(execute, erl):
    sockets = '[inet:sockname(P) || P <- erlang:ports(), erlang:port_info(P, name) =:= {name, "tcp_inet"}]'
    run = execute(erl(f'{HOLD}, io:format("~w ~w", [node(), [element(1, A) || {{ok, A}} <- {sockets}]])'))
    run.wait_for("node_up")
    assert (run.finish(), run.output, run.errors) == (0, "nonode@nohost [local]", "")


def test_each_process_that_joins_the_beam_to_us_has_a_heap_limit(execute, erl):
    limits = """[maps:get(size, Limit) || Pid <- processes(), {_, Stack} <- [process_info(Pid, current_stacktrace)],
        lists:keymember(ddbridge_exec, 1, Stack), {_, Limit} <- [process_info(Pid, max_heap_size)]]"""
    run = execute(erl(f'{HOLD}, io:format("~w", [{limits}])'))
    run.wait_for("node_up")
    assert run.finish() == 0
    sizes = json.loads(run.output)
    assert len(sizes) >= 3 and all(sizes)  # They are the connector, a stand-in and the loader.


def test_a_deadlock_is_reported_as_it_forms_and_its_end_is_too(execute, erl):
    run = execute(erl(f"{RING}, {HOLD}, exit(whereis(a), kill), {HOLD}"))
    run.shows("DEADLOCK")
    assert [cycle_names(event) for event in run.events("deadlock")] == [{"a", "b"}]
    run.type()
    run.wait_for("resolved")
    assert run.finish() == 1
    assert run.errors.endswith("ddbridge: the command had 1 deadlock\n")


def test_the_end_of_a_node_does_not_resolve_its_deadlock(execute, erl):
    run = execute(["sh", "-c", shlex.join(erl(f"{RING}, {HOLD}")) + "; " + shlex.join(erl(HOLD))])
    run.wait_for("deadlock")
    run.type()
    run.wait_for("node_up", 2)
    assert run.finish() == 1
    assert [run.events(kind) for kind in ("resolved", "node_down", "uninspected", "suspected")] == [[]] * 4


def test_undistributed_nodes_with_the_same_pids_are_kept_apart(execute, erl, folder):
    """The two halves would make a cycle if they were on one node."""
    half = "puppet:start(a), puppet:start(b), puppet:tell({1}, fun puppet:hang/0), puppet:ring([{0}, {1}])"
    scenes = [half.format("a", "b"), half.format("b", "a"), RING, RING]
    commands = [erl(f"{until_exists('go')}, {scene}, {until_exists('end')}") for scene in scenes]
    run = execute(["sh", "-c", " & ".join([*map(shlex.join, commands), "wait"])])
    run.wait_for("node_up", 4)
    (folder / "go").touch()
    run.wait_for("deadlock", 2)
    (folder / "end").touch()
    assert run.finish() == 1
    assert [cycle_names(event) for event in run.events("deadlock")] == [{"a", "b"}] * 2
    assert len({event["text"] for event in run.events("note")}) == 2
    assert run.events("suspected") == []


def test_a_node_that_starts_and_stops_distribution(execute, erl):
    second, third = (f"puppet:ring([puppet:start({a}), puppet:start({b})])" for a, b in ("cd", "ef"))
    run = execute(
        erl(
            f"{RING}, {HOLD}, {START}, {second}, {HOLD}, ok = net_kernel:stop(), {third}, {HOLD}, init:stop(), timer:sleep(infinity)"
        )
    )
    for count in (1, 2, 3):
        run.wait_for("deadlock", count)
        run.type()
    assert run.finish() == 1
    found = [(event["cycle"][0]["node"], cycle_names(event)) for event in run.events("deadlock")]
    assert found == [("nonode@nohost", {"a", "b"}), ("late@127.0.0.1", {"c", "d"}), ("nonode@nohost", {"e", "f"})]
    assert (run.events("resolved"), run.output) == ([], "")


def test_a_name_that_changes_all_the_time_raises_no_alarm(execute, erl):
    flap = f"[begin {START}, timer:sleep(N), ok = net_kernel:stop(), timer:sleep(N) end || N <- lists:seq(0, 60, 3)]"
    waits = "puppet:tell(puppet:start(slow), fun puppet:hang/0), puppet:ring([puppet:start(c), slow])"
    run = execute(erl(f"{waits}, {flap}, {RING}, {HOLD}"))
    run.wait_for("deadlock")
    assert run.finish() == 1
    assert (run.errors.lstrip().partition(":")[0], run.output) == ("DEADLOCK", "")


def test_a_cycle_between_the_commands_nodes(execute, erl, ebin):
    peer = f'#{{{FAR}, args => ["-pa", "{ebin}"]}}'
    ring = "puppet:ring([puppet:start(a), erpc:call(Far, puppet, start, [b])])"
    run = execute(erl(f"{START}, {{ok, _, Far}} = peer:start_link({peer}), {ring}, {HOLD}"))
    (event,) = run.wait_for("deadlock")
    assert {member["node"] for member in event["cycle"]} == {"late@127.0.0.1", "far@127.0.0.1"}
    assert run.finish() == 1
    assert run.events("suspected") == run.events("resolved") == []


def test_a_wait_for_a_node_that_the_command_did_not_start(execute, erl, ddbridge_cluster):
    other = ddbridge_cluster.beam("other", watch=False)
    other.eval("puppet:tell(puppet:start(slow), fun puppet:hang/0)")
    run = execute(erl(f"{START}, puppet:ring([{{slow, '{other.name}'}}]), {HOLD}"))
    (event,) = run.wait_for("uninspected")
    assert (event["node"], len(event["blocked"])) == (other.name, 1)
    assert "the command did not start it" in event["reason"]
    assert other.eval("whereis(ddbridge)") is None


@pytest.mark.parametrize("stop", ["init:stop()", "init:restart()"])
def test_a_deadlock_that_forms_just_before_init_stops(execute, erl, stop):
    again = 'file:write_file("ran", "", [exclusive]) =:= ok orelse halt()'
    run = execute(erl(f"{again}, {RING}, {stop}, timer:sleep(infinity)"))
    assert run.finish() == 1
    assert [cycle_names(event) for event in run.events("deadlock")] == [{"a", "b"}]


def test_a_users_own_shutdown_function_stays(execute, erl):
    run = execute(erl("init:stop(), timer:sleep(infinity)", "-kernel", "shutdown_func", "{erlang,display}"))
    assert (run.finish(), run.output.strip()) == (0, "shutdown")


def test_a_node_that_outlives_the_command_gets_a_last_look_and_is_left_clean(execute, erl, ddbridge_cluster):
    node = erl(f'{RING}, file:write_file("up", ""), timer:sleep(60000)', "-name", "daemon@127.0.0.1", "-detached")
    driver = ddbridge_cluster.beam("driver", watch=False)
    run = execute(["sh", "-c", f"{shlex.join(node)}; until [ -e up ]; do sleep 0.01; done"])
    try:
        assert run.finish() == 1
        ours = "{whereis(ddbridge), erlang:module_loaded(ddbridge_guest), ets:info(ddbridge)}"
        eventually(lambda: driver.eval(f"erpc:call('daemon@127.0.0.1', fun() -> {ours} end)") == (None, False, None))
    finally:
        driver.eval("rpc:call('daemon@127.0.0.1', erlang, halt, [])")


def test_check_and_attach_work_on_a_node_under_exec(execute, erl, ddbridge_cluster):
    later = "puppet:ring([puppet:start(c), puppet:start(d)])"
    run = execute(erl(f"{RING}, {HOLD}, {later}, {HOLD}", "-name", "shop@127.0.0.1"))
    (first,) = run.wait_for("deadlock")
    checked = events_of(ddbridge(ddbridge_cluster, "check", "shop@127.0.0.1", "--format", "json"))
    assert [event["id"] for event in checked if event["event"] == "deadlock"] == [first["id"]]
    with attached(ddbridge_cluster, "shop@127.0.0.1") as command:
        assert command.next("deadlock")["id"] == first["id"]
    run.type()
    assert cycle_names(run.wait_for("deadlock", 2)[1]) == {"c", "d"}


def test_a_cycle_through_a_python_node_that_has_its_own_monitor(execute, erl, ddbridge_cluster):
    python = ddbridge_cluster.python(watch=False)
    python.start(Hop(), "hop")
    run = execute(erl(f"{START}, puppet:ring([puppet:start(a), {{hop, '{python.name}'}}]), {HOLD}"))
    assert cycle_names(run.wait_for("deadlock")[0]) == {"a", "hop"}


def test_a_nested_exec_and_the_outer_one_both_watch(execute, erl):
    run = execute([*DDBRIDGE, "exec", "--", *erl(f"{RING}, init:stop(), timer:sleep(infinity)")])
    assert run.finish() == 1
    assert (run.errors.count("DEADLOCK"), len(run.events("deadlock"))) == (2, 1)


def with_bytecode_for(release, oldest):
    """A ddbridge whose bytecode is for another release, and that supports the releases from `oldest` on."""
    program = f"""
import dataclasses, bridge.beam.bytecode as bytecode, bridge.beam.toolchain as toolchain, bridge.cli
built = dataclasses.replace(bytecode.from_this_host(), oldest={release}, newest={release})
bytecode.from_this_host, toolchain.OLDEST_OTP = lambda: built, {oldest}
bridge.cli.main()
"""
    return [sys.executable, "-c", program]


def test_an_unsupported_release_runs_as_if_we_were_not_there(execute, erl):
    command = erl('io:format("~w", [[M || {M, _} <- code:all_loaded(), lists:prefix("ddbridge", atom_to_list(M))]])')
    run = execute(command, ddbridge=with_bytecode_for(99, 99))
    assert (run.finish(), run.output) == (0, "[]")
    assert "ddbridge needs OTP 99 or later" in run.errors
    assert "no BEAM was watched" in run.errors


def test_a_release_that_our_bytecode_does_not_serve_compiles_for_itself(execute, erl):
    command = [shutil.which("erl"), *erl(f"{RING}, {HOLD}")[1:]]  # The `erl` that ERL names may have no compiler.
    run = execute(command, ddbridge=with_bytecode_for(99, 25))
    run.wait_for("deadlock")
    assert (run.finish(), run.output) == (1, "")


def test_a_release_that_can_neither_load_nor_compile_goes_on_unwatched(execute, erl):
    run = execute(erl('io:format("ran")', "-mode", "embedded"), ddbridge=with_bytecode_for(99, 25))
    assert (run.finish(), run.output) == (0, "ran")
    assert "if it has no compiler" in run.errors


def test_a_deadlock_keeps_its_id_through_a_change_of_name(execute, erl):
    later = "puppet:ring([puppet:start(c), puppet:start(d)])"
    run = execute(erl(f"{RING}, {HOLD}, {START}, {later}, {HOLD}, exit(whereis(a), kill), {HOLD}"))
    (first,) = run.wait_for("deadlock")
    run.type()
    run.wait_for("deadlock", 2)
    run.type()
    assert run.wait_for("resolved")[0]["id"] == first["id"]


def test_a_node_is_still_watched_after_the_last_look_at_its_peer(execute, erl):
    peer = f"#{{{FAR}, shutdown => 30000}}"  # With a timeout, the peer is ended by init:stop/0.
    run = execute(erl(f"{START}, {{ok, P, _}} = peer:start_link({peer}), {HOLD}, peer:stop(P), {RING}, {HOLD}"))
    eventually(lambda: {"late@127.0.0.1", "far@127.0.0.1"} <= {event["node"] for event in run.events("node_up")})
    run.type()
    run.wait_for("deadlock")
    assert (run.finish(), run.errors.lstrip().partition(":")[0]) == (1, "DEADLOCK")
