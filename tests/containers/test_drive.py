"""docker/drive.py judges real nodes rightly. These tests run the shop on loopback, and need no container."""

import asyncio
import contextlib
import functools
import shutil
import sys
import types
from pathlib import Path

import pytest

from bridge import Node
from tests.support.commands import attached

DOCKER = Path(__file__).parents[2] / "docker"
pytestmark = pytest.mark.ddbridge(sources=[], watch=False)


def on_loopback(path):
    """The text of one of the shop's files, with its nodes on this host."""
    text = path.read_text()
    for node in ("orders", "stock", "pricing", "loyalty"):
        address = f"{node}@127.0.0.1"
        text = text.replace(f":{node}@{node}", f':"{address}"').replace(f'"{node}@{node}"', f'"{address}"')
        text = text.replace(f"{node}@{node}", f"'{address}'")
    return text


def load(path):
    module = types.ModuleType(path.stem)
    exec(on_loopback(path), module.__dict__)
    return module


@pytest.fixture
def drive(ddbridge_cluster, tmp_path, monkeypatch):
    """The module drive.py, pointed at a running shop with its two monitors."""
    cluster = ddbridge_cluster
    monkeypatch.delenv("ERL", raising=False)  # Elixir's modules are compiled for the Erlang that came with it.
    for source in (DOCKER / "shop/orders/lib/orders.ex", DOCKER / "shop/stock/stock.erl"):
        (tmp_path / source.name).write_text(on_loopback(source))
    cluster.beam("stock", sources=[tmp_path / "stock.erl"]).eval(
        "{ok, Pid} = stock:start_link(#{tea => 100, teapot => 1}), unlink(Pid)"
    )
    cluster.beam("orders", sources=[tmp_path / "orders.ex"]).eval(
        "{ok, Pid} = 'Elixir.Orders':start_link([]), unlink(Pid)"
    )
    for name in ("pricing", "loyalty"):
        cluster.python(name).start(getattr(load(DOCKER / f"shop/{name}.py"), name.title())(), name)

    module = load(DOCKER / "drive.py")
    module.Node = functools.partial(Node, cookie=cluster.cookie, network=cluster.network)
    module.socket = types.SimpleNamespace(gethostname=lambda: "127.0.0.1")
    module.REPORTS = {node: tmp_path / f"{node}.jsonl" for node in ("orders", "stock")}
    for name, value in cluster.env.items():
        monkeypatch.setenv(name, value)
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=":")
    assert shutil.which("ddbridge")
    with contextlib.ExitStack() as monitors:
        for node, path in module.REPORTS.items():
            hook = f"cat >> {path}"
            monitors.enter_context(attached(cluster, f"{node}@127.0.0.1", "--no-follow", "--on-deadlock", hook))
        yield module


def test_it_passes_the_healthy_shop_and_the_expected_cycle_and_no_other(drive, capsys):
    assert asyncio.run(drive.drive(deadlock=False)) == 0
    assert "each found no deadlock" in capsys.readouterr().out
    assert asyncio.run(drive.drive(deadlock=True)) == 0
    assert capsys.readouterr().out.count("DEADLOCK: ") == 1

    seen = {"check": drive.events_in(drive.check("json"))}
    assert "what was not expected" in drive.faults(seen, deadlock=False)[0]
    assert drive.faults({"check": []}, deadlock=True) == ["check reported the expected cycle 0 times"]
    seen["check"][0]["cycle"].reverse()
    assert "what was not expected" in drive.faults(seen, deadlock=True)[0]
