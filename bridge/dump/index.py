"""Finds where each section of a dump lies, in one pass and without decoding any of them.

The VM writes, in this order: a summary of each process, the ports, the ETS tables, the timers, the nodes and the
modules; then each process's messages, dictionary, stack and heap; then the literals, the binaries and the atoms. How
far that order goes shows what a cut has taken. Processes are numbered by row, and their offsets are kept in arrays,
since a dump may have millions.
"""

from __future__ import annotations

import asyncio
import enum
import re
from array import array
from typing import NamedTuple

from bridge.dump.files import PIECE_BYTES, Progress, Text

_MAX_ATOM_BYTES = 4 * 255
_MAX_TITLE_BYTES = 2 * _MAX_ATOM_BYTES  # The longest title names a node or a module.
_TITLE = re.compile(
    rb"\n=(?:proc(?:_(messages|dictionary|stack|heap))?:<0\.(\d{1,9}|[0-3]\d{9})\.(\d{1,9})>"
    rb"|([a-z_]{1,30})(?::([^\n]{0,%d}))?)(?=\n)" % _MAX_TITLE_BYTES
)
_ATOM_START = re.compile(rb"(?<=[:,|l\n])A([0-9A-F]{1,3}):")
_BINARY_CELL = re.compile(rb"[0-9A-F]+:Y")
_NODE_TITLES = (b"node", b"visible_node", b"hidden_node", b"not_connected")


class Part(enum.IntEnum):
    """The sections that hold the terms of one process, in their order."""

    MESSAGES = 0
    DICTIONARY = 1
    STACK = 2
    HEAP = 3


class Stage(enum.IntEnum):
    """The part of a dump that the writing has come to. All the earlier ones are whole."""

    PROCESSES = 0
    TABLES = 1
    NODES = 2
    MODULES = 3
    STACKS = 4
    LITERALS = 5
    ATOMS = 6


_PARTS = {part.name.lower().encode(): int(part) for part in Part}
_STAGES = {
    **dict.fromkeys((b"port", b"ets", b"timer"), Stage.TABLES),
    **dict.fromkeys((*_NODE_TITLES, b"no_distribution"), Stage.NODES),
    b"loaded_modules": Stage.MODULES,
    **dict.fromkeys((b"persistent_terms", b"literals", b"binary"), Stage.LITERALS),
    **dict.fromkeys((b"atoms", b"end"), Stage.ATOMS),
}


class Span(NamedTuple):
    """The lines of a section. It starts with the line feed after its title, and ends after its own last one."""

    start: int
    end: int


def key_of(number: int, serial: int) -> int:
    return serial << 32 | number


class Index:
    def __init__(self, text: Text) -> None:
        self.text = text
        self.stage = Stage.PROCESSES
        self.abort: bytes | None = None  # The VM's own reason for having stopped.
        self.has_second_dump = False
        self.rows: dict[int, int] = {}  # The row of each process, by `key_of` its pid.
        self.keys = array("Q")
        self.last_row = -1  # This is the last process whose terms were begun.
        self.nodes: list[tuple[bytes, bytes, Span]] = []  # Each has its kind and the rest of its title.
        self.regions: dict[bytes, Span] = {}  # Each holds all the sections of one other kind.
        self._summaries = array("Q")  # Each row has a start and an end here.
        self._parts = array("Q")  # Each row has a start and an end for each `Part` here, or zeros.
        self._last_part = int(Part.HEAP)

    def summary(self, row: int) -> Span:
        return Span(self._summaries[2 * row], self._summaries[2 * row + 1])

    def part(self, row: int, part: Part) -> Span | None:
        at = 8 * row + 2 * part
        return Span(self._parts[at], self._parts[at + 1]) if self._parts[at] else None

    def is_whole(self, row: int, part: Part = Part.HEAP) -> bool:
        """Whether all that the VM had to write of this process, up to and including `part`, is there."""
        return self.stage > Stage.STACKS or (row, part) < (self.last_row, self._last_part)

    async def build(self, progress: Progress) -> None:
        text = self.text
        # A section's end is known when the next title is found. It is then stored at this place in this array.
        ends, end_at = array("Q", [0]), 0
        other: tuple[bytes, bytes, int] | None = None
        end = text.size
        for base in range(0, text.size, PIECE_BYTES):
            for title in _TITLE.finditer(text.read(base, base + PIECE_BYTES + 2 * _MAX_TITLE_BYTES)):
                first, last = title.span()
                if first >= PIECE_BYTES:
                    break
                part, number, serial, kind, rest = title.groups()
                if kind:
                    place = self._other(kind, rest, base + first)
                else:
                    key = int(serial) << 32 | int(number)
                    place = self._terms(key, _PARTS[part], base + first) if part else self._process(key)
                if place is None:
                    continue
                ends[end_at] = base + first + 1
                if other:
                    self._close(*other, base + first + 1)
                ends, end_at = place
                ends[end_at - 1] = base + last
                other = (kind, rest or b"", base + last) if kind else None
                if self.abort is not None or self.has_second_dump:
                    end = base + first
                    break
            progress(f"Reading {text.name}", min(base + PIECE_BYTES, text.size), text.size)
            await asyncio.sleep(0)
            if end < text.size:
                return
        ends[end_at] = end
        if other:
            self._close(*other, end)

    # Each of these three returns where the end of its section is to be stored, or None if the title is none.

    def _process(self, key: int) -> tuple[array[int], int] | None:
        if self.stage > Stage.PROCESSES or key in self.rows:
            return None
        self.rows[key] = len(self.keys)
        self.keys.append(key)
        self._summaries.frombytes(bytes(2 * 8))
        self._parts.frombytes(bytes(8 * 8))
        return self._summaries, len(self._summaries) - 1

    def _terms(self, key: int, part: int, at: int) -> tuple[array[int], int] | None:
        row = self.rows.get(key)
        if row is None or self.stage > Stage.STACKS:
            return None
        # What follows a heap's title could be anything, but a stack is always followed by its heap.
        is_expected = row == self.last_row + (self._last_part == Part.HEAP) and not self._parts[8 * row + 2 * part]
        if not is_expected and self._is_inside_an_atom(at):
            return None
        self.stage, self.last_row, self._last_part = Stage.STACKS, row, part
        return self._parts, 8 * row + 2 * part + 1

    def _other(self, kind: bytes, rest: bytes | None, at: int) -> tuple[array[int], int] | None:
        if self.stage in (Stage.STACKS, Stage.LITERALS) and kind not in self.regions and self._is_inside_an_atom(at):
            return None
        if kind == b"abort":
            self.abort = rest or b""
        elif kind == b"erl_crash_dump":
            self.has_second_dump = True
        elif self.stage == Stage.STACKS and _STAGES.get(kind, Stage.STACKS) <= Stage.STACKS:
            return None
        elif self.keys or b"memory" in self.regions:  # Before these, a title can only be a line of the slogan.
            self.stage = max(self.stage, _STAGES.get(kind, self.stage))
        return _UNKEPT, 1

    def _close(self, kind: bytes, rest: bytes, start: int, end: int) -> None:
        if kind in _NODE_TITLES:
            self.nodes.append((kind, rest, Span(start, end)))
        elif kind in _STAGES or kind == b"memory":
            earlier = self.regions.get(kind)
            title_bytes = len(b"\n=:") + len(kind) + len(rest) if rest else 0
            self.regions[kind] = Span(earlier.start if earlier else start - title_bytes, end)

    def _is_inside_an_atom(self, at: int) -> bool:
        """Among the terms an atom is written as it is, so it may hold a line that looks like a title."""
        before = self.text.read(max(0, at - _MAX_ATOM_BYTES - 64), at)
        for atom in _ATOM_START.finditer(before):
            line = before.rfind(b"\n", 0, atom.start()) + 1
            if len(before) < atom.end() + int(atom[1], 16) <= atom.end() + _MAX_ATOM_BYTES:
                # The last line of a dump that was aborted may be cut inside an atom.
                is_abort = self.text.size - at < 64 and self.text.read(at, at + 8) == b"\n=abort:"
                if not (_BINARY_CELL.match(before, line) or is_abort):
                    return True
        return False


_UNKEPT = array("Q", [0, 0])
