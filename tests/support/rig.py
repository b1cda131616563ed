"""Runs a coroutine as a test, with Python nodes and hand-driven peers on a private loopback cluster.

Use it where a test must be on the nodes' own event loop. Other tests use the fixture `ddbridge_cluster`.
"""

import asyncio
import contextlib
import dataclasses
import functools
import gc
import inspect
import os
import socket
import sys
from pathlib import Path

import pytest
import uvloop

from bridge import Atom, GenServer, Limits, Node, Pid
from bridge.beam.local import LOOPBACK, Sandbox
from bridge.dist import frames, handshake

DEADLINE = 20
both_loops = pytest.mark.parametrize("loop_factory", [None, uvloop.new_event_loop], ids=["asyncio", "uvloop"])


class Rig:
    def __init__(self, sandbox, exits):
        self.sandbox, self.exits = sandbox, exits
        self.cookie, self.network = sandbox.cookie, sandbox.network

    async def node(self, name="py", *, cookie=None, probe_delay=0.1, limits=None, **network):
        network = dataclasses.replace(self.network, limits=Limits(**limits or {}), **network)
        name = name if "@" in name else f"{name}@{LOOPBACK}"
        node = Node(name, cookie or self.cookie, probe_delay=probe_delay, network=network)
        return await self.exits.enter_async_context(node)

    async def program(self, code, *arguments):
        """A Python process that can find this cluster, with pipes for all three streams. It is killed at the end."""
        process = await asyncio.create_subprocess_exec(
            *(sys.executable, "-c", code, *arguments),
            env={**os.environ, "ERL_EPMD_PORT": str(self.network.epmd_port), "DDBRIDGE_COOKIE": self.cookie},
            cwd=Path(__file__).parents[2],
            **dict.fromkeys(("stdin", "stdout", "stderr"), asyncio.subprocess.PIPE),
        )

        @self.exits.push_async_callback
        async def kill():
            if process.returncode is None:
                process.kill()
            await process.communicate()

        return process

    async def stranger(self, port):
        """A socket that has proved nothing."""
        peer = Peer(*await asyncio.open_connection(LOOPBACK, port))
        self.exits.callback(lambda: peer.writer.transport.abort())  # This also keeps the writer from closing itself.
        return peer

    async def peer(self, port, name="peer"):
        """A socket that has shaken hands with the node py, and does nothing more by itself."""
        peer = await self.stranger(port)
        me = handshake.Identity(Atom(f"{name}@{LOOPBACK}"), 7)
        peer.pid = Pid(me.name, 1, 0, 7)
        await peer.follow(handshake.initiate(me, f"py@{LOOPBACK}", self.cookie, 1, lambda: True))
        return peer

    async def server(self, serve):
        """The port of a server that runs `serve(peer)` for each client, and then hangs up."""

        async def accepted(reader, writer):
            with contextlib.closing(writer), contextlib.suppress(OSError, EOFError):
                await serve(Peer(reader, writer))

        server = await asyncio.start_server(accepted, LOOPBACK, 0)
        self.exits.callback(server.close)
        return server.sockets[0].getsockname()[1]


class Peer:
    def __init__(self, reader, writer):
        self.reader, self.writer = reader, writer

    async def read(self, width=2):
        return await self.reader.readexactly(int.from_bytes(await self.reader.readexactly(width)))

    def write(self, body, width=2):
        self.writer.write(len(body).to_bytes(width) + body)

    async def follow(self, steps):
        with contextlib.suppress(StopIteration):
            out = next(steps)
            while True:
                out = steps.send(await self.read() if out is None else self.write(out))

    def frame_to(self, name, message):
        return frames.frame((frames.REG_SEND, self.pid, frames.UNUSED, Atom(name)), message)

    async def dropped(self):
        """Reads until the other side hangs up, and returns what it sent."""
        data = b""
        with contextlib.suppress(ConnectionError):
            while more := await self.reader.read(1 << 16):
                data += more
        return data


class Doer(GenServer):
    """Runs `await action(self, request, caller)` for every message, and notes why it ended."""

    def __init__(self, action=None):
        self._action = action
        self._ended = asyncio.Event()

    async def handle_call(self, request, caller):
        return await self._action(self, request, caller) if self._action else request

    async def handle_cast(self, request):
        await self.handle_call(request, None)

    async def terminate(self, reason):
        self.reason = reason
        self._ended.set()

    async def ended(self):
        await self._ended.wait()
        return self.reason


def run(work, loop_factory=None):
    """Runs `work(rig)`. It fails if a task outlives the nodes, or if the loop met an unhandled error."""
    unhandled = []

    async def main():
        asyncio.get_running_loop().set_exception_handler(lambda _, context: unhandled.append(context))
        async with asyncio.timeout(2 * DEADLINE), Sandbox() as sandbox, contextlib.AsyncExitStack() as exits:
            await work(Rig(sandbox, exits))
        await until(lambda: len(asyncio.all_tasks()) == 1)
        gc.collect(1)

    with asyncio.Runner(loop_factory=loop_factory) as runner:
        runner.run(main())
    assert unhandled == []


def rigged(test):
    """Makes a test of `async def test(rig, ...)`. Its argument `loop_factory`, if it has one, makes the loop."""

    @functools.wraps(test)
    def wrapper(**fixtures):
        run(lambda rig: test(rig, **fixtures), fixtures.get("loop_factory"))

    wrapper.__signature__ = inspect.Signature(list(inspect.signature(test).parameters.values())[1:])
    return wrapper


async def until(probe):
    """The first true value of `probe()`. It is `eventually` for a test that runs on the event loop."""
    deadline = asyncio.get_running_loop().time() + DEADLINE
    while not (value := probe()):
        assert asyncio.get_running_loop().time() < deadline, f"still {value!r} after {DEADLINE} s"
        await asyncio.sleep(0.005)
    return value


async def failure(work):
    """The exception that `work` raises."""
    try:
        value = await work
    except Exception as error:
        return error
    raise AssertionError(f"it returned {value!r}")


def router(node):
    return node._requester.router


def port_of(node):
    return router(node).mesh.port


def free_port():
    with socket.socket() as probe:
        probe.bind((LOOPBACK, 0))
        return probe.getsockname()[1]
