"""Reduces a dump's terms to shapes. It hides what erlang_src/agent/ddbridge_shape.erl hides, by the same limits."""

from __future__ import annotations

from collections.abc import Iterator

from bridge.dump.cells import Heap
from bridge.dump.terms import MAX_TEXT_BYTES, NIL, Cons, MapNode, Value
from bridge.model.facts import HIDDEN, Pairs, Shape

MAX_DEPTH = 64  # No rule looks nearly this deep, and a damaged heap may have a circle of pointers.
_KEPT_TUPLE_SIZE = 32  # In a slot, a tuple of up to this size keeps it, so that a rule can always match it.
_MAX_MAP_DEPTH = 17  # Each level of a map's tree takes four bits of a 64-bit hash.
_PRINTABLE_CONTROLS = frozenset(b"\n\r\t\v\b\f\x1b")


def shape_of(heap: Heap, value: Value, parts: int, *, text: bool = False, is_slot: bool = False) -> tuple[Shape, int]:
    """The shape, with at most about `parts` parts, and how many of those are left. With `text`, short text is kept."""
    return _Reducer(heap, text, _KEPT_TUPLE_SIZE if is_slot else 0).reduce(value, parts, MAX_DEPTH)


class _Reducer:
    def __init__(self, heap: Heap, text: bool, kept_tuple_size: int) -> None:
        self._heap, self._text, self._kept_tuple_size = heap, text, kept_tuple_size

    def reduce(self, value: Value, parts: int, depth: int) -> tuple[Shape, int]:
        if parts <= 0:
            return HIDDEN, 0
        widest = max(parts - 1, self._kept_tuple_size)
        value = self._heap.load(value, widest, text=self._text)
        kind = type(value)
        if value is NIL:
            return [], parts - 1
        if kind is int:  # Timeouts and counters fit in 32 bits. A larger number is data.
            return value if abs(value) < 1 << 32 else HIDDEN, parts - 1
        if kind not in (tuple, Cons, MapNode):
            return value, parts - 1
        if not depth or (kind is tuple and len(value) > widest):
            return HIDDEN, parts - 1
        if kind is tuple:
            return self._tuple(value, parts - 1, depth - 1)
        if kind is MapNode:
            pairs, left = self._items(self._pairs(value, _MAX_MAP_DEPTH), parts - 1, depth - 1)
            return Pairs([pair if isinstance(pair, tuple) else HIDDEN for pair in pairs]), left
        if type(value.head) is int and not self._text:  # A list that starts with a number is a string or other data.
            return HIDDEN, parts - 1
        items, left = self._items(self._elements(value), parts - 1, depth - 1)
        return "".join(map(chr, items)) if _is_text(items) else items, left

    def _tuple(self, elements: tuple[Value, ...], parts: int, depth: int) -> tuple[Shape, int]:
        """A large element, such as a server's state, must leave room for those after it."""
        shapes = []
        for element in elements:
            share = max(min(parts, 16), parts // 2)
            shape, unused = self.reduce(element, share, depth)
            shapes.append(shape)
            parts -= share - unused
        return tuple(shapes), parts

    def _items(self, values: Iterator[Value], parts: int, depth: int) -> tuple[list[Shape], int]:
        shapes: list[Shape] = []
        for value in values:
            if parts <= 0:
                return [*shapes, HIDDEN], 0
            shape, parts = self.reduce(value, parts, depth)
            shapes.append(shape)
        return shapes, parts

    def _elements(self, cell: Value) -> Iterator[Value]:
        while type(cell) is Cons:
            yield cell.head
            tail, cell = cell.tail, self._heap.load(cell.tail, 0)
        if cell is not NIL:
            yield tail

    def _pairs(self, node: MapNode, depth: int) -> Iterator[Value]:
        if node.keys is not None:
            keys = self._heap.load(node.keys, len(node.children))
            is_whole = type(keys) is tuple and len(keys) == len(node.children)
            yield from zip(keys if is_whole else [HIDDEN] * len(node.children), node.children, strict=True)
            return
        for pointer in node.children:
            child = self._heap.load(pointer, 0)
            if type(child) is MapNode and child.children and depth:
                yield from self._pairs(child, depth - 1)
            else:
                yield (child.head, child.tail) if type(child) is Cons else HIDDEN


def _is_text(items: list[Shape]) -> bool:
    """As `io_lib:printable_unicode_list/1`."""
    return 0 < len(items) <= MAX_TEXT_BYTES and all(
        type(code) is int
        and (32 <= code < 127 or code in _PRINTABLE_CONTROLS or 0xA0 <= code < 0xD800 or 0xE000 <= code < 0x110000)
        for code in items
    )
