"""Runs the user's command so that its terminal, its signals and its status stay its own.

The command is our child, in our process group and with all our open files. So the terminal reaches it directly, job
control stops both of us, and it goes on if we are killed.
"""

from __future__ import annotations

import contextlib
import os
import resource
import signal
import subprocess
import sys
import termios
import threading
from collections.abc import Sequence
from concurrent.futures import Future
from pathlib import Path
from typing import Any, NoReturn

from bridge.executing import descendants

_FORWARDED = {signal.SIGHUP, signal.SIGINT, signal.SIGQUIT, signal.SIGTERM, signal.SIGUSR1, signal.SIGUSR2}
_FROM_KEYS = {signal.SIGINT, signal.SIGQUIT}
_AWAITED = {*_FORWARDED, signal.SIGCHLD}


class Command:
    """Raises `OSError` if the command cannot be started. Make it before any thread, so that all inherit its mask.

    `status` gets the exit status, or the negative number of the signal that ended the command.
    """

    def __init__(self, arguments: Sequence[str], environment: dict[str, str]) -> None:
        self.status: Future[int] = Future()
        self._terminal_modes = _terminal_modes()
        signal.signal(signal.SIGCHLD, lambda *_: None)  # If it were ignored, the status would be thrown away.
        self._mask = signal.pthread_sigmask(signal.SIG_BLOCK, _AWAITED)
        try:
            self._process = subprocess.Popen(arguments, env=environment, close_fds=False, preexec_fn=self._restore_mask)
        except BaseException:
            self._restore_mask()
            raise
        threading.Thread(target=self._attend, name="ddbridge-command", daemon=True).start()

    def end(self, beams: Sequence[int]) -> None:
        """Ends the command and all that it has started. `beams` are OS pids, some of which may have left its tree."""
        descendants.end([*([] if self.status.done() else [self._process.pid]), *beams])
        self.status.result()
        if self._terminal_modes and _is_in_foreground():  # A shell that is killed leaves the terminal raw.
            with contextlib.suppress(termios.error):
                termios.tcsetattr(0, termios.TCSANOW, self._terminal_modes)

    def release_signals(self) -> None:
        """From now on, signals are ours. Those that came as the command ended were meant for it, and are dropped."""
        while late := signal.sigpending() & _AWAITED:
            signal.sigwait(late)
        self._restore_mask()

    def _restore_mask(self) -> None:
        signal.pthread_sigmask(signal.SIG_SETMASK, self._mask)

    def _attend(self) -> None:
        """One thread both forwards and reaps, so that no signal goes to a pid that is free again."""
        while True:
            number, has_reached_it = _next_signal()
            if number == signal.SIGCHLD:
                if (status := self._process.poll()) is not None:
                    self.status.set_result(status)
                    return
            elif not has_reached_it:
                with contextlib.suppress(PermissionError):  # It may run as another user, as `sudo` does.
                    os.kill(self._process.pid, number)


def users_environment() -> dict[str, str]:
    """In the C locale Python sets LC_CTYPE for itself, which would change how a BEAM reads file names."""
    environment = dict(os.environ)
    with contextlib.suppress(OSError):
        entries = os.fsdecode(Path("/proc/self/environ").read_bytes()).split("\0")
        environment.pop("LC_CTYPE", None)
        for name, _, value in (entry.partition("=") for entry in entries):
            if name == "LC_CTYPE":
                environment[name] = value
    return environment


def exit_as(status: int) -> NoReturn:
    """Exits with `status`. If that is negative, dies of the signal, as a shell's loop needs to see after Ctrl-C."""
    if status < 0:
        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
        with contextlib.suppress(OSError):  # SIGKILL has no handler to reset.
            signal.signal(-status, signal.SIG_DFL)
        signal.raise_signal(-status)
    sys.exit(status if status >= 0 else 128 - status)  # A container's first process survives its own signal.


def _next_signal() -> tuple[int, bool]:
    """The signal, and whether it came from the terminal's keys, which signal the command too."""
    if sys.platform != "linux":  # The sender is unknown here.
        number = signal.sigwait(_AWAITED)
        return number, number in _FROM_KEYS and _is_in_foreground()
    info = signal.sigwaitinfo(_AWAITED)
    return info.si_signo, info.si_signo in _FROM_KEYS and info.si_code > 0  # Only the kernel's codes are positive.


def _terminal_modes() -> list[Any] | None:
    try:
        return termios.tcgetattr(0)
    except termios.error:
        return None


def _is_in_foreground() -> bool:
    try:
        return os.tcgetpgrp(0) == os.getpgrp()
    except OSError:
        return False
