"""This release beside the first one: on one node, as sidecars, as Python nodes, and with its module `ddbridge`.

The first release is unpacked from this repository's history, so these tests need a full clone.
"""

import contextlib
import subprocess
import sys
from pathlib import Path

import pytest

from bridge import Atom
from tests.support import Hop, cycle_names, eventually
from tests.support.commands import Running, attached, ddbridge, events_of
from tests.support.watching import checked, traces

FIRST_RELEASE = "85a7e7e"
HOP = """
from bridge import Atom, GenServer

class Hop(GenServer):
    async def handle_call(self, request, caller):
        _, servers, timeout = request
        return await self.call(servers[0], (Atom("hop"), servers[1:], timeout), None) if servers else Atom("done")
"""


@pytest.fixture(scope="module")
def old(tmp_path_factory):
    """The first release's folder. `python -m bridge` runs that release when it is started there."""
    folder = tmp_path_factory.mktemp("first_release")
    archive = ["git", "archive", FIRST_RELEASE, "bridge", "erlang_src"]
    packed = subprocess.run(archive, cwd=Path(__file__).parents[2], capture_output=True)
    assert packed.returncode == 0, f"these tests need a full clone: {packed.stderr}"
    subprocess.run(["tar", "-x"], cwd=folder, input=packed.stdout, check=True)
    (folder / "hop.py").write_text(HOP)
    where = subprocess.check_output(
        [sys.executable, "-c", "import bridge; print(bridge.__file__)"], cwd=folder, text=True
    )
    assert Path(where.strip()).is_relative_to(folder)
    return folder


def at(node, name):
    return (Atom(name), Atom(getattr(node, "name", node)))


def ring(node, *names):
    node.eval(
        "puppet:ring([case whereis(N) of undefined -> puppet:start(N); _ -> N end || N <- Names])",
        Names=[*map(Atom, names)],
    )


def check(cluster, *args, cwd=None):
    """The status, and the id of each deadlock by its members' names."""
    done = ddbridge(cluster, "check", *args, "--format", "json", cwd=cwd)
    found = {frozenset(cycle_names(event)): event["id"] for event in events_of(done) if event["event"] == "deadlock"}
    return done.returncode, found, done.stderr


@pytest.mark.parametrize("proxy", [[], ["--proxy", "a", "--proxy", "b"]], ids=["plain", "proxying"])
def test_a_new_check_beside_an_old_attach(cluster, shop, old, proxy):
    shop.eval("puppet:start(a), puppet:start(b)")
    with attached(cluster, shop.name, *proxy, cwd=old) as first:
        agent = shop.eval("whereis(ddbridge)")
        assert checked(cluster, shop).verdict == "clear"
        ring(shop, "a", "b")
        seen = first.next("deadlock")
        (deadlock,) = checked(cluster, shop).deadlocks
        assert (cycle_names(deadlock), deadlock.id) == ({"a", "b"}, seen["id"])
        ring(shop, "c", "d")
        assert cycle_names(first.next("deadlock")) == {"c", "d"}
        assert shop.eval("whereis(ddbridge)") == agent
    shop.eval("exit(whereis(a), kill)")  # The first release's relays stay for as long as their calls do.
    eventually(lambda: not traces(shop))
    assert shop.output == ""


@pytest.mark.parametrize("leaves", ["old", "new"])
def test_a_new_attach_beside_an_old_one_and_either_leaves_first(cluster, shop, depot, old, leaves):
    with attached(cluster, shop.name, cwd=old) as first, attached(cluster, shop.name) as second:
        depot.eval("puppet:start(b)")
        shop.eval("puppet:start(a), puppet:ring(Ring)", Ring=[at(shop, "a"), at(depot, "b")])
        assert first.next("deadlock")["id"] == second.next("deadlock")["id"]
        gone, stays = (first, second) if leaves == "old" else (second, first)
        gone.kill()
        depot.eval("puppet:start(d)")
        shop.eval("puppet:start(c), puppet:ring(Ring)", Ring=[at(shop, "c"), at(depot, "d")])
        assert cycle_names(stays.next("deadlock")) == {"c", "d"}
        assert len(check(cluster, shop.name)[1]) == 2
        assert not {"resolved", "node_down", "suspected"} & {event["event"] for event in stays.seen}
    eventually(lambda: not traces(shop) and not traces(depot))
    assert shop.output == depot.output == ""


def test_a_new_attach_cannot_proxy_beside_an_old_one(cluster, shop, old):
    shop.eval("puppet:start(a)")
    with attached(cluster, shop.name, cwd=old):
        done = ddbridge(cluster, "attach", shop.name, "--proxy", "a")
        assert done.returncode == 2 and "another release of ddbridge" in done.stderr


@pytest.mark.parametrize("proxy", [[], ["--proxy", "a", "--proxy", "b"]], ids=["plain", "proxying"])
def test_the_old_commands_refuse_beside_a_new_attach_and_do_not_disturb_it(cluster, shop, old, proxy):
    shop.eval("puppet:start(a), puppet:start(b)")
    with attached(cluster, shop.name, *proxy) as new:
        for command in ("check", "attach"):
            done = ddbridge(cluster, command, shop.name, cwd=old)
            assert done.returncode == 2 and "another version of ddbridge" in done.stderr
        ring(shop, "a", "b")
        assert cycle_names(new.next("deadlock")) == {"a", "b"}
        assert [event["event"] for event in new.seen] == ["attached", "deadlock"]
    eventually(lambda: not traces(shop))
    assert check(cluster, shop.name, cwd=old)[0] == 1


@pytest.mark.parametrize("start", ["old", "new"])
def test_an_old_and_a_new_sidecar_find_one_cycle_under_one_id(cluster, shop, depot, old, start):
    with (
        attached(cluster, shop.name, "--no-follow", cwd=old) as first,
        attached(cluster, depot.name, "--no-follow") as second,
    ):
        shop.eval("puppet:start(a), puppet:start(b)")
        depot.eval("puppet:start(c), puppet:start(d)")
        places = [at(shop, "a"), at(shop, "b"), at(depot, "c"), at(depot, "d")]
        shop.eval("puppet:ring(Ring)", Ring=places if start == "old" else places[::-1])
        reports = [first.next("deadlock"), second.next("deadlock")]
        assert reports[0]["id"] == reports[1]["id"]
        assert [cycle_names(report) for report in reports] == [{"a", "b", "c", "d"}] * 2
        assert list(check(cluster, depot.name, "--no-follow")[1].values()) == [reports[0]["id"]]
        assert list(check(cluster, shop.name)[1].values()) == [reports[0]["id"]]
        status, _, cause = check(cluster, shop.name, "--no-follow")
        assert status == 2 and "another release of ddbridge" in cause
        depot.eval("exit(whereis(c), kill)")
        assert first.next("resolved")["id"] == second.next("resolved")["id"] == reports[0]["id"]


def test_a_new_sidecar_takes_over_when_the_old_one_on_its_node_leaves(cluster, shop, depot, old):
    with (
        attached(cluster, shop.name, "--no-follow", cwd=old) as first,
        attached(cluster, shop.name, "--no-follow") as new,
    ):
        ring(shop, "x", "y")
        new.next("deadlock")
        first.kill()
        with attached(cluster, depot.name, "--no-follow") as other:
            depot.eval("puppet:start(b)")
            shop.eval("puppet:start(a), puppet:ring(Ring)", Ring=[at(shop, "a"), at(depot, "b")])
            assert new.next("deadlock")["id"] == other.next("deadlock")["id"]
        assert not {"resolved", "node_down"} & {event["event"] for event in new.seen}


@contextlib.contextmanager
def old_python_node(cluster, old, shop):
    with Running(cluster, "serve", "hop:Hop", "--name", "pricing", "--node", "py@127.0.0.1", cwd=old) as node:
        eventually(lambda: shop.eval("net_adm:ping('py@127.0.0.1')") == "pong")
        eventually(
            lambda: shop.eval("catch puppet:through([Pricing], 1000)", Pricing=at("py@127.0.0.1", "pricing")) == "done"
        )
        yield node


@pytest.mark.parametrize("options", [[], ["--no-follow"]], ids=["following", "sidecar"])
def test_an_old_python_node_under_the_new_commands(cluster, shop, old, options):
    with old_python_node(cluster, old, shop) as python:
        assert check(cluster, shop.name, "py@127.0.0.1")[0] == 0
        shop.eval("puppet:start(stock), puppet:ring(Ring)", Ring=[at(shop, "stock"), at("py@127.0.0.1", "pricing")])
        status, found, _ = check(cluster, shop.name, *options)
        assert (status, list(found)) == (1, [{"stock", "pricing"}])
        with attached(cluster, shop.name, *options) as new:
            assert [new.next("deadlock")["id"]] == [python.next("deadlock")["id"]] == list(found.values())


@pytest.mark.parametrize("options", [[], ["--no-follow"]], ids=["following", "sidecar"])
def test_a_new_python_node_under_the_old_commands(cluster, shop, old, options):
    python = cluster.python("py", watch=False)
    python.start(Hop(), "pricing")
    assert check(cluster, shop.name, python.name, cwd=old)[0] == 0
    shop.eval("puppet:start(stock), puppet:ring(Ring)", Ring=[at(shop, "stock"), at(python, "pricing")])
    status, found, _ = check(cluster, shop.name, *options, cwd=old)
    assert (status, list(found)) == (1, [{"stock", "pricing"}])
    with attached(cluster, shop.name, *options, cwd=old) as first:
        assert [first.next("deadlock")["id"]] == list(found.values())
        assert [report.id for report in eventually(lambda: python.node.deadlocks)] == list(found.values())


def test_a_cycle_through_python_nodes_of_both_releases(cluster, shop, old):
    python = cluster.python("new", watch=False)
    python.start(Hop(), "tax")
    with old_python_node(cluster, old, shop) as first:
        shop.eval("puppet:ring(Ring)", Ring=[at(python, "tax"), at("py@127.0.0.1", "pricing")])
        assert [first.next("deadlock")["id"]] == [report.id for report in eventually(lambda: python.node.deadlocks)]


def test_servers_that_were_built_with_the_old_module_are_proxied_by_a_new_attach(cluster, old):
    shop = cluster.beam(
        "shop",
        sources=[old / "erlang_src/src/ddbridge.erl", Path(__file__).parents[1] / "support/puppet.erl"],
        watch=False,
    )
    shop.eval("[{ok, _} = ddbridge:start({local, Name}, puppet, #{}, []) || Name <- [a, b]]")
    with attached(cluster, shop.name) as new:
        assert shop.eval("ddbridge:call(a, {do, fun() -> {ddbridge:call(b, {echo, 1}), get('$ddbridge')} end})") == (
            1,
            "proxied",
        )
        shop.eval("""
            Back = fun() -> ddbridge:call(a, {echo, 1}, infinity) end,
            puppet:tell(a, fun() -> ddbridge:call(b, {do, Back}, infinity) end)""")
        assert cycle_names(new.next("deadlock")) == {"a", "b"}
        assert [cycle_names(each) for each in checked(cluster, shop).deadlocks] == [{"a", "b"}]
    assert [cycle_names(each) for each in checked(cluster, shop).deadlocks] == [{"a", "b"}]
    assert shop.output == ""
