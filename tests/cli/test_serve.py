"""`ddbridge serve`."""

import subprocess

import pytest

from bridge import Atom
from tests.support import cycle_names, eventually
from tests.support.commands import Running, ddbridge

pytestmark = pytest.mark.ddbridge(watch=False)
SERVICES = """
import sys, time
from bridge import GenServer

class PriceList(GenServer):
    async def handle_call(self, request, caller):
        if isinstance(request, tuple):
            return await self.call(*request, timeout=None)
        return 100 // request

class Frozen(GenServer):
    def handle_cast(self, request):
        print("frozen", file=sys.stderr, flush=True)
        time.sleep(600)

class Broken(GenServer):
    async def init(self):
        raise OSError("no database")
"""


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "shop.py").write_text(SERVICES)
    return tmp_path


def test_a_class_becomes_a_node_and_survives_a_crash(ddbridge_cluster, beam_node, folder):
    with Running(ddbridge_cluster, "serve", "shop:PriceList", cwd=folder, stderr=subprocess.PIPE) as server:
        assert server.process.stderr.readline() == "Serving price_list on price_list@127.0.0.1\n"
        call = "catch gen_server:call({price_list, 'price_list@127.0.0.1'}, N)"
        assert beam_node.eval(call, N=4) == 25
        assert beam_node.eval(call, N=0)[1][0][0][0] == "ZeroDivisionError"
        eventually(lambda: beam_node.eval(call, N=5) == 20)
        server.process.terminate()
        assert server.process.wait(20) == 0


def test_it_ends_with_its_input_even_when_frozen_and_its_successor_waits(ddbridge_cluster, beam_node, folder):
    def serve():
        pipes = {"stdin": subprocess.PIPE, "stderr": subprocess.PIPE}
        return Running(ddbridge_cluster, "serve", "shop:Frozen", "--exit-with-stdin", cwd=folder, **pipes)

    with serve() as old:
        assert old.process.stderr.readline().startswith("Serving")
        beam_node.eval("gen_server:cast({frozen, 'frozen@127.0.0.1'}, 1)")
        assert old.process.stderr.readline() == "frozen\n"
        old.process.stdin.close()
        with serve() as new:
            assert new.process.stderr.readline().startswith("Serving")
            assert old.process.wait(20) == 0 and "in handle_cast" in old.process.stderr.read()
            new.process.stdin.close()
            assert new.process.wait(20) == 0


def test_global_names_and_deadlocks(ddbridge_cluster, beam_node, folder):
    services = ["shop.py:PriceList", "shop:PriceList", "--name", "global:prices", "--name", "tax"]
    arguments = ["serve", *services, "--node", "py@127.0.0.1", "--connect", beam_node.name]
    with Running(ddbridge_cluster, *arguments, cwd=folder) as server:
        eventually(lambda: beam_node.eval("catch gen_server:call({global, prices}, 2)") == 50)
        beam_node.restart()
        eventually(lambda: beam_node.eval("catch gen_server:call({global, prices}, 2)") == 50)
        request = (Atom("tax"), ((Atom("global"), Atom("prices")), 1))
        beam_node.eval("spawn(gen_server, call, [{global, prices}, Request, infinity])", Request=request)
        assert cycle_names(server.next("deadlock")) == {"prices", "tax"}


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["shop"], "write it as module:Class"),
        (["nowhere:Thing"], "cannot import nowhere"),
        (["shop:Prices"], "it has PriceList, Frozen, Broken"),
        (["shop:Broken"], "Broken failed to start: OSError: no database"),
        (["shop:PriceList", "--name", "global:prices"], "add --connect"),
        (["shop:PriceList", "--name", "a", "--name", "b"], "more --name options"),
    ],
)
def test_mistakes_get_one_line(ddbridge_cluster, folder, arguments, cause):
    done = ddbridge(ddbridge_cluster, "serve", *arguments, cwd=folder)
    assert (done.returncode, len(done.stderr.splitlines())) == (2, 1)
    assert cause in done.stderr
