"""`ddbridge run --node`: running nodes host the services, and are left as they were found."""

import signal

import pytest

from bridge import Atom
from bridge.beam import bytecode
from bridge.scenario import ScenarioStage, schema
from bridge.scenario.placement import Setup, open_placement
from bridge.scenario.runner import run_once
from tests.support import eventually
from tests.support.commands import Running, ddbridge, events_of

pytestmark = pytest.mark.ddbridge(sources=[], watch=False)

_TRACES = """
Ours = fun(Name) -> is_atom(Name) andalso lists:prefix("ddbridge", atom_to_list(Name)) end,
[M || {M, _} <- code:all_loaded(), Ours(M)]
    ++ [{old, M} || M <- [ddbridge, ddbridge_scenario, ddbridge_scenario_service], erlang:check_old_code(M)]
    ++ lists:filter(Ours, registered() ++ [ets:info(T, name) || T <- ets:all()])
    ++ [P || P <- processes(), {M, _, _} <- [proc_lib:translate_initial_call(P)], Ours(M)]
    ++ nodes(connected) -- [Driver]
"""


def traces(node):
    return node.eval(_TRACES, Driver=Atom("ddbridge_test@127.0.0.1"))


def cycle_of(done):
    assert done.returncode == 1, done.stderr
    [deadlock] = [event for event in events_of(done) if event["event"] == "deadlock"]
    return [(member["name"], member["node"].partition("@")[0]) for member in deadlock["cycle"]]


@pytest.fixture
def slow(tmp_path):
    (tmp_path / "slow.conf").write_text("{sessions, [{s, {0, [1 | {{'let', x, spawn}, [x, {wait, 60000}]}]}}]}.")
    return tmp_path / "slow.conf"


def test_a_ring_over_two_beam_nodes_and_two_python_nodes(ddbridge_cluster, tmp_path):
    beams = [ddbridge_cluster.beam(name) for name in ("one", "two")]
    pythons = [ddbridge_cluster.python(name) for name in ("three", "four")]
    for python in pythons:
        python.start(ScenarioStage(), "scenario_stage")
    nodes = [f"--node={node.name}" for node in (*beams, *pythons)]
    done = ddbridge(ddbridge_cluster, "run", "ring", *nodes, "--format=json")
    assert cycle_of(done) == [("0", "one"), ("1", "two"), ("2", "three"), ("3", "four"), ("4", "one")]

    pins = "{place, {0, 'four@127.0.0.1'}}. {place, {[1, 2], beam}}."
    (tmp_path / "pins.conf").write_text("{sessions, [{s, {0, [1, 2, 3, 0]}}]}. " + pins)
    done = ddbridge(ddbridge_cluster, "run", tmp_path / "pins.conf", *nodes, "--place=python", "--format=json")
    assert cycle_of(done) == [("0", "four"), ("1", "one"), ("2", "two"), ("3", "three")]
    for beam in beams:
        eventually(lambda beam=beam: traces(beam) == [])
        assert beam.output == ""
    eventually(lambda: not any(python.node.deadlocks or python.node.nodes for python in pythons))


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGKILL])
def test_an_ended_runner_leaves_nothing(ddbridge_cluster, beam_node, slow, number):
    with Running(ddbridge_cluster, "run", slow, "--node", beam_node.name) as command:
        while command.next("step")["action"] != "wait":
            pass
        assert "ddbridge_scenario_service" in traces(beam_node)
        command.process.send_signal(number)
        assert command.process.wait(30) == (2 if number == signal.SIGINT else -number)
    eventually(lambda: traces(beam_node) == [])
    assert beam_node.output == ""


def test_a_second_runner_is_refused_and_a_lost_node_is_named(ddbridge_cluster, beam_node, slow, capfd):
    with Running(ddbridge_cluster, "run", slow, "--node", beam_node.name) as command:
        command.next("step")
        second = ddbridge(ddbridge_cluster, "run", "pair", "--node", beam_node.name)
        assert second.returncode == 2 and "another scenario is running there" in second.stderr
        beam_node.kill()
        assert command.process.wait(30) == 2
    assert beam_node.name in capfd.readouterr().err


def test_the_releases_own_module_is_kept_and_its_own_deadlock_ignored(ddbridge_cluster):
    node = ddbridge_cluster.beam(sources=[bytecode.APPLICATION / "src/ddbridge.erl"])
    node.eval("""
        {module, _} = code:ensure_loaded(ddbridge),
        Caller = fun() -> receive Other when is_pid(Other) -> gen_server:call(Other, x, infinity) end end,
        {A, B} = {spawn(Caller), spawn(Caller)}, A ! B, B ! A
    """)
    before = node.rpc("code", "is_loaded", Atom("ddbridge"))
    done = ddbridge(ddbridge_cluster, "run", "ring", "--node", node.name, "--name=me@127.0.0.1", "--format=json")
    assert len(cycle_of(done)) == 5
    eventually(lambda: traces(node) == ["ddbridge"])
    assert node.rpc("code", "is_loaded", Atom("ddbridge")) == before


def run_on(cluster, python, node, text):
    async def work():
        async with open_placement(
            Setup(nodes=(node.name,), cookie=cluster.cookie, network=cluster.network)
        ) as placement:
            return await run_once(placement, schema.from_text(text, "s.conf"), 0, 30)

    return python.run(work())


def test_runs_make_no_new_atoms(ddbridge_cluster, beam_node, python_node):
    def atoms_after(run):
        plan = f"{{{{'let', v{run}, spawn}}, [v{run}, {run + 1}, {run}]}}"
        assert run_on(
            ddbridge_cluster, python_node, beam_node, f"{{sessions, [{{s{run}, {{{run}, {plan}}}}}]}}."
        ).cycles
        eventually(lambda: traces(beam_node) == [])
        return beam_node.rpc("erlang", "system_info", Atom("atom_count"))

    counts = [atoms_after(run) for run in range(4)]
    assert counts[-1] == counts[-2]


def test_without_bytecode_the_node_compiles_or_the_cause_is_named(
    ddbridge_cluster, beam_node, python_node, monkeypatch
):
    monkeypatch.setattr(bytecode, "from_this_host", lambda: None)
    arguments = (ddbridge_cluster, python_node, beam_node, "{sessions, [{s, {0, [1, 0]}}]}.")
    if beam_node.rpc("code", "which", Atom("compile")) == "non_existing":
        with pytest.raises(Exception, match="the node has no compiler"):
            run_on(*arguments)
    else:
        assert run_on(*arguments).cycles == ["0 -> 1 -> 0"]


def test_refusals(ddbridge_cluster, python_node, tmp_path):
    def refusal(*args):
        done = ddbridge(ddbridge_cluster, "run", *args)
        assert (done.returncode, done.stdout, done.stderr.count("\n")) == (2, "", 1), done.stderr
        return done.stderr

    assert "add bridge.scenario:ScenarioStage" in refusal("pair", "--node", python_node.name)
    assert "cookie" in refusal("pair", "--node", python_node.name, "--cookie", "wrong")
    python_node.start(ScenarioStage(), "scenario_stage")
    assert "--place beam needs a BEAM node" in refusal("pair", "--node", python_node.name, "--place=beam")
    (tmp_path / "s.conf").write_text("{sessions, [{s, {0, []}}]}.\n{place, {0, 'other@127.0.0.1'}}.")
    assert "line 2, column 13: expected a node that --node names" in refusal(tmp_path / "s.conf")
