"""Breaks into a test from another thread when a deadlock is found, whatever the test is blocked in."""

from __future__ import annotations

import contextlib
import signal
import threading
from collections import deque
from collections.abc import Iterator

from bridge.model.events import Deadlock

_SIGNAL = signal.SIGUSR2
_AGAIN_SECONDS = 0.2


class DeadlockFound(BaseException):
    """Not an `Exception`, so that the code under test does not swallow it."""

    def __init__(self, deadlock: Deadlock) -> None:
        super().__init__(deadlock.path)
        self.deadlock = deadlock


class Tripwire:
    def __init__(self) -> None:
        self._found: deque[Deadlock] = deque()
        self._thread: int | None = None
        self._lock = threading.Lock()

    def trip(self, deadlock: Deadlock) -> None:
        self._found.append(deadlock)
        self._interrupt()

    @contextlib.contextmanager
    def armed(self) -> Iterator[None]:
        """Raises `DeadlockFound` inside the block, or at its end where signals cannot be used."""
        outermost = self._thread is None and threading.current_thread() is threading.main_thread()
        if outermost:
            previous = signal.signal(_SIGNAL, lambda *_: self._check())
            self._thread = threading.get_ident()
        try:
            self._check()
            yield
            self._check()
        except DeadlockFound as found:
            with contextlib.suppress(ValueError):
                self._found.remove(found.deadlock)
            raise
        finally:
            if outermost:
                with self._lock:
                    self._thread = None
                signal.signal(_SIGNAL, previous)

    def _check(self) -> None:
        if self._found:
            raise DeadlockFound(self._found[0])

    def _interrupt(self) -> None:
        with self._lock:
            if self._thread is None or not self._found:
                return
            signal.pthread_kill(self._thread, _SIGNAL)
        again = threading.Timer(_AGAIN_SECONDS, self._interrupt)  # An event loop in the test may swallow one.
        again.daemon = True
        again.start()
