"""Reads the terms in a dump's heaps, one cell at a time, so that a large state costs only what is looked at.

A heap has a line for each cell, as `7F22818CEFF8:t2:A1:k,H7F22818CF090`: a tuple of the atom `k` and a pointer to
another cell. Whatever no shape would show, such as a float or a fun, is read as `HIDDEN` at once.
"""

from __future__ import annotations

import base64
import functools
import re

from bridge.dump import external, printed
from bridge.dump.files import Text
from bridge.dump.index import Index, Span
from bridge.dump.nodes import Nodes
from bridge.dump.terms import MAX_TEXT_BYTES, NIL, Cons, MapNode, Pointer, Value
from bridge.model.facts import HIDDEN

_BLOCK_BYTES = 1 << 14  # A cell is looked for by searching blocks of this size.
_CACHED_BLOCKS = 256
_MAX_ADDRESS_BYTES = 20
_PAGE = re.compile(rb"\n([0-9A-F]{1,13})[0-9A-F]{3}:")
_BINARY_TITLE = re.compile(rb"\n=binary:([0-9A-F]{1,16})\n[0-9A-F]{1,16}:")
_ELEMENT = re.compile(
    rb"H([0-9A-F]{1,16})|A([0-9A-F]{1,3}):|I(-?\d{1,20})|(N)|P%b|p<[\d.]{1,40}>" % printed.PID,
)
_COUNT = re.compile(rb"([0-9A-F]{1,16}):")
_BIG = re.compile(rb"B(-?)(16#)?([0-9A-Fa-f]{1,10})\n")  # On a 32-bit VM, a timeout of two days is a bignum.
_PART_OF_BINARY = re.compile(rb"Y[cs]([0-9A-F]{1,16}):([0-9A-F]{1,16}):([0-9A-F]{1,16})\n")
_ENCODED = re.compile(rb"[\w+/=]*")
_MAX_EXTERNAL_BYTES = 2048  # A reference takes at most 1,050 bytes, and so 1,400 in base64.
_FIRST_READ_BYTES = 512  # Most cells are shorter. A longer one is read again, eight times as far.
_MAX_ELEMENT_BYTES = 1030  # This holds the longest atom and its length.
_MAX_MAP_NODE = 32  # The VM turns a larger map into a tree, whose nodes have 16 children at most.


class Malformed(ValueError):
    """The text is no term, or ends before the term does."""


class Region:
    """Finds the cells of one section by their addresses, which are in no order."""

    def __init__(self, text: Text, span: Span) -> None:
        self.span = span
        self._text = text
        self._block = functools.lru_cache(_CACHED_BLOCKS)(self._read_block)
        self._latest = span.start  # The cells of one term are mostly written one after the other.

    def find(self, address: bytes) -> int | None:
        """Where the text of the cell starts."""
        line = b"\n%b:" % address
        if (at := self._block(self._latest).find(line)) < 0:
            if self.span.end - self.span.start <= _BLOCK_BYTES:
                return None
            for start in self._blocks_by_page.get(address[:-3], ()):
                if (at := self._block(start).find(line)) >= 0:
                    self._latest = start
                    break
            else:
                return None
        return self._latest + at + len(line)

    def _read_block(self, start: int) -> bytes:
        return self._text.read(start, min(self.span.end, start + _BLOCK_BYTES + _MAX_ADDRESS_BYTES))

    @functools.cached_property
    def _blocks_by_page(self) -> dict[bytes, list[int]]:
        """A table of all cells would be several times the size of the heap. This one has a row for 4 kB of it."""
        found: dict[bytes, list[int]] = {}
        for start in range(*self.span, _BLOCK_BYTES):
            for page in set(_PAGE.findall(self._read_block(start))):
                found.setdefault(page, []).append(start)
        return found


class Shared:
    """What the heaps of one dump have in common: the literals, the large binaries and the names of nodes."""

    def __init__(self, index: Index, nodes: Nodes, has_base64: bool) -> None:
        self.text, self.nodes = index.text, nodes
        self.literals = Region(index.text, index.regions.get(b"literals", Span(0, 0)))
        self._has_base64 = has_base64
        self._binaries = index.regions.get(b"binary", Span(0, 0))

    def decoded(self, encoded: bytes) -> bytes:
        """The bytes with which this text starts."""
        found = _ENCODED.match(encoded)
        digits = found[0] if found else b""
        try:
            if self._has_base64:
                return base64.b64decode(digits[: len(digits) // 4 * 4])
            return bytes.fromhex(digits[: len(digits) // 2 * 2].decode())
        except ValueError:
            raise Malformed from None

    def bytes_at(self, start: int, offset: int, size: int) -> Value:
        """A short part of the binary whose encoded text begins at `start`."""
        group, digits = (3, 4) if self._has_base64 else (1, 2)
        skipped = offset % group
        start = min(self.text.size, start + offset // group * digits)
        data = self.decoded(self.text.read(start, start + ((skipped + size) // group + 1) * digits))
        return data[skipped : skipped + size] if len(data) >= skipped + size else HIDDEN

    @functools.cached_property
    def binaries(self) -> dict[bytes, int]:
        """Where the text of each large binary begins, by its address."""
        found = {}
        step = _BLOCK_BYTES * _CACHED_BLOCKS
        for start in range(*self._binaries, step):
            for title in _BINARY_TITLE.finditer(self.text.read(start, start + step + 4 * _MAX_ADDRESS_BYTES)):
                found[title[1]] = start + title.end()
        return found


class Heap:
    """The terms of one process. `losses` counts the cells that were looked for and were absent or damaged."""

    def __init__(self, shared: Shared, span: Span | None) -> None:
        self.losses = 0
        self._shared = shared
        self._own = Region(shared.text, span or Span(0, 0))

    def element(self, data: bytes, at: int) -> tuple[Value, int]:
        """The immediate term or pointer at `at`, and the position after it. Raises `Malformed`."""
        if not (found := _ELEMENT.match(data, at)):
            raise Malformed
        end = found.end()
        match found.lastindex:
            case 1:
                return Pointer(found[1]), end
            case 2:
                if (after := end + int(found[2], 16)) >= len(data):
                    raise Malformed
                return printed.atom_shape(data[end:after]), after
            case 3:
                return int(found[3]), end
            case 4:
                return NIL, end
            case None:
                return HIDDEN, end
        return self._shared.nodes.pid(found[5], found[6], found[7]), end

    def message(self, data: bytes, at: int) -> tuple[Value, int]:
        """As `element`. A message from another node may still be in the form in which it came, with its cached atoms."""
        if not data.startswith(b"D", at):
            return self.element(data, at)
        count, at = _count(data, at + 1)
        atoms = []
        for _ in range(count):
            atom, at = self.element(data, at)
            atoms.append(atom)
        _, at = _count(data, at + 1)
        encoded = self._shared.decoded(data[at : at + external.MAX_MESSAGE_BYTES])
        return external.read(encoded, atoms), at

    def load(self, value: Value, widest: int, *, text: bool = False) -> Value:
        """The cell that `value` points to, or else `value` itself.

        A tuple of more than `widest` elements is hidden, and so is a binary unless its `text` is wanted.
        """
        if type(value) is not Pointer:
            return value
        if place := self._find(value):
            size = _FIRST_READ_BYTES
            while True:
                data = self._shared.text.read(place.start, min(place.end, place.start + size))
                try:
                    return self._cell(data, place, widest, text)
                except Malformed:
                    if len(data) < size or size > (widest + 64) * _MAX_ELEMENT_BYTES:
                        break
                    size *= 8
        self.losses += 1
        return HIDDEN

    def _find(self, address: bytes) -> Span | None:
        for region in (self._own, self._shared.literals):
            if (start := region.find(address)) is not None:
                return Span(start, region.span.end)
        return None

    def _cell(self, data: bytes, place: Span, widest: int, text: bool) -> Value:
        match data[:1]:
            case b"l":
                return Cons(*self._elements(data, 1, 2))
            case b"t":
                count, at = _count(data, 1)
                return tuple(self._elements(data, at, count)) if count <= widest else HIDDEN
            case b"M":
                return self._map(data)
            case b"P":
                return self.element(data, 0)[0]
            case b"E":
                size, at = _count(data, 1)
                if size > _MAX_EXTERNAL_BYTES:
                    return HIDDEN
                if (end := data.find(b"\n")) < 0:
                    raise Malformed
                return external.read(self._shared.decoded(data[at:end]), [])
            case b"B" if big := _BIG.match(data):
                is_number = big[2] or big[3].isdigit()
                return int(big[1] + big[3], 16 if big[2] else 10) if is_number else HIDDEN
            case b"Y" if text:
                return self._binary(data, place)
            case b"":
                raise Malformed
        return HIDDEN

    def _elements(self, data: bytes, at: int, count: int) -> list[Value]:
        """Each is followed by a separator, which shows that the cut has not taken its end."""
        found = []
        for _ in range(count):
            value, at = self.element(data, at)
            if at >= len(data) or data[at] not in b",|:\n":
                raise Malformed
            found.append(value)
            at += 1
        return found

    def _map(self, data: bytes) -> Value:
        count, at = _count(data, 2)
        if data.startswith(b"Mh"):  # The size of the whole map comes before that of its top node.
            count, at = _count(data, at)
        if count > _MAX_MAP_NODE:
            return HIDDEN
        if not data.startswith(b"Mf"):
            return MapNode(None, self._elements(data, at, count))
        keys, *values = self._elements(data, at, count + 1)
        return MapNode(keys, values)

    def _binary(self, data: bytes, place: Span) -> Value:
        if data.startswith(b"Yh"):
            size, at = _count(data, 2)
            return self._shared.bytes_at(place.start + at, 0, size) if size <= MAX_TEXT_BYTES else HIDDEN
        if not (part := _PART_OF_BINARY.match(data)) or (size := int(part[3], 16)) > MAX_TEXT_BYTES:
            return HIDDEN
        address, offset = part[1], int(part[2], 16)
        if whole := self._find(address):  # Before OTP 27, a part may refer to another cell.
            outer = self._shared.text.read(whole.start, whole.start + _FIRST_READ_BYTES)
            if outer.startswith(b"Yh"):
                return self._shared.bytes_at(whole.start + _count(outer, 2)[1], offset, size)
            if not (part := _PART_OF_BINARY.match(outer)):
                return HIDDEN
            address, offset = part[1], offset + int(part[2], 16)
        start = self._shared.binaries.get(address)
        return HIDDEN if start is None else self._shared.bytes_at(start, offset, size)


def _count(data: bytes, at: int) -> tuple[int, int]:
    if not (found := _COUNT.match(data, at)):
        raise Malformed
    return int(found[1], 16), found.end()
