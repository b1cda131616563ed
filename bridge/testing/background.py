"""An event loop in a thread of its own, so that tests can be plain functions and nodes keep running."""

from __future__ import annotations

import asyncio
import threading
from collections.abc import Awaitable
from typing import TypeVar

Result = TypeVar("Result")


class Background:
    def __init__(self) -> None:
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

        return asyncio.run_coroutine_threadsafe(awaited(), self.loop).result()

    def close(self) -> None:
        self.loop.call_soon_threadsafe(self._stop.set)
        self._thread.join(10)
