"""Reads which node a dump is of, and which other nodes the numbers in its pids stand for."""

from __future__ import annotations

import base64
import binascii
import collections
import functools
import re

from bridge.dump import printed
from bridge.dump.index import Index, Part, Stage
from bridge.term import Atom, Pid, Reference, TermError, decode

UNNAMED = Atom("unknown")
"""The name of a node whose dump was cut before it gives one."""

_NAME = re.compile(rb"\nName: (%b)\n" % printed.ATOM)
_CREATIONS = re.compile(rb"\nCreation: ([\d ]{1,200})")
_CACHED_PIDS = 1 << 14  # A crowd of callers names the same few servers.
_SECTION_BYTES = 4096  # The name and the creation come before the list of monitors, which may be long.
_REFERENCE_CELL = re.compile(rb":E[0-9A-F]{2,3}:(g1o[\w+/=]{1,1500})\n")
# OTP's own processes come first and hold references, so the start of the heaps has enough of them.
_CREATION_SEARCH_BYTES = 1 << 20


class Nodes:
    """A dump prints pids without their creation, so all of ours have the creation 0."""

    def __init__(self, index: Index) -> None:
        self.own = UNNAMED
        self._creations: dict[Atom, set[int]] = {}  # These are the runs of each connected node that this one knew.
        self._index = index
        self._by_number: dict[int, Atom] = {}
        for kind, title, span in index.nodes:
            lines = index.text.read(span.start, min(span.end, span.start + _SECTION_BYTES))
            if kind == b"node":
                self.own = printed.atom(title) or UNNAMED
            elif title.isdigit() and (name := _NAME.search(lines)):
                node = self._by_number[int(title)] = printed.atom(name[1])
                if kind != b"not_connected":
                    self._creations[node] = {*map(int, b" ".join(_CREATIONS.findall(lines)).split())}
        self._by_number[0] = self.own
        self.pid = functools.lru_cache(_CACHED_PIDS)(self._pid)

    def _pid(self, node: bytes, number: bytes, serial: bytes) -> Pid:
        """The pid that is printed with these three numbers."""
        name = self._by_number.get(int(node)) or f"node number {int(node)}"
        return Pid(name, int(number) & 0xFFFFFFFF, int(serial) & 0xFFFFFFFF, 0)

    @functools.cached_property
    def creation(self) -> int | None:
        """What tells this run of the node from others of the same name. Only its references show it."""
        stack = self._index.part(0, Part.STACK) if self._index.keys else None
        heaps = self._index.text.read(stack.start, stack.start + _CREATION_SEARCH_BYTES) if stack else b""
        seen: collections.Counter[int] = collections.Counter()
        for encoded in _REFERENCE_CELL.findall(heaps):
            try:
                reference = decode(base64.b64decode(encoded))
            except (TermError, binascii.Error):
                continue
            if isinstance(reference, Reference) and reference.node == self.own:
                seen[reference.creation] += 1
        return max(seen, key=seen.__getitem__, default=None)

    def is_peer_of(self, other: Nodes) -> bool:
        """Whether the two dumps show different nodes, and neither knew another run of the other."""
        return self.own != other.own and not (self.knew_another_run_of(other) or other.knew_another_run_of(self))

    def fits_with(self, other: Nodes) -> bool:
        """Whether the two dumps show different nodes of one cluster, and agree on the connection between them."""
        return self.own != other.own and not (self.misfit_of(other) or other.misfit_of(self))

    def misfit_of(self, other: Nodes) -> str | None:
        """Why the dump `other` does not show what this node's waits on that node lead to."""
        if other.own not in self._creations:
            return None
        if self.knew_another_run_of(other):
            return f"is of another run of {other.own}"
        # A node closes its connections as it starts its dump, which ends all waits on it within a millisecond.
        if other._index.stage > Stage.NODES and self.own not in other._creations:
            return f"was written after {other.own} had lost its connection to {self.own}, which ended its waits there"
        return None

    def knew_another_run_of(self, other: Nodes) -> bool:
        known = self._creations.get(other.own)
        return bool(known and other.creation is not None and other.creation not in known)
