"""The Python types for Erlang terms that have no built-in counterpart."""

from __future__ import annotations

import struct
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, Self, TypeAlias

import bridge.term.tags as tags
from bridge.term.text import Printed, Syntax, format_atom, with_commas

Term: TypeAlias = Any

MAX_ATOM_LENGTH = 255  # This is the VM's own limit. It drops a connection that carries a longer atom.
MAX_DEPTH = 1_000_000  # No real term comes near, and each open level costs the codec some 200 bytes.


class TermError(ValueError):
    """Bytes that are no Erlang term, or a Python value that has no Erlang form."""


class Atom(Printed, str):
    """An atom. It equals its text, so `case "ok":` and `case Atom("ok"):` both match it. Bytes are read as UTF-8."""

    __slots__ = ()
    __match_args__ = ("name",)

    def __new__(cls, name: object = "", encoding: str = "utf-8", errors: str = "strict") -> Self:
        if type(name) is not str and isinstance(name, bytes | bytearray | memoryview):
            try:
                return str.__new__(cls, name, encoding, errors)
            except UnicodeDecodeError:
                raise TermError(f"the bytes of an atom must be valid {encoding.upper()}") from None
        return str.__new__(cls, name)

    @property
    def name(self) -> str:
        return str.__str__(self)

    def _spelling(self, limit: int | None) -> Iterable[object]:
        return [Syntax(format_atom(self))]


def atom_wire(name: str) -> bytes:
    """The binary form of an atom."""
    if len(name) > MAX_ATOM_LENGTH:
        raise TermError(f"an atom has at most {MAX_ATOM_LENGTH} characters; this one has {len(name)}")
    try:
        text = name.encode()
    except UnicodeEncodeError:
        raise TermError("an atom must be valid Unicode") from None
    if len(text) < 256:
        return b"%c%c%b" % (tags.SMALL_ATOM_UTF8, len(text), text)
    return struct.pack(">BH", tags.ATOM_UTF8, len(text)) + text


class _Identifier(Printed):
    """A pid, port or reference. It keeps its binary form, since most are only compared and sent back."""

    __slots__ = ("wire",)
    _NODE_AT = 1  # This is the position of the node's name in `wire`.
    wire: bytes

    @classmethod
    def from_wire(cls, wire: bytes) -> Self:
        self = object.__new__(cls)
        self.wire = wire
        return self

    def _split(self) -> tuple[bytes, bytes]:
        """The node's name and the fields after it."""
        wire, at = self.wire, self._NODE_AT
        start = at + (2 if wire[at] == tags.SMALL_ATOM_UTF8 else 3)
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
        self.wire = bytes([tags.NEW_PID]) + atom_wire(node) + _pack(">III", id, serial, creation)
        if type(node) is Atom:
            self._node = node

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

    def _spelling(self, limit: int | None) -> Iterable[object]:
        return [Syntax(f"<{format_atom(self.node)}.{self.id}.{self.serial}>")]


class Port(_Identifier):
    """A port identifier."""

    __slots__ = ()
    __match_args__ = ("node", "id", "creation")

    def __init__(self, node: str, id: int, creation: int) -> None:
        tag, layout = (tags.NEW_PORT, ">II") if id < 1 << 28 else (tags.V4_PORT, ">QI")
        self.wire = bytes([tag]) + atom_wire(node) + _pack(layout, id, creation)

    @property
    def id(self) -> int:
        return int.from_bytes(self._split()[1][:-4])

    @property
    def creation(self) -> int:
        return int.from_bytes(self.wire[-4:])

    def _spelling(self, limit: int | None) -> Iterable[object]:
        return [Syntax(f"#Port<{format_atom(self.node)}.{self.id}>")]


class Reference(_Identifier):
    """A reference, which may also be a process alias."""

    __slots__ = ()
    __match_args__ = ("node", "creation", "words")
    _NODE_AT = 3

    def __init__(self, node: str, creation: int, words: tuple[int, ...]) -> None:
        if not 1 <= len(words) <= 5:
            raise TermError(f"a reference has 1 to 5 words, not {len(words)}")
        fields = _pack(f">{len(words) + 1}I", creation, *words)
        self.wire = struct.pack(">BH", tags.NEWER_REFERENCE, len(words)) + atom_wire(node) + fields

    @property
    def creation(self) -> int:
        return int.from_bytes(self._split()[1][:4])

    @property
    def words(self) -> tuple[int, ...]:
        count = self.wire[2]
        return struct.unpack(f">{count}I", self.wire[-4 * count :])

    def _spelling(self, limit: int | None) -> Iterable[object]:
        return [Syntax(f"#Ref<{format_atom(self.node)}.{'.'.join(map(str, reversed(self.words)))}>")]


@dataclass(frozen=True, slots=True, repr=False)
class Export(Printed):
    """`fun Module:Function/Arity`."""

    module: str
    function: str
    arity: int

    def _spelling(self, limit: int | None) -> Iterable[object]:
        return [Syntax(f"fun {format_atom(self.module)}:{format_atom(self.function)}/{self.arity}")]


@dataclass(frozen=True, slots=True, repr=False)
class Fun(Printed):
    """A closure. Python can hold it and send it back, but not run it."""

    module: Atom
    arity: int
    wire: bytes

    def _spelling(self, limit: int | None) -> Iterable[object]:
        return [Syntax(f"#Fun<{format_atom(self.module)}/{self.arity}>")]


@dataclass(frozen=True, slots=True, repr=False)
class BitString(Printed):
    """A bitstring that is no whole number of bytes: only the high `bits` of the last byte count."""

    data: bytes
    bits: int

    def __post_init__(self) -> None:
        if not self.data or not 1 <= self.bits <= 7:
            raise TermError("a bitstring needs data, and 1 to 7 bits in its last byte")
        last = self.data[-1] & (0xFF00 >> self.bits)
        object.__setattr__(self, "data", bytes(self.data[:-1]) + bytes([last]))

    def _spelling(self, limit: int | None) -> Iterable[object]:
        last = f"{self.data[-1] >> (8 - self.bits)}:{self.bits}"
        return [Syntax("<<" + ",".join([*map(str, self.data[:-1][:limit]), last]) + ">>")]


@dataclass(slots=True, repr=False)
class ImproperList(Printed):
    """`[Item, ... | Tail]`, where the tail is no list."""

    items: list[Term]
    tail: Term

    def _spelling(self, limit: int | None) -> Iterable[object]:
        yield Syntax("[")
        yield from with_commas(zip(self.items))
        yield from (Syntax("|"), self.tail, Syntax("]"))
