"""Writes the external term format, with an explicit stack so that depth costs no recursion."""

from __future__ import annotations

import math
import struct
from collections.abc import Iterable, Iterator, Mapping
from itertools import chain

from bridge.term.types import (
    MAX_DEPTH,
    Atom,
    BitString,
    Export,
    Fun,
    ImproperList,
    Map,
    Pid,
    Port,
    Reference,
    Term,
    TermError,
    atom_wire,
)

_CACHE_SIZE = 10_000
_TRUSTED_DEPTH = 64  # Only below this is a value checked for containing itself.
_SMALL = [b"a%c" % value for value in range(256)]
_TUPLES = [b"h%c" % size for size in range(256)]
_tagged = struct.Struct(">cI").pack
_integer = struct.Struct(">ci").pack
_atoms: dict[str, bytes] = {}


class _Ready(bytes):
    """Bytes that are in the binary form already."""


_NIL = (_Ready(b"j"),)


def encode(term: Term) -> bytes:
    """The binary form of `term`, as `binary_to_term/1` reads it."""
    return encode_after(b"\x83", term)


def identity(term: Term) -> bytes:
    """Bytes that are equal exactly when the terms are (`=:=`): maps are put in one order."""
    try:
        return encode_after(b"", term, ordered=True)
    except RecursionError:
        raise TermError("maps are nested too deeply as keys of each other") from None


def encode_after(prefix: bytes, term: Term, *, ordered: bool = False) -> bytes:
    """`prefix`, then `term` without a version byte."""
    out = [prefix]
    stack: list[Iterator[Term]] = []
    rest: Iterator[Term] = iter((term,))
    inner: Iterable[Term]
    path: dict[int, Term] | None = None
    while True:
        for item in rest:
            kind = type(item)
            if kind is Atom:
                out.append(_atoms.get(item) or _learn(item))
                continue
            if kind is tuple:
                out.append(_TUPLES[len(item)] if len(item) < 256 else _tagged(b"i", len(item)))
                inner = item
            elif kind is bytes:
                out += _tagged(b"m", len(item)), item
                continue
            elif kind is int and -0x80000000 <= item <= 0x7FFFFFFF:
                out.append(_SMALL[item] if 0 <= item < 256 else _integer(b"b", item))
                continue
            elif kind is Pid or kind is Reference:
                out.append(item.wire)
                continue
            elif kind is _Ready:
                out.append(item)
                continue
            else:
                head, inner = _other(item, ordered)
                out.append(head)
                if not inner:
                    continue
            stack.append(rest)
            rest = iter(inner)
            if len(stack) > _TRUSTED_DEPTH:
                path = _descend(path or {}, item, len(stack))
            break
        else:
            if not stack:
                return b"".join(out)
            rest = stack.pop()


def _descend(path: dict[int, Term], item: Term, depth: int) -> dict[int, Term]:
    """`path` holds the containers that `item` is inside of, by id."""
    while len(path) >= depth - _TRUSTED_DEPTH:
        path.popitem()
    if id(item) in path:
        raise TermError("the value contains itself")
    if depth > MAX_DEPTH:
        raise TermError(f"the value is nested more than {MAX_DEPTH:,} deep")
    path[id(item)] = item
    return path


def _learn(name: str) -> bytes:
    if len(_atoms) >= _CACHE_SIZE:
        _atoms.clear()
    wire = _atoms[name] = atom_wire(name)
    return wire


def _other(item: Term, ordered: bool) -> tuple[bytes, Iterable[Term]]:
    """The bytes that open a less common value, and the values that follow them."""
    match item:
        case list():
            return (_tagged(b"l", len(item)), chain(item, _NIL)) if item else (b"j", ())
        case bool():
            return b"w\x04true" if item else b"w\x05false", ()
        case None:
            return b"w\x09undefined", ()
        case Atom():
            return atom_wire(item), ()
        case str():
            try:
                return b"", (item.encode(),)
            except UnicodeEncodeError:
                raise TermError("text with a lone surrogate has no UTF-8 form") from None
        case float():
            if not math.isfinite(item):
                raise TermError(f"Erlang has no float {item}")
            return struct.pack(">cd", b"F", item), ()
        case ImproperList():
            return _tagged(b"l", len(item.items)) if item.items else b"", (*item.items, item.tail)
        case dict() | Mapping():
            return _tagged(b"t", len(item)), chain.from_iterable(_pairs(item, ordered))
        case int():
            return (b"", (int(item),)) if -0x80000000 <= item <= 0x7FFFFFFF else (_big(item), ())
        case tuple():
            return b"", (tuple(item),)
        case bytes() | bytearray() | memoryview():
            return b"", (bytes(item),)
        case Pid() | Reference() | Port() | Fun():
            return item.wire, ()
        case BitString():
            return _tagged(b"M", len(item.data)) + bytes([item.bits]) + item.data, ()
        case Export() if 0 <= item.arity < 256:
            return b"q" + atom_wire(item.module) + atom_wire(item.function) + _SMALL[item.arity], ()
    raise TermError(f"a {type(item).__name__} has no Erlang form")


def _pairs(mapping: Mapping[Term, Term], ordered: bool) -> Iterable[tuple[Term, Term]]:
    pairs = mapping.pairs if isinstance(mapping, Map) else mapping.items()
    if len(mapping) < 2:
        return pairs
    kinds = set(map(type, mapping))
    if not ordered and type(mapping) is dict and len(kinds) < 2 and tuple not in kinds:
        return pairs
    # A node drops the connection over a repeated key, and "a" and b"a" are one key to it.
    keyed = {_Ready(identity(key)): value for key, value in pairs}
    if len(keyed) != len(mapping):
        raise TermError("two keys of a map are the same Erlang term")
    return sorted(keyed.items()) if ordered else keyed.items()


def _big(value: int) -> bytes:
    digits = abs(value).to_bytes((value.bit_length() + 7) // 8, "little")
    head = b"n%c" % len(digits) if len(digits) < 256 else _tagged(b"o", len(digits))
    return head + bytes([value < 0]) + digits
