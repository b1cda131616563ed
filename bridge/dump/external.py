"""Reads the start of a term in the external format, as a dump holds references and messages from other nodes.

bridge.term's decoder does not serve here. Such a message refers to the connection's cache of atoms, and may be
of any size, while only its envelope is wanted. So this reads as far as it can, and hides the rest.
"""

from __future__ import annotations

from collections.abc import Sequence

from bridge.dump import printed
from bridge.dump.terms import NIL, Cons, Value
from bridge.model.facts import HIDDEN, Ref
from bridge.term import Atom, Pid, tags

MAX_MESSAGE_BYTES = 8192  # The envelope of a request takes less, even with the longest names of nodes.
_MAX_DEPTH = 16  # An envelope is five levels deep.
_MAX_ELEMENTS = 32
_ATOM_CACHE_REF = 82
_ATOM_SIZES = {tags.SMALL_ATOM_UTF8: 1, tags.ATOM_UTF8: 2, tags.SMALL_ATOM: 1, tags.ATOM: 2}
_CREATION_SIZES = {tags.NEW_PID: 4, tags.PID: 1, tags.NEWER_REFERENCE: 4, tags.NEW_REFERENCE: 1}


def read(data: bytes, cached_atoms: Sequence[Value]) -> Value:
    return _Reader(data, cached_atoms).term(_MAX_DEPTH) if data[:1] == bytes([tags.VERSION]) else HIDDEN


class _Reader:
    def __init__(self, data: bytes, cached_atoms: Sequence[Value]) -> None:
        self._data, self._atoms = data, cached_atoms
        self._at = 1

    def term(self, depth: int) -> Value:
        """After a term that is not read to its end, all further ones are hidden."""
        try:
            if depth:
                return self._known_term(depth - 1)
        except (EOFError, LookupError):
            pass
        self._at = len(self._data)
        return HIDDEN

    def _known_term(self, depth: int) -> Value:
        match tag := self._number(1):
            case tags.SMALL_INTEGER:
                return self._number(1)
            case tags.INTEGER:
                return int.from_bytes(self._take(4), signed=True)
            case tags.NIL:
                return NIL
            case tags.SMALL_TUPLE if (count := self._number(1)) <= _MAX_ELEMENTS:
                return tuple(self.term(depth) for _ in range(count))
            case tags.LIST if (count := self._number(4)) <= _MAX_ELEMENTS:
                *items, whole = [self.term(depth) for _ in range(count + 1)]
                for item in reversed(items):
                    whole = Cons(item, whole)
                return whole
            case tags.BINARY | tags.STRING:
                self._take(self._number(4 if tag == tags.BINARY else 2))
                return HIDDEN
            case tags.NEW_PID | tags.PID:
                node, number, serial = self.term(depth), self._number(4), self._number(4)
                self._take(_CREATION_SIZES[tag])
                return Pid(node[:255], number, serial, 0) if isinstance(node, Atom) else HIDDEN
            case tags.NEWER_REFERENCE | tags.NEW_REFERENCE:
                count, _ = self._number(2), self.term(depth)
                self._take(_CREATION_SIZES[tag])
                words = [self._number(4) for _ in range(count)]
                return Ref(tuple(words[:3])) if count >= 3 else HIDDEN
        if tag == _ATOM_CACHE_REF:
            return self._atoms[self._number(1)]
        return printed.atom_shape(self._take(self._number(_ATOM_SIZES[tag])))

    def _number(self, size: int) -> int:
        return int.from_bytes(self._take(size))

    def _take(self, size: int) -> bytes:
        start, self._at = self._at, self._at + size
        if self._at > len(self._data):
            raise EOFError
        return self._data[start : self._at]
