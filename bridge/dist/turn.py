"""Gathers the work that one read or one turn of the event loop causes, to do it in one go."""

from __future__ import annotations

import asyncio
import contextvars
from collections.abc import Callable, Generator

_ROUNDS = 4  # Two local services that call each other for ever must not starve the sockets.


class Turn:
    """Callbacks to run when the current read ends, or else on the loop's next turn."""

    def __init__(self) -> None:
        self.loop = asyncio.get_running_loop()
        self.will_finish = False
        self._jobs: list[Callable[[], None]] = []

    def later(self, job: Callable[[], None]) -> None:
        self._jobs.append(job)
        if not self.will_finish:
            self.will_finish = True
            self.loop.call_soon(self.finish)

    def finish(self) -> None:
        """Runs the jobs. No task may be running, since a job may step one."""
        self.will_finish = True
        rounds = _ROUNDS
        while self._jobs and rounds:
            jobs, self._jobs = iter(self._jobs), []
            rounds -= 1
            for job in jobs:
                try:
                    job()
                except Exception as error:
                    self.loop.call_exception_handler({"message": "a node's job failed", "exception": error})
                except BaseException:  # Ctrl-C or sys.exit. The loop runs again to clean up, and needs the rest.
                    self._jobs[:0] = jobs
                    self.loop.call_soon(self.finish)
                    raise
        if self._jobs:
            self.loop.call_soon(self.finish)
        else:
            self.will_finish = False


class Doorbell:
    """A reusable future for one task, which resumes that task within the turn that rings it.

    An `asyncio.Future` would take another trip through the selector, a third of a call's cost.
    """

    __slots__ = ("_asyncio_future_blocking", "_cancelled", "_context", "_resume", "_turn", "asleep")
    _context: contextvars.Context

    def __init__(self, turn: Turn) -> None:
        self._turn = turn
        self._asyncio_future_blocking = False
        self._cancelled = False
        self._resume: Callable[[Doorbell], object] | None = None
        self.asleep = False

    def ring(self) -> None:
        if self.asleep:
            self.asleep = False
            self._turn.later(self._wake)

    def _wake(self) -> None:
        resume, self._resume = self._resume, None
        if resume:
            self._context.run(resume, self)

    # What asyncio.Task asks of a future.

    def __await__(self) -> Generator[Doorbell, None, None]:
        self._asyncio_future_blocking = self.asleep = True
        yield self

    def get_loop(self) -> asyncio.AbstractEventLoop:
        return self._turn.loop

    def add_done_callback(self, resume: Callable[[Doorbell], object], *, context: contextvars.Context) -> None:
        self._resume, self._context = resume, context

    def result(self) -> None:
        if self._cancelled:
            self._cancelled = False
            raise asyncio.CancelledError

    def cancel(self, msg: object = None) -> bool:
        self._cancelled = True
        self.ring()
        return True
