"""The facts of a dump that are not those of one process: tables, ports, timers, children, applications and the boot."""

from __future__ import annotations

import functools
import re
from collections.abc import Iterator

from bridge.dump import printed
from bridge.dump.files import PIECE_BYTES
from bridge.dump.index import Span, Stage
from bridge.dump.processes import CUT, Dump
from bridge.model.facts import Ref, Shape, Unread, parts
from bridge.term import Atom, Pid

NO_CONTENTS = Unread("is not in a crash dump, which holds no contents of ETS tables")
NO_GROUP_LEADER = Unread("is not in a crash dump, which names no group leaders")
_NO_TIMER = Unread("is not in a crash dump, which names a timer only if its message does")
_MAX_ANCESTORS = 64  # Supervision trees are far shallower. A chain of workers that spawn each other has no end.
_MAX_SECTION_BYTES = (
    4096  # This is enough of the section of a table, a port or a timer to hold the lines that are wanted.
)
_LINES = rb"(?:[^=\n][^\n]{0,2000}\n){0,20}?"
_TABLE = re.compile(
    rb"\n=ets:%b\n%bName: (%b)\n%bObjects: (\d{1,20})(?=\n)" % (printed.PID, _LINES, printed.ATOM, _LINES)
)
_PROGRAM = re.compile(rb"\nConnected: %b\n%bPort controls external process" % (printed.PID, _LINES))
_TIMER = re.compile(
    rb"\nMessage: \{timeout,#Ref<0\.(\d{1,10})\.(\d{1,10})\.(\d{1,10})>[^\n]{0,2000}\nTime left: (\d{1,20})"
)


class Context:
    def __init__(self, dump: Dump) -> None:
        self._dump = dump

    def rows(self, table: Atom) -> list[Shape] | Unread:
        """Only a table that is empty, or does not exist, is known."""
        if self._dump.index.stage <= Stage.TABLES:
            return CUT
        return NO_CONTENTS if any(map(any, self.sizes(table).values())) else []

    def sizes(self, table: Atom) -> dict[Pid, list[int]]:
        """How many rows each table of this name has, by its owner."""
        return self._tables.get(table, {})

    @functools.cached_property
    def program_owners(self) -> list[Pid]:
        """The processes that own a port to an external program."""
        return list(dict.fromkeys(self._dump.nodes.pid(*port.groups()) for port in self._all(_PROGRAM, b"port")))

    def time_left(self, timer: Ref) -> int | Unread:
        return self._timers.get(timer, _NO_TIMER)

    def children(self, parent: Pid) -> list[Pid] | Unread:
        if self._dump.index.stage == Stage.PROCESSES:
            return CUT
        return [self._dump.pid(row) for row in self._children.get(parent, ())]

    def application(self, pid: Pid) -> Atom | Unread:
        """A process inherits its group leader, so it is taken to be in the application whose master it descends from."""
        dump, row = self._dump, self._dump.row_of(pid)
        for _ in range(_MAX_ANCESTORS):
            if row is None:
                break
            summary = dump.summary(row)
            if (function := summary.function) and function.module == "application_master":
                for part in self._held_by(row):
                    match part:
                        case tuple(["appl_data", Atom() as name, *_]):
                            return name
            row = dump.row_of(parent) if (parent := summary.parent(dump.nodes)) else None
        return NO_GROUP_LEADER

    def init_status(self) -> tuple[Atom, list[Pid]] | Unread:
        """How far the boot has come, which `init` keeps in its state, and the processes to which `init` is linked."""
        if (row := self._dump.registered.get(Atom("init"))) is not None:
            links = self._dump.summary(row).relations(self._dump.nodes).links
            for part in self._held_by(row):
                match part:
                    case tuple(["starting" | "started" | "stopping" as status, _]):
                        return status, [link for link in links if isinstance(link, Pid)]
        return Unread("is not shown by the stack of init")

    def _held_by(self, row: int) -> Iterator[Shape]:
        frames = self._dump.frames(row, "", "")
        for frame in () if isinstance(frames, Unread) else frames:
            yield from parts(frame.slots)

    @functools.cached_property
    def _children(self) -> dict[Pid | None, list[int]]:
        found: dict[Pid | None, list[int]] = {}
        for row, summary in self._dump.summaries():
            found.setdefault(summary.parent(self._dump.nodes), []).append(row)
        return found

    @functools.cached_property
    def _tables(self) -> dict[Atom, dict[Pid, list[int]]]:
        found: dict[Atom, dict[Pid, list[int]]] = {}
        for table in self._all(_TABLE, b"ets"):
            *owner, name, size = table.groups()
            found.setdefault(printed.atom(name), {}).setdefault(self._dump.nodes.pid(*owner), []).append(int(size))
        return found

    @functools.cached_property
    def _timers(self) -> dict[Ref, int]:
        """A reference is printed with its last word first."""
        return {Ref((int(t[3]), int(t[2]), int(t[1]))): int(t[4]) for t in self._all(_TIMER, b"timer")}

    def _all(self, pattern: re.Pattern[bytes], kind: bytes) -> Iterator[re.Match[bytes]]:
        first, end = self._dump.index.regions.get(kind, Span(0, 0))
        for start in range(first, end, PIECE_BYTES):
            piece = self._dump.text.read(start, min(end, start + PIECE_BYTES + _MAX_SECTION_BYTES))
            yield from (found for found in pattern.finditer(piece) if found.start() < PIECE_BYTES)
