"""One crash dump, and the facts of each process in it. What the dump does not hold is `Unread`, with the reason."""

from __future__ import annotations

import asyncio
import functools
from array import array
from collections.abc import Iterator

from bridge.dump import mailboxes, stacks
from bridge.dump.cells import Heap, Shared
from bridge.dump.files import PIECE_BYTES, Progress, Text
from bridge.dump.heading import read_heading
from bridge.dump.index import Index, Part, Stage, key_of
from bridge.dump.mailboxes import Mailbox
from bridge.dump.nodes import Nodes
from bridge.dump.summaries import EXITING, Summary
from bridge.model.facts import HIDDEN, Effort, Frame, Function, Glance, Posture, Ref, Shape, Unread
from bridge.model.waits import Target
from bridge.term import Atom, Pid

CUT = Unread("is not in the dump, which is cut short")
_DAMAGED = Unread("is damaged in the dump")
_SENSITIVE = Unread("is left out of the dump, as the process has set the flag `sensitive`")
_RUNNING = Unread("cannot be relied on, as the process was running when the dump was written")
_SIGNALS = Unread("is not all in the dump, which leaves out the replies and signals that had only just arrived")
# Searching takes about 3 s for 100,000 messages. The larger limit is used only where a verdict depends on it.
_FEW_MESSAGES, MAX_MESSAGES = 5000, 500_000
_CACHED_STACKS, _CACHED_HEAPS = 4096, 64  # Each member of a cycle is read several times over.
ROWS_AT_ONCE = 2000  # The event loop and the progress bar get a turn after this many processes.


class Dump:
    """Use `read_dump` to make one. Processes are known by their rows in the index."""

    def __init__(self, index: Index) -> None:
        self.index, self.text = index, index.text
        self.heading = read_heading(index.text)
        self.nodes = Nodes(index)
        self.node = self.nodes.own
        self.by_function: dict[Function | None, array[int]] = {}
        self.queues: dict[int, int] = {}  # The length of each mailbox that is not empty.
        self.registered: dict[Atom, int] = {}
        self._shared = Shared(index, self.nodes, self.heading.has_base64)
        self._postures: dict[Posture, Posture] = {}
        self.frames = functools.lru_cache(_CACHED_STACKS)(self._frames)
        self._heap = functools.lru_cache(_CACHED_HEAPS)(self._new_heap)
        self._mailbox = functools.lru_cache(_CACHED_HEAPS)(self._new_mailbox)

    def summaries(self) -> Iterator[tuple[int, Summary]]:
        """Every process with its row, read in large pieces."""
        piece, base = b"", 0
        for row in range(len(self.index.keys)):
            start, end = self.index.summary(row)
            if end > base + len(piece):
                piece, base = self.text.read(start, max(end, start + PIECE_BYTES)), start
            yield row, Summary(piece[start - base : end - base])

    def summary(self, row: int) -> Summary:
        return Summary(self.text.read(*self.index.summary(row)))

    def pid(self, row: int) -> Pid:
        serial, number = divmod(self.index.keys[row], 1 << 32)
        return Pid(self.node, number, serial, 0)

    def row_of(self, target: Target) -> int | None:
        if not isinstance(target, Pid):
            return self.registered.get(target[0]) if target[1] == self.node else None
        return self.index.rows.get(key_of(target.id, target.serial)) if target.node == self.node else None

    def glance(self, row: int) -> Glance | None:
        """None for a process that is exiting, as on a live node."""
        summary = self.summary(row)
        if summary.status == EXITING:
            return None
        relations, name = summary.relations(self.nodes), summary.name
        trace = stacks.trace(self.text, self.index.part(row, Part.STACK), summary.function)
        posture = Posture(self.node, trace, tuple(relations.monitors))
        watchers = {watcher.node for watcher in relations.monitored_by if watcher is not HIDDEN} - {self.node}
        addresses = ((name, self.node),) if name is not None else ()
        return Glance(
            self.pid(row), self._postures.setdefault(posture, posture), addresses, summary.queue, (*sorted(watchers),)
        )

    def _frames(self, row: int, wide: str, with_text: str) -> tuple[Frame, ...] | Unread:
        summary, span = self.summary(row), self.index.part(row, Part.STACK)
        if unread := self._why_unread(row, summary):
            return unread
        assert span
        heap = self._heap(row)
        losses = heap.losses
        found: list[Frame] = []
        for frame in stacks.frames(self.text, span, heap, summary.function, wide, with_text):
            # The rules would take a top frame without its reference for one of an unknown layout.
            if not found and heap.losses > losses and not self.index.is_whole(row):
                return CUT
            found.append(frame)
        return _DAMAGED if heap.losses > losses and self.index.stage == Stage.ATOMS else tuple(found)

    async def mailbox(self, row: int, about: Pid | Ref, effort: int) -> list[Shape] | Unread:
        """A message that was found is there, whatever else is lost. That there is none takes the whole mailbox."""
        summary = self.summary(row)
        if summary.is_on_a_scheduler:
            return _RUNNING
        unread = _SIGNALS if summary.has_pending_signals else None
        if not summary.queue and not self.index.part(row, Part.MESSAGES):
            return unread or []
        mailbox = self._mailbox(row)
        await mailbox.search(MAX_MESSAGES if effort == Effort.THOROUGH else _FEW_MESSAGES)
        if not mailbox.is_whole:
            unread = Unread(f"has more than the {MAX_MESSAGES:,} messages that are searched", effort < Effort.THOROUGH)
        elif mailbox.has_losses:
            unread = _DAMAGED if self.index.stage == Stage.ATOMS else CUT
        return mailbox.about(about) or self._why_unread(row, summary) or unread or []

    def dictionary(self, row: int, key: str) -> Shape | Unread:
        found = mailboxes.entry(self.text, self.index.part(row, Part.DICTIONARY), self._new_heap(row), key)
        return self._why_unread(row, self.summary(row)) if found is None else found

    def _why_unread(self, row: int, summary: Summary) -> Unread | None:
        if summary.is_on_a_scheduler:
            return _RUNNING
        if not self.index.is_whole(row, Part.STACK):
            return CUT
        return None if self.index.part(row, Part.STACK) else _SENSITIVE

    def _new_heap(self, row: int) -> Heap:
        return Heap(self._shared, self.index.part(row, Part.HEAP))

    def _new_mailbox(self, row: int) -> Mailbox:
        return Mailbox(self.text, self.index.part(row, Part.MESSAGES), self._new_heap(row))


async def read_dump(text: Text, progress: Progress) -> Dump:
    """Indexes the dump, and notes the function, name and queue of each process. No term is decoded yet."""
    index = Index(text)
    await index.build(progress)
    dump = Dump(index)
    for row, summary in dump.summaries():
        if (function := summary.function) not in dump.by_function:
            dump.by_function[function] = array("L")
        dump.by_function[function].append(row)
        if queue := summary.queue:
            dump.queues[row] = queue
        if (name := summary.name) is not None:
            dump.registered[name] = row
        if not row % ROWS_AT_ONCE:
            progress(f"Listing the processes of {text.name}", row, len(index.keys))
            await asyncio.sleep(0)
    return dump
