"""The Python types for Erlang terms that have no built-in counterpart."""

from __future__ import annotations

import contextlib
import struct
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, Self, TypeAlias

Term: TypeAlias = Any

MAX_ATOM_LENGTH = 255  # The VM's own limit; it drops a connection that carries a longer atom.
MAX_DEPTH = 1_000_000  # No real term comes near, and each open level costs the codec some 200 bytes.


class TermError(ValueError):
    """Bytes that are no Erlang term, or a Python value that has no Erlang form."""


class _Printed:
    """Gives a type its Erlang syntax as `repr`."""

    __slots__ = ()

    def __repr__(self) -> str:
        from bridge.term.text import format_term  # That module needs these types.

        return format_term(self)


class Atom(_Printed, str):
    """An atom. It equals its text, so `case "ok":` and `case Atom("ok"):` both match it."""

    __slots__ = ()
    __match_args__ = ("name",)

    @property
    def name(self) -> str:
        return str.__str__(self)


CONSTANTS: dict[str, Term] = {"true": True, "false": False, "undefined": None}


def atom_term(name: str) -> Term:
    """The value that the atom `name` decodes to."""
    return CONSTANTS[name] if name in CONSTANTS else Atom(name)


def as_atom(term: Term) -> Atom:
    """Undoes `atom_term`, for places where even `true` and `undefined` are only names."""
    if isinstance(term, Atom):
        return term
    for name, constant in CONSTANTS.items():
        if term is constant:
            return Atom(name)
    raise TermError(f"expected an atom, found {type(term).__name__}")


def atom_wire(name: str) -> bytes:
    """The binary form of an atom."""
    if len(name) > MAX_ATOM_LENGTH:
        raise TermError(f"an atom has at most {MAX_ATOM_LENGTH} characters; this one has {len(name)}")
    try:
        text = name.encode()
    except UnicodeEncodeError:
        raise TermError("an atom must be valid Unicode") from None
    return b"w%c%b" % (len(text), text) if len(text) < 256 else b"v" + len(text).to_bytes(2) + text


class _Identifier(_Printed):
    """A pid, port or reference. It keeps its binary form, since most are only compared and sent back."""

    __slots__ = ("wire",)
    _NODE_AT = 1
    wire: bytes

    @classmethod
    def from_wire(cls, wire: bytes) -> Self:
        self = object.__new__(cls)
        self.wire = wire
        return self

    def _split(self) -> tuple[bytes, bytes]:
        """The node's name and the fields after it."""
        wire, at = self.wire, self._NODE_AT
        start = at + (2 if wire[at] == 119 else 3)
        end = start + int.from_bytes(wire[at + 1 : start])
        return wire[start:end], wire[end:]

    @property
    def node(self) -> Atom:
        return Atom(self._split()[0].decode(errors="replace"))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Identifier) and self.wire == other.wire

    def __hash__(self) -> int:
        return hash(self.wire)


def _pack(layout: str, *fields: int) -> bytes:
    try:
        return struct.pack(layout, *fields)
    except struct.error as error:
        raise TermError(f"a field of a pid, port or reference is out of range: {error}") from None


class Pid(_Identifier):
    """A process identifier."""

    __slots__ = ("_node",)
    __match_args__ = ("node", "id", "serial", "creation")
    _node: Atom

    def __init__(self, node: str, id: int, serial: int, creation: int) -> None:
        self.wire = b"X" + atom_wire(node) + _pack(">III", id, serial, creation)

    @property
    def node(self) -> Atom:
        try:
            return self._node
        except AttributeError:
            self._node = super().node
            return self._node

    @property
    def id(self) -> int:
        return int.from_bytes(self.wire[-12:-8])

    @property
    def serial(self) -> int:
        return int.from_bytes(self.wire[-8:-4])

    @property
    def creation(self) -> int:
        return int.from_bytes(self.wire[-4:])


class Port(_Identifier):
    """A port identifier."""

    __slots__ = ()
    __match_args__ = ("node", "id", "creation")

    def __init__(self, node: str, id: int, creation: int) -> None:
        tag, layout = (b"Y", ">II") if id < 1 << 28 else (b"x", ">QI")
        self.wire = tag + atom_wire(node) + _pack(layout, id, creation)

    @property
    def id(self) -> int:
        return int.from_bytes(self._split()[1][:-4])

    @property
    def creation(self) -> int:
        return int.from_bytes(self.wire[-4:])


class Reference(_Identifier):
    """A reference, which may also be a process alias."""

    __slots__ = ()
    __match_args__ = ("node", "creation", "words")
    _NODE_AT = 3

    def __init__(self, node: str, creation: int, words: tuple[int, ...]) -> None:
        if not 1 <= len(words) <= 5:
            raise TermError(f"a reference has 1 to 5 words, not {len(words)}")
        fields = _pack(f">{len(words) + 1}I", creation, *words)
        self.wire = b"Z\0%c" % len(words) + atom_wire(node) + fields

    @property
    def creation(self) -> int:
        return int.from_bytes(self._split()[1][:4])

    @property
    def words(self) -> tuple[int, ...]:
        count = self.wire[2]
        return struct.unpack(f">{count}I", self.wire[-4 * count :])


@dataclass(frozen=True, slots=True, repr=False)
class Export(_Printed):
    """`fun Module:Function/Arity`."""

    module: str
    function: str
    arity: int


@dataclass(frozen=True, slots=True, repr=False)
class Fun(_Printed):
    """A closure. Python can hold it and send it back, but not run it."""

    module: Atom
    arity: int
    wire: bytes


@dataclass(frozen=True, slots=True, repr=False)
class BitString(_Printed):
    """A bitstring that is no whole number of bytes: only the high `bits` of the last byte count."""

    data: bytes
    bits: int

    def __post_init__(self) -> None:
        if not self.data or not 1 <= self.bits <= 7:
            raise TermError("a bitstring needs data, and 1 to 7 bits in its last byte")
        last = self.data[-1] & (0xFF00 >> self.bits)
        object.__setattr__(self, "data", bytes(self.data[:-1]) + bytes([last]))


@dataclass(slots=True, repr=False)
class ImproperList(_Printed):
    """`[Item, ... | Tail]`, where the tail is no list."""

    items: list[Term]
    tail: Term


class Map(_Printed, Mapping[Term, Term]):
    """A read-only map whose keys a dict would merge (1, 1.0, true) or could not hash (lists, maps)."""

    __slots__ = ("_index", "pairs")

    def __init__(self, pairs: Iterable[tuple[Term, Term]] = ()) -> None:
        self.pairs = list(pairs)
        self._index: dict[bytes, Term] | None = None

    def __getitem__(self, key: Term) -> Term:
        from bridge.term.encoder import identity  # That module needs these types.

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

    def __eq__(self, other: object) -> bool:
        from bridge.term.encoder import identity

        try:
            return isinstance(other, Map | dict) and identity(self) == identity(other)
        except TermError:
            return self is other
