"""Gathers the work that one read from a socket causes, and does it before the event loop goes on.

A read may bring many calls. Their services run and their replies are written, with a single system call,
as soon as the read has been taken apart. Plain asyncio would go through the selector between these steps.
"""

from __future__ import annotations

import asyncio
import contextvars
from collections.abc import Callable, Generator

_ROUNDS = 4  # Two local services that call each other for ever must not starve the sockets.


class Batch:
    """Jobs to run when the current read ends, or else on the loop's next turn.

    `will_finish` is true while a call of `finish` is sure to come.
    """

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
                except BaseException:  # After Ctrl-C or sys.exit the loop runs again to clean up, and needs the rest.
                    self._jobs[:0] = jobs
                    self.loop.call_soon(self.finish)
                    raise
        if self._jobs:
            self.loop.call_soon(self.finish)
        else:
            self.will_finish = False


class Wakeup:
    """A reusable future for one task, which resumes that task within the batch that sets it.

    An `asyncio.Future` would take another trip through the selector, a third of a call's cost.
    """

    __slots__ = ("_asyncio_future_blocking", "_batch", "_cancelled", "_context", "_resume", "asleep")
    _context: contextvars.Context

    def __init__(self, batch: Batch) -> None:
        self._batch = batch
        self._asyncio_future_blocking = False
        self._cancelled = False
        self._resume: Callable[[Wakeup], object] | None = None
        self.asleep = False

    def set(self) -> None:
        if self.asleep:
            self.asleep = False
            self._batch.later(self._wake)

    def _wake(self) -> None:
        resume, self._resume = self._resume, None
        if resume:
            self._context.run(resume, self)

    # The methods below are those that `asyncio.Task` needs of a future.

    def __await__(self) -> Generator[Wakeup, None, None]:
        self._asyncio_future_blocking = self.asleep = True
        yield self

    def get_loop(self) -> asyncio.AbstractEventLoop:
        return self._batch.loop

    def add_done_callback(self, resume: Callable[[Wakeup], object], *, context: contextvars.Context) -> None:
        self._resume, self._context = resume, context

    def result(self) -> None:
        if self._cancelled:
            self._cancelled = False
            raise asyncio.CancelledError

    def cancel(self, msg: object = None) -> bool:
        self._cancelled = True
        self.set()
        return True
