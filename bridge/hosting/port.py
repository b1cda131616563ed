"""Lets a node run as the program of an Erlang port, under a supervisor.

A BEAM node sends no signal when it closes a port, or when it dies. The program only sees its input end.
"""

from __future__ import annotations

import asyncio
import contextlib
import os
import threading
import time
from collections.abc import AsyncIterator, Callable

from bridge.dist.mesh import LINGER_SECONDS
from bridge.hosting.node import SHUTDOWN_SECONDS, Node
from bridge.model.errors import InUse

# These times nest. A node takes at most the first to stop in order, and its successor waits for the second.
_EXIT_SECONDS = SHUTDOWN_SECONDS + LINGER_SECONDS + 1
_PREDECESSOR_SECONDS = _EXIT_SECONDS + 1
_RETRY_SECONDS = 0.1
_STDIN = 0


def stop_with_stdin() -> None:
    """Cancels the current task when standard input ends, and ends the process if that does not.

    A thread does the reading, since the loop may be blocked, and cannot watch every kind of file.
    """
    loop, task = asyncio.get_running_loop(), asyncio.current_task()

    def watch() -> None:
        with contextlib.suppress(OSError):
            while os.read(_STDIN, 4096):
                pass
        if task:
            with contextlib.suppress(RuntimeError):  # The loop has closed already.
                loop.call_soon_threadsafe(task.cancel)
        time.sleep(_EXIT_SECONDS)
        os._exit(0)

    threading.Thread(target=watch, name="ddbridge stdin", daemon=True).start()


@contextlib.asynccontextmanager
async def after_predecessor(new_node: Callable[[], Node]) -> AsyncIterator[Node]:
    """A running node. A supervisor restarts a port at once, so the old program may still hold our name or port."""
    deadline = time.monotonic() + _PREDECESSOR_SECONDS
    async with contextlib.AsyncExitStack() as stack:
        while True:
            try:
                node = await stack.enter_async_context(new_node())
                break
            except InUse:
                if time.monotonic() > deadline:
                    raise
            await asyncio.sleep(_RETRY_SECONDS)
        yield node
