"""An event loop in a thread of its own, so that tests can be plain functions and nodes keep running."""

from __future__ import annotations

import asyncio
import threading
from collections.abc import Awaitable, Callable
from typing import TypeVar

Result = TypeVar("Result")

# Without a signal, this is how long a blocked test takes to learn of a deadlock.
_POLL_SECONDS = 0.2
# A handler that blocks the loop for ever must not hang the whole run. The thread is a daemon, so it can be left.
_CLOSE_SECONDS = 10.0


class Background:
    """`while_blocked` is called now and then in a thread that waits in `run`, and may raise to end the wait."""

    def __init__(self, while_blocked: Callable[[], None] = lambda: None) -> None:
        self._while_blocked = while_blocked
        started = threading.Event()

        async def serve() -> None:
            self.loop, self._stop = asyncio.get_running_loop(), asyncio.Event()
            started.set()
            await self._stop.wait()

        self._thread = threading.Thread(target=lambda: asyncio.run(serve()), name="ddbridge", daemon=True)
        self._thread.start()
        started.wait()

    def run(self, work: Awaitable[Result], timeout: float | None = None) -> Result:
        """Blocks until `work` is done. If the test is interrupted, the work goes on: it may be part of a cycle."""

        async def awaited() -> Result:
            return await asyncio.wait_for(work, timeout)

        future = asyncio.run_coroutine_threadsafe(awaited(), self.loop)
        finished = threading.Event()
        future.add_done_callback(lambda _: finished.set())
        while not finished.wait(_POLL_SECONDS):
            self._while_blocked()
        return future.result()

    def close(self) -> None:
        self.loop.call_soon_threadsafe(self._stop.set)
        self._thread.join(_CLOSE_SECONDS)
