"""A Python node's speed beside a BEAM node's, the cost of its monitors, and how its memory grows."""

import asyncio
import contextlib
import gc
import multiprocessing
import subprocess
import sys
import time

from bridge import NO_REPLY, Atom, CallTimeout, GenServer, Network, Node
from tests.benchmarks import megabytes, new_cluster, show
from tests.support import Hop, eventually

ECHO = (Atom("echo"), b"key")


def main():
    with new_cluster() as cluster:
        against_beam(cluster)
    for part, *arguments in ((monitoring,), (a_million_calls,), (services, 11_000), (services, 110_000), (messages,)):
        child = multiprocessing.get_context("spawn").Process(target=alone, args=(part, *arguments))
        child.start()
        child.join()
        assert child.exitcode == 0


def alone(part, *arguments):
    """Each part has a process of its own, so that its memory is its own."""

    async def run():
        async with Node("bench@127.0.0.1", "cookie", network=Network(epmd=False)) as node:
            await part(node, *arguments)

    asyncio.run(run())


def against_beam(cluster):
    client, beam = cluster.beam("client"), cluster.beam("beam")
    beam.eval("puppet:start(echo)")
    for loop, prelude in (("asyncio", "import sys; sys.modules['uvloop'] = None"), ("uvloop", "import uvloop")):
        name = Atom(f"{loop}@127.0.0.1")
        command = [sys.executable, "-c", f"{prelude}; import bridge.__main__", "serve", "tests.support:Hop"]
        server = subprocess.Popen([*command, "--name", "echo", "--node", name], env=cluster.env, stderr=subprocess.PIPE)
        try:
            eventually(lambda name=name: client.rpc("net_adm", "ping", name) == "pong")
            for callers in (1, 64):
                rounds = [
                    [client.rpc("traffic", "rate", callers, (Atom("echo"), n), ECHO, 1000) for n in (name, beam.name)]
                    for _ in range(7)
                ]
                show(f"{callers} callers, {loop}: calls a second", [ours for ours, _ in rounds], "{:,.0f}")
                show("  of the BEAM server's rate", [ours / theirs for ours, theirs in rounds])
        finally:
            server.kill()
            server.communicate()


class Repeater(GenServer):
    async def handle_call(self, request, caller):
        began = time.perf_counter()
        for _ in range(request):
            await self.call("echo", ECHO)
        return time.perf_counter() - began


async def monitoring(node):
    await node.start(Hop(), "echo")
    repeater, reporter, rounds = await node.start(Repeater()), node._requester.reporter, []
    for _ in range(41):
        pair = []
        for node._requester.reporter in (reporter, None):
            pair.append(await node.call(repeater, 2000, None))
        rounds.append(pair)
    show("microseconds a call between two hosted services", [monitored * 500 for monitored, _ in rounds], "{:.1f}")
    show("  monitored / unmonitored", [monitored / bare for monitored, bare in rounds])


class Tardy(GenServer):
    """Answers every tenth call only when the next comes, by which time it has timed out."""

    late = None

    async def handle_call(self, request, caller):
        if self.late:
            self.late.reply(b"late")
        self.late = caller if request % 10 == 0 else None
        return NO_REPLY if self.late else request


class Impatient(GenServer):
    async def handle_call(self, request, caller):
        for number in range(request):
            with contextlib.suppress(CallTimeout):
                await self.call("tardy", number, 5 if number % 10 else 0)
        return request


async def a_million_calls(node):
    await node.start(Tardy(), "tardy")
    impatient, sizes = await node.start(Impatient()), []
    for _ in range(10):
        await node.call(impatient, 100_000, None)
        sizes.append(megabytes())
    show("megabytes gained from call 100,000 to 1,000,000, a tenth timed out", sizes[-1] - sizes[0], "{:.1f}")


async def services(node, count):
    before, began = megabytes(), time.perf_counter()
    pids = [await node.start(Hop()) for _ in range(count)]
    for pid in pids:
        await node.call(pid, ECHO)
    took = time.perf_counter() - began
    gc.collect()
    show(f"{count:,} services: microseconds to start and call one", took * 1e6 / count, "{:.0f}")
    show("  kilobytes each", (megabytes() - before) * 1000 / count, "{:.1f}")


async def messages(node):
    echo = await node.start(Hop())
    for rows in (1_000, 10_000, 100_000, 1_000_000):
        message, took = (Atom("echo"), [(Atom("row"), n, b"0123456789") for n in range(rows)]), []
        before = megabytes()
        for _ in range(3):
            began = time.perf_counter()
            answer = await node.call(echo, message, None)
            took.append((time.perf_counter() - began) * 1e6 / len(answer))
        show(f"a message of {rows:,} rows, there and back: microseconds a row", took, "{:.1f}")
        if rows >= 100_000:
            show("  bytes of memory a row", (megabytes() - before) * 1e6 / rows, "{:.0f}")
