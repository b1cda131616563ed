"""Writes the external term format, with an explicit stack so that depth costs no recursion."""

from __future__ import annotations

import math
import struct
from collections.abc import Iterable, Iterator, Mapping
from itertools import chain

import bridge.term.tags as tags
from bridge.term.dialect import ERLANG, Dialect
from bridge.term.objects import is_record, plain_value
from bridge.term.text import format_term
from bridge.term.types import (
    MAX_DEPTH,
    Atom,
    BitString,
    Export,
    Fun,
    ImproperList,
    Pid,
    Port,
    Reference,
    Term,
    TermError,
    atom_wire,
)

_CACHE_SIZE = 10_000  # Atoms recur. The bound keeps a program that makes ever new ones from filling the cache.
_TRUSTED_DEPTH = 64  # Only a value that is nested deeper than this is checked for containing itself.
_MAX_STEPS = 12  # An error shows this many steps of the way to a bad value, so that it fits on a line.
_MAX_KEY = 40  # It shows this many characters of each key on that way.
_DISTINCT_KEYS = {Atom, str, bytes, int, float, Pid, Reference}  # Unequal keys of one such type are unequal terms.

_SMALL_INTEGERS = [bytes([tags.SMALL_INTEGER, value]) for value in range(256)]
_SMALL_TUPLES = [bytes([tags.SMALL_TUPLE, size]) for size in range(256)]
_TRUE, _FALSE = atom_wire("true"), atom_wire("false")
_counted = struct.Struct(">BI").pack
_signed = struct.Struct(">Bi").pack
_atoms: dict[str, bytes] = {}


class _Encoded(bytes):
    """Bytes that are in the binary form already."""


class _TooDeep(TermError):
    """The value contains itself, or is nested too deeply. No single part of it is at fault."""


_NIL = _Encoded([tags.NIL])


def encode(term: Term) -> bytes:
    """The binary form of `term`, as `binary_to_term/1` reads it."""
    try:
        return encode_after(bytes([tags.VERSION]), term)
    except TermError as error:
        raise with_place(error, term) from None


def identity(term: Term, dialect: Dialect = ERLANG) -> bytes:
    """Bytes that are equal exactly when the terms are (`=:=`): maps are put in one order."""
    try:
        return encode_after(b"", term, dialect, ordered=True)
    except RecursionError:
        raise _TooDeep("maps are nested too deeply as keys of each other") from None


def encode_after(prefix: bytes, term: Term, dialect: Dialect = ERLANG, *, ordered: bool = False) -> bytes:
    """`prefix`, then `term` without a version byte. The commonest types are handled in the loop, for speed."""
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
                out.append(_SMALL_TUPLES[len(item)] if len(item) < 256 else _counted(tags.LARGE_TUPLE, len(item)))
                inner = item
            elif kind is bytes:
                out += _counted(tags.BINARY, len(item)), item
                continue
            elif kind is int and -0x80000000 <= item <= 0x7FFFFFFF:
                out.append(_SMALL_INTEGERS[item] if 0 <= item < 256 else _signed(tags.INTEGER, item))
                continue
            elif kind is Pid or kind is Reference:
                out.append(item.wire)
                continue
            elif kind is _Encoded:
                out.append(item)
                continue
            else:
                head, inner = _other(item, dialect, ordered) or (b"", (plain_value(item),))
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
    """Adds `item` to `path`, which holds the containers that `item` is inside of, by id."""
    while len(path) >= depth - _TRUSTED_DEPTH:
        path.popitem()
    if id(item) in path:
        raise _TooDeep("the value contains itself")
    if depth > MAX_DEPTH:
        raise _TooDeep(f"the value is nested more than {MAX_DEPTH:,} deep")
    path[id(item)] = item
    return path


def _learn(name: str) -> bytes:
    if len(_atoms) >= _CACHE_SIZE:
        _atoms.clear()
    wire = _atoms[name] = atom_wire(name)
    return wire


def _other(item: Term, dialect: Dialect, ordered: bool) -> tuple[bytes, Iterable[Term]] | None:
    """The bytes that open a less common term, and the values that follow them. It is None for other objects."""
    match item:
        case list():
            return (_counted(tags.LIST, len(item)), chain(item, (_NIL,))) if item else (_NIL, ())
        case bool():
            return _TRUE if item else _FALSE, ()
        case None:
            return dialect.none_wire, ()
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
            return struct.pack(">Bd", tags.NEW_FLOAT, item), ()
        case ImproperList():
            return _counted(tags.LIST, len(item.items)) if item.items else b"", (*item.items, item.tail)
        case dict() | Mapping():
            return _counted(tags.MAP, len(item)), chain.from_iterable(_pairs(item, dialect, ordered))
        case int():
            return (b"", (int(item),)) if -0x80000000 <= item <= 0x7FFFFFFF else (_big(item), ())
        case tuple():
            return b"", (tuple(item),)
        case bytes() | bytearray() | memoryview():
            return b"", (bytes(item),)
        case Pid() | Reference() | Port() | Fun():
            return item.wire, ()
        case BitString():
            return _counted(tags.BIT_BINARY, len(item.data)) + bytes([item.bits]) + item.data, ()
        case Export():
            if not 0 <= item.arity < 256:
                raise TermError(f"a fun of arity {item.arity} has no Erlang form")
            return bytes([tags.EXPORT]) + atom_wire(item.module) + atom_wire(item.function), (item.arity,)
    return None


def _pairs(mapping: Mapping[Term, Term], dialect: Dialect, ordered: bool) -> Iterable[tuple[Term, Term]]:
    if len(mapping) < 2:
        return mapping.items()
    kinds = set(map(type, mapping))
    if not ordered and type(mapping) is dict and len(kinds) == 1 and kinds <= _DISTINCT_KEYS:
        return mapping.items()
    # A node drops the connection over a repeated key, and "a" and b"a" are one key to it.
    keyed = {_Encoded(identity(key, dialect)): value for key, value in mapping.items()}
    if len(keyed) != len(mapping):
        raise TermError("two keys of a map are the same Erlang term")
    return sorted(keyed.items()) if ordered else keyed.items()


def _big(value: int) -> bytes:
    digits = abs(value).to_bytes((value.bit_length() + 7) // 8, "little")
    head = bytes([tags.SMALL_BIG, len(digits)]) if len(digits) < 256 else _counted(tags.LARGE_BIG, len(digits))
    return head + bytes([value < 0]) + digits


# Finding the part that cannot be encoded. This is a second pass, so that the first keeps no record of its way.


def with_place(error: TermError, term: Term, dialect: Dialect = ERLANG) -> TermError:
    """`error`, which came from encoding `term`, with the place of the bad part, such as `[1]['scores'][0].label`."""
    if isinstance(error, _TooDeep):
        return error
    steps: list[str] = []
    stack: list[Iterator[tuple[str, Term]]] = [iter([("", term)])]
    while stack and len(stack) <= MAX_DEPTH:
        for step, item in stack[-1]:
            steps[len(stack) - 1 :] = [step]
            try:
                stack.append(iter(_parts(item, dialect)))
            except TermError as cause:
                way = [step for step in steps if step]
                place = "".join(way if len(way) <= _MAX_STEPS else [*way[: _MAX_STEPS - 1], " ... ", way[-1]])
                return TermError(f"{cause}, at {place}" if place else str(cause))
            break
        else:
            stack.pop()
    return error


def _parts(item: Term, dialect: Dialect) -> Iterable[tuple[str, Term]]:
    """The values inside `item`, each with the Python syntax that reaches it. Raises if `item` itself is bad."""
    if _other(item, dialect, ordered=False) is None:
        plain = plain_value(item)
        is_map = is_record(item) and isinstance(plain, dict)
        return ((f".{name}", value) for name, value in plain.items()) if is_map else [("", plain)]
    match item:
        case list() | tuple():
            return ((f"[{position}]", value) for position, value in enumerate(item))
        case Mapping():
            return chain.from_iterable(((".keys()", key), (_index(key), value)) for key, value in item.items())
        case ImproperList():
            return [(".items", item.items), (".tail", item.tail)]
    return ()


def _index(key: Term) -> str:
    return f"[{key[:_MAX_KEY]!r}]" if isinstance(key, str | bytes) else f"[{format_term(key, _MAX_KEY)}]"
