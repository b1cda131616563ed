"""Runs the user's shell command for each deadlock, with the event on its standard input."""

from __future__ import annotations

import asyncio
import logging
import os
import signal
from collections import deque
from contextlib import suppress

from bridge.model.errors import ConfigError
from bridge.model.events import Deadlock, Event
from bridge.report.jsonl import to_line
from bridge.report.wording import count_of, printable

log = logging.getLogger("bridge.report")

# A storm of deadlocks must not become a storm of processes on a machine that is already in trouble.
MAX_RUNNING = 4
MAX_WAITING = 100

_SECRETS = ("DDBRIDGE_COOKIE", "RELEASE_COOKIE")
_STDERR = 2
# A command has this long to end after each signal.
_TERM_SECONDS = 1.0


class Hook:
    """Each run of the command may take `run_seconds`. At `close`, those that are left get `close_seconds` in all."""

    def __init__(self, command: str, *, run_seconds: float = 60.0, close_seconds: float = 10.0) -> None:
        if not command.strip():
            raise ConfigError("the command to run on a deadlock is empty")
        self._command = command
        self._run_seconds = run_seconds
        self._close_seconds = close_seconds
        self._waiting: deque[Deadlock] = deque()
        self._running: set[asyncio.Task[None]] = set()
        self._closed = False

    def add(self, event: Event) -> None:
        """Queues a run of the command if `event` is a deadlock, and returns at once. It needs a running loop."""
        if not isinstance(event, Deadlock) or self._closed:
            return
        if len(self._waiting) < MAX_WAITING:
            self._waiting.append(event)
            self._start_next()
        else:
            _complain(event, f"was not run: {MAX_WAITING} others are waiting for their turn")

    async def close(self) -> None:
        self._closed = True
        try:
            with suppress(TimeoutError):
                async with asyncio.timeout(self._close_seconds):
                    while self._running:
                        await asyncio.wait(self._running)
        finally:
            if self._waiting:
                skipped = count_of(len(self._waiting), "deadlock", "deadlocks")
                log.warning("the command was not run for %s: ddbridge is stopping", skipped)
                self._waiting.clear()
            for task in self._running:
                task.cancel()
            await asyncio.gather(*self._running, return_exceptions=True)

    def _start_next(self) -> None:
        if self._waiting and len(self._running) < MAX_RUNNING:
            task = asyncio.create_task(self._run(self._waiting.popleft()))
            self._running.add(task)
            task.add_done_callback(self._finished)

    def _finished(self, task: asyncio.Task[None]) -> None:
        self._running.discard(task)
        if not task.cancelled():
            self._start_next()

    async def _run(self, event: Deadlock) -> None:
        try:
            # With thousands of blocked processes, the line takes long enough to delay probes.
            line = await asyncio.to_thread(to_line, event)
            status = await self._execute(f"{line}\n".encode())
        except TimeoutError:
            _complain(event, f"was ended after {self._run_seconds:g} s")
        except asyncio.CancelledError:
            _complain(event, "was ended: ddbridge is stopping")
            raise
        except (OSError, ValueError) as error:
            _complain(event, f"could not be started: {error}")
        else:
            if status:
                _complain(event, f"exited with status {status}" if status > 0 else f"was killed by signal {-status}")

    async def _execute(self, line: bytes) -> int:
        process = await self._spawn()
        assert process.stdin
        try:
            # The transport holds what the pipe does not take, so a command need not read its input.
            if not process.stdin.is_closing():
                process.stdin.write(line)
                process.stdin.close()
            async with asyncio.timeout(self._run_seconds):
                return await process.wait()
        except BaseException:
            await _end_group(process)
            raise

    async def _spawn(self) -> asyncio.subprocess.Process:
        """The shell runs before asyncio returns it. If we are cancelled in between, asyncio would kill only the shell."""
        spawning = asyncio.ensure_future(
            asyncio.create_subprocess_shell(
                self._command,
                stdin=asyncio.subprocess.PIPE,
                # Our standard output may be a stream of events, which the command must not add to.
                stdout=_STDERR,
                env={key: value for key, value in os.environ.items() if key not in _SECRETS},
                start_new_session=True,
            )
        )
        try:
            return await asyncio.shield(spawning)
        except asyncio.CancelledError:
            with suppress(OSError, ValueError):
                await _end_group(await spawning)
            raise


async def _end_group(process: asyncio.subprocess.Process) -> None:
    try:
        await _signal_group(process, signal.SIGTERM)
    finally:
        # Even if the shell has gone, a child of it may have ignored the request.
        await _signal_group(process, signal.SIGKILL)


async def _signal_group(process: asyncio.subprocess.Process, number: signal.Signals) -> None:
    with suppress(ProcessLookupError, PermissionError):
        os.killpg(process.pid, number)
    with suppress(TimeoutError):
        async with asyncio.timeout(_TERM_SECONDS):
            await process.wait()


def _complain(event: Deadlock, what: str) -> None:
    """Logs a failure without the command itself, which may hold a token."""
    log.warning("the command for deadlock %s %s", printable(event.id), what)
