"""Finds the processes of a dump that may be waiting, as erlang_src/agent/ddbridge_glance.erl does on a live node.

Processes are sorted by their current function first, so that the idle servers of a large node are never read.
"""

from __future__ import annotations

import asyncio
from collections.abc import Iterable

from bridge.dump.context import Context
from bridge.dump.files import Progress
from bridge.dump.processes import ROWS_AT_ONCE, Dump
from bridge.dump.summaries import Summary
from bridge.model.facts import Function, Glance
from bridge.model.waits import Target, node_of
from bridge.rules import catalogue
from bridge.term import Term

_MAX_RING_MONITORS = 32  # An idle process is on a ring only through one of its first monitors.


class Sweep:
    """Gives the glance of each waiter once."""

    def __init__(self, dump: Dump, context: Context, progress: Progress) -> None:
        self._dump, self._progress = dump, progress
        self._patterns = catalogue.patterns()
        self._run_programs = {dump.row_of(pid) for pid in context.program_owners}
        self._found: set[int] = set()
        self._followed: set[int] = set()

    async def everything(self) -> list[Glance]:
        rows: list[int] = []
        for function, theirs in self._dump.by_function.items():
            if (pattern := self._pattern(function)) is None:
                rows += (row for row in theirs if row in self._dump.queues or row in self._run_programs)
            elif pattern != "idle":
                rows += theirs
        return await self._look(sorted(rows), is_followed=False)

    async def follow(self, targets: Iterable[Target]) -> list[Glance]:
        """A program's own `receive` can be in any function. It is taken for a wait if a waiter leads to it."""
        rows = {row for target in targets if (row := self._dump.row_of(target)) is not None}
        rows -= self._found | self._followed
        self._followed |= rows
        return await self._look(sorted(rows), is_followed=True)

    async def _look(self, rows: list[int], *, is_followed: bool) -> list[Glance]:
        glances = []
        for count, row in enumerate(rows, 1):
            summary = self._dump.summary(row)
            # A node may have as many idle state machines as idle servers, so most are passed over without a glance.
            is_alone = self._pattern(summary.function) == "ring" and not summary.monitors_both_ways
            if (
                not is_alone
                and (glance := self._dump.glance(row))
                and self._may_wait(row, summary, glance, is_followed)
            ):
                self._found.add(row)
                glances.append(glance)
            if not count % ROWS_AT_ONCE:
                self._progress(f"Reading the waiting processes of {self._dump.text.name}", count, len(rows))
                await asyncio.sleep(0)
        return glances

    def _may_wait(self, row: int, summary: Summary, glance: Glance, is_followed: bool) -> bool:
        pattern, posture = self._pattern(summary.function), glance.posture
        if summary.is_on_a_scheduler:  # A process that is blocked runs only to look at what has arrived.
            return pattern == "waits" and bool(posture.monitors) and (glance.queue > 0 or summary.has_pending_signals)
        if isinstance(pattern, tuple):
            callers = (pattern[1].get(place.function[:2]) for place in posture.stack)
            pattern = next(filter(None, callers), None)
        if pattern == "ring":
            return any(self._idles_alike(each, posture.function) for each in posture.monitors[:_MAX_RING_MONITORS])
        if pattern is not None:
            return bool(pattern != "idle")
        # Where a live node would see it move, a dump shows it as ready to run.
        if summary.status == "runnable" or not summary.function:
            return False
        if glance.queue:
            return bool(posture.monitors) or summary.status == "waiting"
        return bool(posture.monitors and is_followed) or row in self._run_programs

    def _idles_alike(self, target: Target, function: Function) -> bool:
        if node_of(target) != self._dump.node:
            return True
        row = self._dump.row_of(target)
        return row is not None and self._dump.summary(row).function == function

    def _pattern(self, function: Function | None) -> Term:
        return function and (self._patterns.get(function[:2]) or self._patterns.get(("*", function.name)))
