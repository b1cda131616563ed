import contextlib
import os
from pathlib import Path

import pytest

from bridge.beam.toolchain import compile_sources, find_tool
from tests.support.executions import Execution

PUPPET = Path(__file__).parents[1] / "support/puppet.erl"


@pytest.fixture(scope="session")
def ebin(tmp_path_factory):
    return compile_sources([PUPPET], tmp_path_factory.mktemp("ebin"))[0]


@pytest.fixture
def erl(ebin):
    """Gives the command that evaluates an expression and halts."""
    return lambda expression, *args: [
        find_tool("erl"),
        "-noshell",
        "-pa",
        str(ebin),
        *args,
        "-eval",
        f"{expression}, halt().",
    ]


@pytest.fixture
def folder(tmp_path):
    """The command's folder. Its name has a space, as has the name of the temporary folder."""
    (tmp_path / "my project").mkdir()
    return tmp_path / "my project"


@pytest.fixture
def env(ddbridge_cluster, tmp_path_factory):
    """A user's shell, whose nodes keep to loopback and to an EPMD of the test's own."""
    home = tmp_path_factory.mktemp("a home")
    (home / ".erlang.cookie").write_text(ddbridge_cluster.cookie)
    (home / ".erlang.cookie").chmod(0o400)
    return {
        **ddbridge_cluster.env,
        "HOME": str(home),
        "TMPDIR": str(tmp_path_factory.mktemp("t m")),
        "XDG_CACHE_HOME": os.environ.get("XDG_CACHE_HOME") or str(Path.home() / ".cache"),
        "ERL_FLAGS": "+sbwt none +sbwtdcpu none +sbwtdio none -start_epmd false -kernel inet_dist_use_interface {127,0,0,1}",
        "ERL_CRASH_DUMP_SECONDS": "0",
    }


@pytest.fixture
def execute(folder, env):
    """Starts `ddbridge exec OPTIONS -- COMMAND`, and ends it after the test."""
    with contextlib.ExitStack() as stack:

        def start(command, *options, **more):
            return stack.enter_context(contextlib.closing(Execution(command, options, folder, env, **more)))

        yield start
