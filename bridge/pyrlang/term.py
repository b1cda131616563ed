"""Pyrlang's Python forms of Erlang terms, and the conversions between them and those of `bridge.term`.

The main difference is text: in Pyrlang a `str` is an Erlang string, where ddbridge makes it a binary.
"""

from __future__ import annotations

import contextlib
from collections.abc import Iterable, Mapping
from typing import Any

from bridge import term as wire
from bridge.term import Atom, Fun, Term, TermError

__all__ = ["NIL", "Atom", "BitString", "Fun", "ImproperList", "Pid", "Reference", "list_to_str", "list_to_unicode_str"]

NIL: list[Any] = []

# The BEAM sends a list of at most this many bytes in a compact form, and Pyrlang reads that form as a `str`.
_MAX_STRING_LENGTH = 65535
_SAME_IN_BOTH = (Atom, bytes, bytearray, memoryview, int, float, type(None), Fun, wire.Export, wire.Port)


class Pid(wire.Pid):
    """A pid, with its fields under Pyrlang's names too."""

    __slots__ = ()
    node_name_ = property(lambda self: self.node)
    id_ = property(lambda self: self.id)
    serial_ = property(lambda self: self.serial)
    creation_ = property(lambda self: self.creation)

    def is_local_to(self, node: Any) -> bool:
        return bool(self.node == node.node_name_)


class Reference(wire.Reference):
    """A reference, with its fields under Pyrlang's names too."""

    __slots__ = ()
    node_name_ = property(lambda self: self.node)
    creation_ = property(lambda self: self.creation)


class ImproperList(list[Any]):
    """A list whose last element is the tail. Give the tail there, or as `tail`."""

    def __init__(self, elements: Iterable[Any], tail: Any = None) -> None:
        super().__init__(elements if tail is None else [*elements, tail])


class BitString:
    """A bitstring to send. One that arrives is the pair `(bytes, last_byte_bits)`."""

    def __init__(self, val: bytes, last_byte_bits: int) -> None:
        self.value_ = val
        self.last_byte_bits_ = last_byte_bits


def list_to_unicode_str(lst: Iterable[int]) -> str:
    """Reads a list of code points."""
    return "".join(chr(point) for point in lst)


def list_to_str(lst: Iterable[int]) -> str:
    """Reads a list of UTF-8 bytes."""
    return bytes(lst).decode()


def from_erlang(term: Term) -> Any:
    """Returns Pyrlang's form of a decoded term. Raises `TermError` if it is nested too deeply."""
    try:
        return _from_erlang(term)
    except RecursionError:
        raise TermError("the term is nested beyond Python's recursion limit") from None


def to_erlang(value: Any) -> Term:
    """Returns the term that Pyrlang would send for `value`. Raises `TermError` if there is none."""
    try:
        return _to_erlang(value, frozenset())
    except RecursionError:
        raise TermError("the value contains itself, or is nested beyond Python's recursion limit") from None


def _from_erlang(term: Term) -> Any:
    if isinstance(term, _SAME_IN_BOTH):
        return term
    match term:
        case tuple():
            return tuple([_from_erlang(item) for item in term])
        case list() if 0 < len(term) <= _MAX_STRING_LENGTH and all(type(n) is int and 0 <= n <= 0xFF for n in term):
            return bytes(term).decode("latin-1")
        case list():
            return [_from_erlang(item) for item in term]
        case dict():
            return _map_of(term.items())
        case wire.Map():
            return _map_of(term.pairs)
        case wire.Pid():
            return Pid.from_wire(term.wire)
        case wire.Reference():
            return Reference.from_wire(term.wire)
        case wire.ImproperList():
            return ImproperList([_from_erlang(item) for item in (*term.items, term.tail)])
        case wire.BitString():
            return (term.data, term.bits)
    return term


def _map_of(pairs: Iterable[tuple[Term, Term]]) -> Mapping[Any, Any]:
    """Returns a dict, unless that would merge keys or could not hash them."""
    converted = [(_from_erlang(key), _from_erlang(value)) for key, value in pairs]
    with contextlib.suppress(TypeError):
        if len(as_dict := dict(converted)) == len(converted):
            return as_dict
    return wire.Map(converted)


def _to_erlang(value: Any, owners: frozenset[int]) -> Term:
    """`owners` holds the ids of the objects whose fields led to `value`."""
    if isinstance(value, _SAME_IN_BOTH):
        return value
    match value:
        case str():
            return [ord(character) for character in value]
        case tuple():
            return tuple([_to_erlang(item, owners) for item in value])
        case ImproperList() if value:
            *items, tail = [_to_erlang(item, owners) for item in value]
            return items + tail if isinstance(tail, list) else wire.ImproperList(items, tail)
        case list():
            return [_to_erlang(item, owners) for item in value]
        case wire.Map() | dict():
            pairs = value.pairs if isinstance(value, wire.Map) else value.items()
            return wire.Map((_to_erlang(key, owners), _to_erlang(item, owners)) for key, item in pairs)
        case wire.Pid():
            return wire.Pid.from_wire(value.wire)
        case wire.Reference():
            return wire.Reference.from_wire(value.wire)
        case BitString():
            return value.value_ if value.last_byte_bits_ == 8 else wire.BitString(value.value_, value.last_byte_bits_)
    return _object_to_erlang(value, owners)


def _object_to_erlang(value: Any, owners: frozenset[int]) -> Term:
    """An object chooses its form with `__etf__`, or else becomes its class name with its public attributes."""
    if hasattr(value, "__etf__"):
        return _to_erlang(value.__etf__(), owners)
    if not hasattr(value, "__dict__"):
        return value  # The encoder knows some more types, and names any other in its error.
    if id(value) in owners:
        return None
    fields = {
        name.encode(): _to_erlang(field, owners | {id(value)})
        for name, field in vars(value).items()
        if not name.startswith("_") and not callable(field)
    }
    return (type(value).__name__.encode(), fields)
