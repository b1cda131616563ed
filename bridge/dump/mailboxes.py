"""Reads the messages and the dictionary of a process, which a dump lists one term to a line."""

from __future__ import annotations

import asyncio
from collections.abc import Iterator

from bridge.dump import external
from bridge.dump.cells import Heap, Malformed
from bridge.dump.files import PIECE_BYTES, Text
from bridge.dump.index import Span
from bridge.dump.shapes import shape_of
from bridge.dump.terms import NIL, Cons, Value
from bridge.model.facts import HIDDEN, Ref, Shape, Unread
from bridge.term import Pid

# The sender and the reference of a request lie no deeper than this, as in `{Tag, {Pid, [[alias | Ref] | _]}, _}`.
_SEARCH_DEPTH, _SEARCH_WIDTH = 4, 8
_MESSAGE_PARTS = 64  # This many hold the envelope of a request and the outline of what it asks.
_MAX_KEPT = 32  # The latest messages about a subject matter most.
_ENTRY_PARTS = 256  # Names and labels are small.
_MAX_ENTRIES = 100_000  # A dictionary that is used as a table takes a second to search this far.
_MESSAGES_AT_ONCE = 2000  # The event loop gets a turn after this many.
_MAX_LINE_START = 256 * 1030 + external.MAX_MESSAGE_BYTES  # A message from another node may bring 255 atoms.
_END = object()


class Mailbox:
    """Knows which messages mention which pids and references. `is_whole` says whether every message was searched."""

    def __init__(self, text: Text, span: Span | None, heap: Heap) -> None:
        self.is_whole = False
        self.searched = 0
        self._heap = heap
        self._left = _terms(text, span, heap)
        self._mentions: dict[Pid | Ref, list[Value]] = {}
        self._searching = asyncio.Lock()

    async def search(self, most: int) -> None:
        """Goes on through the messages, oldest first, until `most` of them have been searched in all."""
        async with self._searching:
            while not self.is_whole and self.searched < most:
                if (message := next(self._left, _END)) is _END:
                    self.is_whole = True
                    return
                for subject in set(self._mentioned(message, _SEARCH_DEPTH)):
                    kept = self._mentions.setdefault(subject, [])
                    kept.append(message)
                    del kept[:-_MAX_KEPT]
                self.searched += 1
                if not self.searched % _MESSAGES_AT_ONCE:
                    await asyncio.sleep(0)

    @property
    def has_losses(self) -> bool:
        return self._heap.losses > 0

    def about(self, subject: Pid | Ref) -> list[Shape]:
        return [shape_of(self._heap, message, _MESSAGE_PARTS)[0] for message in self._mentions.get(subject, ())]

    def _mentioned(self, value: Value, depth: int) -> Iterator[Pid | Ref]:
        """Of a list only the first cell is searched, and only if it is the last too, as in the tag `[alias | Ref]`."""
        value = self._heap.load(value, _SEARCH_WIDTH)
        if type(value) is Cons:
            tail = self._heap.load(value.tail, _SEARCH_WIDTH)
            value = () if tail is NIL or type(tail) is Cons else (value.head, tail)
        if isinstance(value, Pid | Ref):
            yield value
        elif type(value) is tuple and depth:
            for element in value:
                yield from self._mentioned(element, depth - 1)


def entry(text: Text, span: Span | None, heap: Heap, key: str) -> Shape | Unread:
    """One entry of a dictionary, with its text kept. None if it has no such entry."""
    for count, pointer in enumerate(_terms(text, span, heap)):
        pair = heap.load(pointer, 2)
        if type(pair) is tuple and len(pair) == 2 and pair[0] == key:
            return shape_of(heap, pair[1], _ENTRY_PARTS, text=True)[0]
        if count >= _MAX_ENTRIES:
            return Unread(f"is not among the first {_MAX_ENTRIES:,} entries, and no more are searched")
    return Unread("is cut short or damaged in the dump") if heap.losses else None


def _terms(text: Text, span: Span | None, heap: Heap) -> Iterator[Value]:
    """The term with which each line starts."""
    start, end = span or (0, 0)
    while start < end:
        data, at = text.read(start, min(end, start + PIECE_BYTES + _MAX_LINE_START)), 0
        while 0 <= (line := data.find(b"\n", at, PIECE_BYTES)) < len(data) - 1:
            try:
                value, at = heap.message(data, line + 1)
            except Malformed:
                heap.losses += 1
                value, at = HIDDEN, line + 1
            yield value
        start += max(at, PIECE_BYTES)
