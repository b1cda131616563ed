"""One run of `exec`, from the command's start to our status."""

from __future__ import annotations

import asyncio
import contextlib
import logging
from collections.abc import Sequence

from bridge.beam.toolchain import OLDEST_OTP
from bridge.executing.beams import Beams
from bridge.executing.command import Command, users_environment
from bridge.executing.folder import PrivateFolder
from bridge.executing.reporter import Reporter
from bridge.model.events import Deadlock, Event, Uninspected
from bridge.report.wording import count_of

log = logging.getLogger("bridge.executing")

_DEADLOCK = 1
_CANNOT_RUN, _NOT_FOUND = 126, 127  # These are a shell's statuses.


def execute(arguments: Sequence[str], reporter: Reporter, *, fail_fast: bool) -> int:
    """Returns our status, or the negative number of the signal that ended the command."""
    with contextlib.closing(PrivateFolder()) as folder:
        environment = users_environment()
        environment["ERL_AFLAGS"] = folder.erl_flags(environment.get("ERL_AFLAGS", ""))
        try:
            command = Command(arguments, environment)
        except OSError as error:
            reporter.say(f"cannot run {arguments[0]}: {error.strerror}")
            return _NOT_FOUND if isinstance(error, FileNotFoundError) else _CANNOT_RUN
        status = _Execution(command, folder, reporter, fail_fast).run()
    command.release_signals()
    return status


class _Execution:
    def __init__(self, command: Command, folder: PrivateFolder, reporter: Reporter, fail_fast: bool) -> None:
        self._command, self._folder, self._reporter, self._fail_fast = command, folder, reporter, fail_fast
        self._beams = Beams(folder.listener, self._publish)
        self._deadlocks = 0
        self._is_over = asyncio.Event()
        self._beams_to_end: list[int] = []

    def run(self) -> int:
        try:
            asyncio.run(self._watch())
        except Exception:
            log.exception("this is a bug in ddbridge; the command goes on unwatched")
        if self._has_failed_fast:
            self._reporter.say("ending the command at its first deadlock")
            self._reporter.flush()
            self._command.end(self._beams_to_end)
            return _DEADLOCK
        status = self._command.status.result()
        self._sum_up()
        return status or (_DEADLOCK if self._deadlocks else 0)

    @property
    def _has_failed_fast(self) -> bool:
        return self._fail_fast and self._deadlocks > 0

    async def _watch(self) -> None:
        loop = asyncio.get_running_loop()

        def on_exit(_: object) -> None:
            with contextlib.suppress(RuntimeError):  # After --fail-fast the loop has closed.
                loop.call_soon_threadsafe(self._is_over.set)

        self._beams.start()
        try:
            self._command.status.add_done_callback(on_exit)
            await self._is_over.wait()
            if not self._has_failed_fast:
                await self._beams.look()
            self._beams_to_end = self._beams.os_pids
        finally:
            await self._beams.close()

    def _publish(self, event: Event) -> None:
        self._reporter.add(event)
        if isinstance(event, Deadlock):
            self._deadlocks += 1
            if self._fail_fast:
                self._is_over.set()

    def _sum_up(self) -> None:
        unwatched: dict[str, list[str]] = {}
        for os_pid, release in self._folder.unwatched().items():
            unwatched.setdefault(release, []).append(os_pid)
        for release, os_pids in unwatched.items():
            node = f"OS process {os_pids[0]}" + (f" and {len(os_pids) - 1} more" if os_pids[1:] else "")
            self._reporter.add(Uninspected(node=node, reason=_why_unwatched(release)))
        if self._deadlocks:  # The report may be far up in the command's output.
            self._reporter.say(f"the command had {count_of(self._deadlocks, 'deadlock', 'deadlocks')}")
        elif not self._beams.watched:
            why = ": the command started none that finished its boot with our ERL_AFLAGS"
            self._reporter.say("no BEAM was watched" + ("" if unwatched or self._beams.connected else why))


def _why_unwatched(release: str) -> str:
    if not release.isdecimal() or int(release) < OLDEST_OTP:
        return f"it runs OTP {release}; ddbridge needs OTP {OLDEST_OTP} or later"
    return (
        f"it runs OTP {release}, and could not load ddbridge's connector or reach its socket; if it has no compiler, "
        f"install ddbridge from source on a host with OTP {release}"
    )
