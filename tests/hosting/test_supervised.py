"""The child specs in examples/supervised, under a real supervisor."""

import os
import signal
import sys
from pathlib import Path

import pytest

from bridge import Atom
from bridge.beam.toolchain import elixir_code_paths
from tests.support import eventually
from tests.support.processes import running_with

EXAMPLE = Path(__file__).parents[2] / "examples/supervised"
SPECS = {
    "erl": "python_service:child_spec(model, binary_to_list(Class))",
    "ex": "'Elixir.PythonService':child_spec([{name, model}, {class, Class}])",
}


@pytest.mark.ddbridge(watch=False)
@pytest.mark.parametrize(("language", "none"), [("erl", None), ("ex", Atom("nil"))])
@pytest.mark.full_otp
def test_the_service_starts_restarts_and_ends_with_its_node(ddbridge_cluster, monkeypatch, tmp_path, language, none):
    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
    monkeypatch.setenv("PYTHONDONTWRITEBYTECODE", "1")
    if language == "ex":
        monkeypatch.delenv("ERL", raising=False)  # Elixir is compiled for the Erlang that came with it.
    paths = elixir_code_paths() if language == "ex" else []
    beam = ddbridge_cluster.beam(sources=[EXAMPLE / f"python_service.{language}"], code_paths=paths)
    beam.eval('os:putenv("MARK", binary_to_list(Mark))', Mark=str(tmp_path))
    start = f"supervisor:start_child(Supervisor, {SPECS[language]})"
    ask = f"catch gen_server:call({{model, 'model_{beam.name}'}}, {{classify, Text}})"
    supervisor = beam.eval(
        """
        Forms = ["-module(sup).", "-export([init/1]).", "init(_) -> {ok, {#{intensity => 10}, []}}."],
        {ok, sup, Code} = compile:forms([element(2, erl_parse:parse_form(element(2, erl_scan:string(F)))) || F <- Forms]),
        code:load_binary(sup, "sup", Code), element(2, supervisor:start_link(sup, []))
        """
    )
    assert beam.eval(start, Supervisor=supervisor, Class="nowhere:Model")[1][0] == ("exit_status", 2)
    _, child = beam.eval(start, Supervisor=supervisor, Class=f"{EXAMPLE}/model.py:Model")
    assert beam.eval(ask, Text="purr") == {"label": b"cat", "score": 1.0}
    assert beam.eval(ask, Text="moo")["label"] == none

    def restarted():
        """A supervisor answers only once it has finished a restart."""
        [(_, now, _, _)] = beam.eval("supervisor:which_children(S)", S=supervisor)
        return now if now != child else None

    beam.eval("exit(Child, kill)", Child=child)
    child = eventually(restarted)
    assert beam.eval(ask, Text="bark")["label"] == b"dog"
    os.kill(beam.eval("erlang:port_info(sys:get_state(Child), os_pid)", Child=child)[1], signal.SIGKILL)
    eventually(restarted)
    assert beam.eval(ask, Text="bark")["label"] == b"dog" and running_with(f"MARK={tmp_path}")
    beam.kill()
    eventually(lambda: not running_with(f"MARK={tmp_path}"))
