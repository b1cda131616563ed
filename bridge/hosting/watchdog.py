"""Logs where a node's event loop is blocked.

A blocked loop cannot answer `ddbridge check`, or anyone else. Only another thread can still see the cause.
"""

from __future__ import annotations

import asyncio
import itertools
import logging
import sys
import threading
import time
import traceback

from bridge.hosting.tasks import is_plumbing

log = logging.getLogger("bridge.hosting")

# The stack must be in the log before a call times out (5 s), and before a handshake does (7 s).
_BLOCKED_SECONDS = 3.0
_LOOKS = 3  # We count looks and not seconds, so that a process that was suspended as a whole does not seem blocked.
_MAX_FRAMES = 30  # The innermost frames say where it blocks, and a deep recursion must not fill the log.


class Watchdog:
    """Create it on the event loop that it is to watch."""

    def __init__(self, node: str) -> None:
        self._node = node
        self._loop = asyncio.get_running_loop()
        self._loop_thread = threading.get_ident()
        self._closed = threading.Event()
        self._answered = threading.Event()
        threading.Thread(target=self._watch, name="ddbridge watchdog", daemon=True).start()

    def close(self) -> None:
        self._closed.set()

    def _watch(self) -> None:
        while not self._closed.is_set():
            self._answered.clear()
            try:
                self._loop.call_soon_threadsafe(self._answered.set)
            except RuntimeError:  # The program has closed its loop without closing the node.
                return
            self._await_answer()

    def _await_answer(self) -> None:
        began, looks = time.monotonic(), 0
        while not self._closed.wait(_BLOCKED_SECONDS / _LOOKS) and not self._answered.is_set():
            if self._loop.is_closed():
                return
            looks = looks + 1 if self._loop.is_running() else 0
            if looks == _LOOKS:
                self._log_stack()
        if looks >= _LOOKS and self._answered.is_set():
            log.warning("the event loop of %s runs again, after about %.0f s", self._node, time.monotonic() - began)

    def _log_stack(self) -> None:
        frames = list(traceback.walk_stack(sys._current_frames().get(self._loop_thread)))
        # The frames of the blocking code are the innermost ones that are neither asyncio's nor ours.
        inner = itertools.dropwhile(lambda entry: is_plumbing(entry[0]), frames)
        own = list(itertools.takewhile(lambda entry: not is_plumbing(entry[0]), inner)) or frames
        task = asyncio.current_task(self._loop)
        log.warning(
            "%s has blocked the event loop of %s for %g s, so the node answers no one; "
            "move blocking work to asyncio.to_thread. It is at:\n%s",
            task.get_name() if task else "a callback",
            self._node,
            _BLOCKED_SECONDS,
            "".join(traceback.StackSummary.extract(reversed(own[:_MAX_FRAMES])).format()).rstrip(),
        )
