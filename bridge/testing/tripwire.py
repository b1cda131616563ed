"""Breaks into a test when another thread finds a deadlock, whatever the test is blocked in.

The finder sends SIGUSR2 to the test's thread, and the handler raises `DeadlockFound` there. The signal is repeated,
because the test may swallow the exception. Where the signal cannot be used, the blocking methods of the nodes still
poll `interrupt_if_due`.
"""

from __future__ import annotations

import math
import signal
import sys
import threading
import time
from types import FrameType
from typing import Any, NoReturn, Self

import pytest

from bridge.model.events import Deadlock

# An event loop or a bare `except` in the test may swallow an interruption, so another follows after this time.
_REPEAT_SECONDS = 0.2
# While a deadlock stands, a teardown may be stuck behind it, or may be cleaning up something that matters. It gets
# this long before each interruption.
_TEARDOWN_SECONDS = 5.0
_PLUGIN_MODULE = "bridge.testing.plugin"


class DeadlockFound(pytest.fail.Exception):  # type: ignore[misc,name-defined]
    """Fails the test with the report. It is no `Exception`, so the code under test does not swallow it."""

    __module__ = "builtins"  # As for pytest's own outcomes, the summary then shows the bare name of the class.

    def __init__(self, deadlock: Deadlock, report: str) -> None:
        super().__init__(report, pytrace=False)
        self.deadlock = deadlock


class Tripwire:
    """Keeps the deadlocks of one test. Make it in the test's thread, and use it with `with` to have the signal."""

    def __init__(self) -> None:
        self._thread = threading.get_ident()
        self._changed = threading.Condition()
        self._unexpected: dict[str, tuple[Deadlock, str]] = {}  # Each deadlock with its report, by id.
        self.shown_ids: set[str] = set()  # The deadlocks that pytest will show as a failure.
        self._resolved: set[str] = set()
        self._armed = False
        self._in_teardown = False
        self._pause_began = -math.inf
        self._signaller: threading.Thread | None = None
        self._has_signal = False
        self._previous_handler: Any = None

    def __enter__(self) -> Self:
        in_main_thread = threading.current_thread() is threading.main_thread()
        self._has_signal = in_main_thread and hasattr(signal, "SIGUSR2") and hasattr(signal, "pthread_kill")
        if self._has_signal:
            self._previous_handler = signal.signal(signal.SIGUSR2, self._on_signal)
        return self

    def __exit__(self, *_: object) -> None:
        with self._changed:
            had_signal, self._has_signal = self._has_signal, False
            self._changed.notify_all()
        if self._signaller:
            self._signaller.join()  # A signal that came after the handler had gone would end the process.
        if had_signal:
            signal.signal(signal.SIGUSR2, self._previous_handler or signal.SIG_DFL)

    # Any thread may call the next two methods.

    def trip(self, deadlock: Deadlock) -> None:
        from bridge.report.text import plain_text  # rich is slow to import, and most runs never get here.

        report = plain_text(deadlock)
        with self._changed:
            if self._in_teardown and not self._unexpected:
                self._pause_began = time.monotonic()
            self._unexpected[deadlock.id] = (deadlock, report)
            self._changed.notify_all()
            if self._has_signal and not self._signaller:
                self._signaller = threading.Thread(target=self._keep_signalling, name="ddbridge-tripwire", daemon=True)
                self._signaller.start()

    def note_resolved(self, deadlock_id: str) -> None:
        """A deadlock that has ended still fails the test, but no teardown can be stuck behind it."""
        self._resolved.add(deadlock_id)

    # The other methods are for the test's thread.

    def arm(self, *, in_teardown: bool = False) -> None:
        """Allows interruptions. Between the phases of a test, one would be an internal error of pytest."""
        self._in_teardown = in_teardown
        self._pause_began = time.monotonic() if in_teardown else -math.inf
        self._armed = True

    def disarm(self) -> None:
        self._armed = False

    @property
    def has_failed(self) -> bool:
        """Whether a deadlock has already failed the test."""
        return bool(self.shown_ids)

    def note_failure(self, error: BaseException) -> None:
        """Takes the exception with which a phase of the test ended."""
        if isinstance(error, DeadlockFound):
            self.shown_ids.add(error.deadlock.id)

    def accept(self, deadlock: Deadlock) -> None:
        """The test expected this deadlock, so it fails nothing."""
        self._unexpected.pop(deadlock.id, None)
        self.shown_ids.discard(deadlock.id)

    def raise_if_tripped(self, timeout: float = 0.0) -> None:
        """Raises `DeadlockFound` if there is a deadlock, or if one comes within `timeout` seconds."""
        deadline = time.monotonic() + timeout
        while not self._unexpected and time.monotonic() < deadline:
            time.sleep(min(timeout, _REPEAT_SECONDS))
        for deadlock, report in list(self._unexpected.values()):
            self._raise(deadlock, report)

    def interrupt_if_due(self) -> None:
        """Raises `DeadlockFound` if there is a deadlock, unless the test was interrupted only a moment ago."""
        if not self._armed or threading.get_ident() != self._thread:
            return
        pause = _TEARDOWN_SECONDS if self._in_teardown else _REPEAT_SECONDS
        if time.monotonic() - self._pause_began < pause:
            return
        for deadlock, report in list(self._unexpected.values()):
            if not (self._in_teardown and deadlock.id in self._resolved):
                self._pause_began = time.monotonic()
                self._raise(deadlock, report)

    def _raise(self, deadlock: Deadlock, report: str) -> NoReturn:
        if self._in_teardown:  # pytest keeps the exception, and goes on to the next fixture in the same phase.
            self.shown_ids.add(deadlock.id)
        raise DeadlockFound(deadlock, report)

    def _on_signal(self, _signal: int, frame: FrameType | None) -> None:
        if _runs_test_code(frame):
            self.interrupt_if_due()

    def _keep_signalling(self) -> None:
        with self._changed:
            while self._has_signal:
                if self._armed and self._unexpected:
                    signal.pthread_kill(self._thread, signal.SIGUSR2)
                self._changed.wait(_REPEAT_SECONDS)


def _runs_test_code(frame: FrameType | None) -> bool:
    """Whether `frame` belongs to a test or a fixture. An exception in pytest's own work would skip teardowns."""
    while frame:
        module = str(frame.f_globals.get("__name__"))
        package = module.partition(".")[0]
        if package in ("_pytest", "pluggy") or module == _PLUGIN_MODULE:
            return False
        if package not in sys.stdlib_module_names and module != __name__:  # These work for whoever called them.
            return True
        frame = frame.f_back
    return False
