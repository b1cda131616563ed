"""`Map`, for the Erlang maps that a Python dict cannot hold."""

from __future__ import annotations

import contextlib
from collections.abc import ItemsView, Iterable, Iterator, Mapping

from bridge.term.encoder import identity
from bridge.term.text import format_term
from bridge.term.types import Atom, ImproperList, Term, TermError

_HASHABLE_DEPTH = 16  # Python hashes a tuple by recursion in C, which a deep one would overflow.


class Map(Mapping[Term, Term]):
    """A read-only map whose keys a dict would merge (1, 1.0, true) or could not hash (lists, maps)."""

    __slots__ = ("_index", "pairs")

    def __init__(self, pairs: Iterable[tuple[Term, Term]] = ()) -> None:
        self.pairs = list(pairs)
        self._index: dict[bytes, Term] | None = None

    def __getitem__(self, key: Term) -> Term:
        if self._index is None:
            self._index = {identity(each): value for each, value in self.pairs}
        # Text finds an atom, as it does in a dict, so that one pattern matches both kinds of map.
        for spelling in (Atom(key), key) if type(key) is str else (key,):
            with contextlib.suppress(KeyError, TermError):
                return self._index[identity(spelling)]
        raise KeyError(key)

    def __iter__(self) -> Iterator[Term]:
        return (key for key, _ in self.pairs)

    def __len__(self) -> int:
        return len(self.pairs)

    def items(self) -> ItemsView[Term, Term]:
        return _Pairs(self)

    def __eq__(self, other: object) -> bool:
        try:
            return isinstance(other, Map | dict) and identity(self) == identity(other)
        except TermError:
            return self is other

    def __repr__(self) -> str:
        return format_term(self)


class _Pairs(ItemsView[Term, Term]):
    """Goes through a `Map` without looking up each key, which would encode it."""

    _mapping: Map

    def __iter__(self) -> Iterator[tuple[Term, Term]]:
        return iter(self._mapping.pairs)


def map_of(keys: list[Term], values: list[Term]) -> Term:
    """A dict if one can hold these keys, and else a `Map`."""
    if all(map(_hashable, keys)):
        plain = dict(zip(keys, values, strict=True))
        if len(plain) == len(keys):
            return plain
    return Map(zip(keys, values, strict=True))


def _hashable(key: Term, depth: int = 0) -> bool:
    if type(key) is tuple:
        return depth < _HASHABLE_DEPTH and all(_hashable(part, depth + 1) for part in key)
    return type(key) not in (list, dict, Map, ImproperList)
