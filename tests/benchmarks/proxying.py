"""A proxied call beside a local and a remote one, the cost of a flood, and the longest hold when Python fails."""

import signal
import threading

from bridge import Atom
from tests.benchmarks import new_cluster, show
from tests.support.commands import attached

ECHO = (Atom("echo"), b"key")
START = "puppet:start(local), puppet:start(live), ddbridge:start({local, from_start}, puppet, #{}, [])"
# The milliseconds from the first of 500,000 casts to the answer to a call behind them. The loop is compiled code.
FLOOD = """
    element(1, timer:tc(fun() ->
        Copies = lists:duplicate(500000, Server),
        lists:zipwith(fun gen_server:cast/2, Copies, Copies),
        gen_server:call(Server, {echo, x}, infinity)
    end)) / 1000
"""


def main():
    with new_cluster() as cluster:
        node, other = cluster.beam("node"), cluster.beam("other")
        node.eval(START)
        other.eval("puppet:start(remote)")

        def micros(server):
            return 1e6 / node.rpc("traffic", "rate", 1, server, ECHO, 1000)

        show("microseconds a call: module ddbridge, nothing attached", [micros(Atom("from_start")) for _ in range(3)])
        servers = {"local": Atom("local"), "remote": (Atom("remote"), other.name)}
        servers |= {name: Atom(name) for name in ("live", "from_start")}
        with attached(cluster, "--no-follow", "--proxy", "live", node.name):
            rounds = [{name: micros(server) for name, server in servers.items()} for _ in range(7)]
        for name in servers:
            show(f"microseconds a call: {name}", [each[name] for each in rounds])
        for name in ("live", "from_start"):
            show(f"{name} / remote", [each[name] / each["remote"] for each in rounds])

        with attached(cluster, "--no-follow", "--proxy", "live", node.name):
            for name in ("local", "live", "from_start"):
                floods = [node.eval(FLOOD, Server=Atom(name)) for _ in range(5)]
                show(f"milliseconds for a flood of 500,000 casts: {name}", floods, "{:.0f}")

        for fault in (signal.SIGKILL, signal.SIGSTOP):
            held = []
            for name in ("live", "from_start") * 2:
                with attached(cluster, "--no-follow", "--proxy", "live", node.name) as command:
                    threading.Timer(0.3, command.process.send_signal, [fault]).start()
                    held.append(node.rpc("traffic", "slowest", Atom(name), 1500))
            show(f"milliseconds of the slowest call around a {fault.name}", held, "{:.0f}")
