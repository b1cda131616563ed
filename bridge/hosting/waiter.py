"""`Waiter`: a process that runs as an asyncio task, and so can be held up by the calls that it makes."""

from __future__ import annotations

import asyncio

from bridge.dist.calls import Pending
from bridge.dist.process import ProcessTable, Queued
from bridge.term import Atom, Pid, Term


class Waiter(Queued):
    """What the code that makes and reports waits needs of a service. `Service` derives from it."""

    task: asyncio.Task[None]
    """The task that runs the callbacks."""

    def __init__(self, router: ProcessTable, name: str | None) -> None:
        super().__init__(router, name)
        self.pending: dict[Pending, asyncio.Task[Term] | None] = {}
        """Its waits, each with the task that awaits it. That is `task`, or one that a callback has started."""

    def is_at(self, node: Atom, target: Pid | Atom | None) -> bool:
        """Whether `target` on `node` is this process."""
        return node == self.router.name and target is not None and target in (self.pid, self.name)
