"""The wheel works outside the checkout, also on a host with no Erlang against a node with no compiler."""

import os
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

from bridge.beam import bytecode
from tests.support import cycle_names, cycles
from tests.support.commands import ddbridge, events_of

ROOT = Path(__file__).parents[1]


@pytest.fixture(scope="module")
def installed(tmp_path_factory):
    """The environment in which `bridge` is the wheel's. The wheel is built by way of the source archive."""
    folder = tmp_path_factory.mktemp("wheel")
    subprocess.run(
        [sys.executable, "-m", "build", "--no-isolation", "-o", folder, ROOT], check=True, capture_output=True
    )
    with zipfile.ZipFile(next(folder.glob("*-py3-none-any.whl"))) as wheel:
        wheel.extractall(folder / "site")
    return {**os.environ, "PYTHONPATH": str(folder / "site")}


def test_it_is_the_wheel_that_runs(installed, tmp_path):
    where = [sys.executable, "-c", "from bridge.beam.bytecode import APPLICATION; print(APPLICATION)"]
    assert subprocess.check_output(where, env=installed, cwd=tmp_path, text=True).startswith(installed["PYTHONPATH"])


def test_it_records_the_releases_that_it_serves_and_holds_no_tests(installed):
    application = Path(installed["PYTHONPATH"], "bridge/beam/erlang")
    assert {path.name for path in application.iterdir()} == {"ebin", *bytecode.SOURCE_FOLDERS}
    assert bytecode.Bytecode.read(application / "ebin").releases == bytecode.from_this_host().releases


def test_the_demo_and_a_scenario(installed, tmp_path):
    assert "DEADLOCK" in ddbridge(None, "demo", "--report", "demo.html", env=installed, cwd=tmp_path).stdout
    assert ddbridge(None, "run", "pair", "--place", "mixed", env=installed, cwd=tmp_path).returncode == 1


@pytest.mark.ddbridge(watch=False)
def test_check_needs_no_erlang_here_and_no_compiler_there(installed, ddbridge_cluster, beam_node, tmp_path):
    beam_node.eval("code:del_path(compiler), puppet:ring([puppet:start(a), puppet:start(b)])")
    bare = {"PYTHONPATH": installed["PYTHONPATH"], "PATH": "", "HOME": str(tmp_path), "XDG_CACHE_HOME": ""}
    done = ddbridge(ddbridge_cluster, "check", beam_node.name, "--format", "json", env=bare, cwd=tmp_path)
    assert [cycle_names(event) for event in cycles(events_of(done))] == [{"a", "b"}]
    assert list(tmp_path.iterdir()) == []
