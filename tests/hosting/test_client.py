"""The blocking `Client`, and addresses that a registry on a BEAM node resolves."""

import gc
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from bridge import Atom, CallError, CallTimeout, Client, ConfigError, RemoteError
from bridge.beam.toolchain import elixir_code_paths
from bridge.term import TermError
from tests.support import Hop, eventually

pytestmark = pytest.mark.ddbridge(watch=False)


def echo(value):
    return (Atom("echo"), value)


def client_threads():
    return [thread for thread in threading.enumerate() if thread.name == "ddbridge client"]


@pytest.fixture
def new_client(ddbridge_cluster):
    return lambda **options: Client(ddbridge_cluster.cookie, network=ddbridge_cluster.network, **options)


@pytest.fixture
def client(new_client):
    with new_client() as client:
        yield client


@pytest.fixture
def stock(beam_node):
    beam_node.eval("puppet:start(stock)")
    return ("stock", beam_node.name)


def test_many_threads_and_clients_each_get_their_own_replies(ddbridge_cluster, new_client, stock):
    servers = [stock, ddbridge_cluster.python().start(Hop())]
    with new_client() as one, new_client() as other, ThreadPoolExecutor(16) as pool:
        replies = pool.map(lambda n: (one, other)[n % 2].call(servers[n // 2 % 2], echo(n), 20), range(800))
        assert list(replies) == list(range(800))
    assert client_threads() == []


def test_casts_messages_rpc_and_the_dialect(beam_node, new_client, stock):
    shell = beam_node.eval("self()")
    with new_client(dialect="elixir") as client:
        assert client.rpc(beam_node.name, "erlang", "atom_to_binary", [None]) == b"nil"
        assert client.call(stock, echo([None, Atom("undefined")])) == [None, "undefined"]
        client.cast(shell, 1)
        client.send(shell, None)
        client.cast(("stock", "gone@127.0.0.1"), 1)
    assert beam_node.eval("[receive {'$gen_cast', N} -> N end, receive nil -> 2 end]") == [1, 2]


def test_each_failure_names_its_cause(ddbridge_cluster, beam_node, client, stock):
    with pytest.raises(CallError) as caught:
        client.call(("nobody", beam_node.name), 1)
    assert caught.value.reason == ("noproc", ("gen_server", "call", [("nobody", beam_node.name), 1]))
    with pytest.raises(CallTimeout):
        client.call(beam_node.eval("spawn(fun puppet:hang/0)"), 1, 0.01)
    with pytest.raises(RemoteError, match="undef"):
        client.rpc(beam_node.name, "no", "such")
    with pytest.raises(TermError, match=r"type set has no Erlang form, at \[1\]$"):
        client.call(stock, echo({1}))
    with pytest.raises(ConfigError, match="no processes of its own"):
        client.call("stock", 1)
    with Client("wrong", network=ddbridge_cluster.network) as wrong, pytest.raises(CallError) as caught:
        wrong.call(stock, 1)
    assert caught.value.why == ("nodedown", beam_node.name) and "cookie is probably" in str(caught.value.__cause__)
    with pytest.raises(ConfigError, match="dialect"):
        Client("cookie", dialect="gleam")


def test_the_timeout_covers_dialling_and_a_restarted_node_is_dialled_again(beam_node, client, stock):
    beam_node.freeze()
    try:
        with pytest.raises(CallTimeout):
            client.call(stock, echo(1), 0.05)
    finally:
        beam_node.thaw()
    assert client.call(stock, echo(1), 20) == 1
    beam_node.restart()
    beam_node.eval("puppet:start(stock)")
    assert client.call(stock, echo(2), 20) == 2


def test_closing_fails_the_calls_in_flight_and_a_dropped_client_stops(beam_node, new_client, client, stock):
    hanging = beam_node.eval("spawn(fun puppet:hang/0)")
    with ThreadPoolExecutor(1) as pool:
        call = pool.submit(client.call, hanging, 1, None)
        eventually(lambda: beam_node.eval("process_info(P, monitored_by)", P=hanging)[1])
        client.close()
        assert isinstance(call.exception(20), CallError)
    with pytest.raises(ConfigError, match="closed"):
        client.call(stock, 1)
    assert new_client().call(stock, echo(1)) == 1
    gc.collect()
    eventually(lambda: not client_threads())


def test_clients_that_come_and_go_leave_no_atoms_and_get_no_stale_reply(beam_node, new_client):
    """The node gives each the same name, with a new creation. Its server answers the call of the one before, and then the new one."""
    server = beam_node.eval(
        """spawn(fun() -> (fun Loop(Old) ->
            receive {'$gen_call', From, N} -> [gen_server:reply(O, stale) || O <- Old], gen_server:reply(From, N), Loop([From]) end
        end)([]) end)"""
    )
    counts = []
    for number in range(6):
        with new_client() as client:
            assert client.call(server, number) == number
        eventually(lambda: len(beam_node.eval("nodes(hidden)")) == 1)
        counts.append(beam_node.eval("erlang:system_info(atom_count)"))
    assert counts[-1] - counts[1] < 3


FORKING = """
import os, signal, sys, bridge
client, stock = bridge.Client(), ("stock", sys.argv[1])
def calls(first):
    signal.alarm(50)  # A worker that hangs must not outlive the test.
    return [client.call(stock, (bridge.Atom("echo"), n), 20) for n in range(first, first + 50)] == list(range(first, first + 50))
assert calls(0)
children = [os.fork() or sys.exit(not calls(os.getpid())) for _ in range(3)]
print([os.waitpid(child, 0)[1] for child in children], calls(100))
"""


def test_a_client_works_in_the_parent_and_in_its_forked_workers(ddbridge_cluster, stock):
    command = [sys.executable, "-W", "ignore::DeprecationWarning", "-c", FORKING, stock[1]]
    done = subprocess.run(command, env=ddbridge_cluster.env, capture_output=True, text=True, timeout=60)
    assert (done.stdout, done.stderr) == ("[0, 0, 0] True\n", "")


def test_via_names_and_global_names_from_a_client_and_from_a_node(ddbridge_cluster, client, monkeypatch):
    monkeypatch.delenv("ERL", raising=False)  # Elixir is compiled for the Erlang that came with it.
    beam, python = ddbridge_cluster.beam(code_paths=elixir_code_paths()), ddbridge_cluster.python()
    beam.eval(
        """
        {ok, _} = 'Elixir.Registry':start_link([{keys, unique}, {name, 'Elixir.Rooms'}]),
        puppet:start({via, 'Elixir.Registry', {'Elixir.Rooms', <<"room:41">>}}), puppet:start({global, stock})
        """
    )
    room, missing = (("via", "Elixir.Registry", ("Elixir.Rooms", key)) for key in ("room:41", "room:0"))
    with pytest.raises(ConfigError, match="no node is known"):
        client.call(room, 1)
    for caller in (client, python):
        for name in (room, ("global", "stock"), ("via", "global", "stock")):
            assert caller.call((name, beam.name), echo(1)) == caller.call(name, echo(1)) == 1
        with pytest.raises(CallError) as caught:
            caller.call((missing, beam.name), 1)
        erlang = "catch gen_server:call({via, 'Elixir.Registry', {'Elixir.Rooms', <<\"room:0\">>}}, 1)"
        assert beam.eval(f"Ours =:= ({erlang})", Ours=(Atom("EXIT"), caught.value.reason))
        with pytest.raises(RemoteError, match="undef"):
            caller.call((("via", "nothing", 1), beam.name), 1)
        with pytest.raises(CallError, match="nodedown"):
            caller.call((room, "gone@127.0.0.1"), 1)
        caller.cast((missing, beam.name), 1)
