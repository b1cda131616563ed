"""Throw-away BEAM nodes on loopback, with a cookie and a port mapper of their own."""

from __future__ import annotations

import asyncio
import contextlib
import os
import secrets
import signal
import tempfile
from collections import deque
from collections.abc import Sequence
from pathlib import Path
from typing import Self

from bridge.beam.toolchain import compile_sources, find_tool
from bridge.dist.epmd_server import PortMapper
from bridge.dist.settings import Network
from bridge.model.errors import BridgeError

LOOPBACK = "127.0.0.1"
_START_SECONDS = 60.0  # A node starts within a second, but a loaded machine can take far longer.
_KEPT_LINES = 200  # This is enough for a crash report, and bounds a node that logs without end.
# The node halts when its standard input closes, so it cannot outlive us, even after kill -9.
_BOOT = """
_ = code:which(elixir) =/= non_existing andalso application:ensure_all_started(elixir),
spawn(fun() -> open_port({fd, 0, 1}, [in, eof]), receive {_, eof} -> halt() end end),
io:format("~nddbridge: ready~n")
"""


class LocalBeam:
    """One running `erl`. `output` keeps its last lines."""

    def __init__(self, name: str, process: asyncio.subprocess.Process) -> None:
        self.name = name
        self.process = process
        self.output: deque[str] = deque(maxlen=_KEPT_LINES)
        self._ready = asyncio.Event()
        self._reader = asyncio.create_task(self._read())

    async def ready(self) -> None:
        with contextlib.suppress(TimeoutError):
            await asyncio.wait_for(self._ready.wait(), _START_SECONDS)
        if self._reader.done() or not self._ready.is_set():
            raise BridgeError(f"{self.name} did not start: {' '.join(self.output)[:300]}")

    async def kill(self) -> None:
        with contextlib.suppress(ProcessLookupError):
            if self.process.returncode is None:
                os.killpg(self.process.pid, signal.SIGKILL)
        if self.process.stdin:
            self.process.stdin.close()
        await self.process.wait()
        await asyncio.wait([self._reader], timeout=1)

    async def _read(self) -> None:
        while self.process.stdout:
            try:
                line = await self.process.stdout.readline()
            except ValueError:  # The line is longer than the stream's buffer, and is dropped.
                continue
            if not line:
                break
            if line.strip() == b"ddbridge: ready":
                self._ready.set()
            elif line.strip():
                self.output.append(line.decode(errors="replace").rstrip())
        self._ready.set()


class Sandbox:
    """Starts BEAM nodes inside `async with`, and kills them at its end.

    Give its `cookie` and `network` to the Python nodes that join.
    """

    def __init__(self) -> None:
        self.cookie = secrets.token_hex(16)
        self._beams: list[LocalBeam] = []
        self._mapper = PortMapper(0)

    async def __aenter__(self) -> Self:
        await self._mapper.start([LOOPBACK])
        self.network = Network(epmd_port=self._mapper.port)
        self._temporary = tempfile.TemporaryDirectory(prefix="ddbridge-")
        self.folder = Path(self._temporary.name)
        cookie_file = self.folder / ".erlang.cookie"  # A command line would show it to every user.
        cookie_file.write_text(self.cookie)
        cookie_file.chmod(0o400)
        return self

    async def __aexit__(self, *_: object) -> None:
        try:
            await asyncio.gather(*(beam.kill() for beam in self._beams))
            await self._mapper.close()
        finally:
            self._temporary.cleanup()

    async def compile(self, sources: Sequence[Path], code_paths: Sequence[Path] = ()) -> list[Path]:
        out = Path(tempfile.mkdtemp(dir=self.folder))
        return await asyncio.to_thread(compile_sources, sources, out, code_paths=code_paths)

    async def start_beam(self, name: str, code_paths: Sequence[Path] = (), args: Sequence[str] = ()) -> LocalBeam:
        """Starts `name`, which is `alive` or `alive@host`. A host with no dot gives a node with short names."""
        name = name if "@" in name else f"{name}@{LOOPBACK}"
        interface = () if any("inet6" in arg for arg in args) else ("-kernel", "inet_dist_use_interface", "{127,0,0,1}")
        process = await asyncio.create_subprocess_exec(
            find_tool("erl"),
            *("-noinput", "-name" if {".", ":"} & set(name.partition("@")[2]) else "-sname", name),
            *("-start_epmd", "false", "+sbwt", "none", "+sbwtdcpu", "none", "+sbwtdio", "none", *interface),
            *(part for path in code_paths for part in ("-pa", str(path.resolve()))),
            *args,
            *("-eval", " ".join(_BOOT.split())),
            env={
                **os.environ,
                "HOME": str(self.folder),
                "ERL_EPMD_PORT": str(self.network.epmd_port),
                "ERL_CRASH_DUMP_SECONDS": "0",
            },
            cwd=self.folder,
            stdin=asyncio.subprocess.PIPE,
            stdout=asyncio.subprocess.PIPE,
            stderr=asyncio.subprocess.STDOUT,
            start_new_session=True,  # Ctrl-C must reach us alone, so that we end the node in order.
        )
        beam = LocalBeam(name, process)
        self._beams.append(beam)
        await beam.ready()
        return beam
