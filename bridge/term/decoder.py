"""Reads the external term format, with an explicit stack so that depth costs no recursion.

The commonest tags are read inside the loop of `decode_at`, for speed. The others have a function each, in `_LEAVES`.
"""

from __future__ import annotations

import math
import struct
import zlib
from collections.abc import Callable

import bridge.term.tags as tags
from bridge.term.dialect import ERLANG, Dialect
from bridge.term.maps import map_of
from bridge.term.tags import (
    BINARY,
    INTEGER,
    LARGE_TUPLE,
    LIST,
    MAP,
    NEW_PID,
    NEWER_REFERENCE,
    NIL,
    SMALL_ATOM_UTF8,
    SMALL_INTEGER,
    SMALL_TUPLE,
)
from bridge.term.types import (
    MAX_ATOM_LENGTH,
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
)

MAX_INFLATED = 128 << 20  # A few kilobytes of zlib can stand for gigabytes.
MAX_VALUES = 5_000_000  # One byte of a term, `[]`, takes 64 as a Python object.
_CACHE_SIZE = 10_000  # Atoms and pids recur; the bound keeps a peer from growing the cache for ever.

_IN_TUPLE, _IN_LIST, _IN_MAP = range(3)
_u32 = struct.Struct(">I").unpack_from
_i32 = struct.Struct(">i").unpack_from
_new = object.__new__
_ATOM_TAGS = {
    # Each has the width of its length, and its encoding.
    SMALL_ATOM_UTF8: (1, "utf-8"),
    tags.ATOM_UTF8: (2, "utf-8"),
    tags.SMALL_ATOM: (1, "latin-1"),
    tags.ATOM: (2, "latin-1"),
}
_PORT_LAYOUTS = {tags.NEW_PORT: ">II", tags.PORT: ">IB", tags.V4_PORT: ">QI"}


class UnknownTerm(TermError):
    """A term of a kind that is newer than this decoder. Its length is unknown, so nothing after it can be read.

    If the outermost term is a tuple, `before` holds its elements up to the one with the unknown term in it.
    """

    def __init__(self, tag: int, before: tuple[Term, ...] = ()) -> None:
        super().__init__(tag, before)
        self.tag, self.before = tag, before

    def __str__(self) -> str:
        return f"unknown term tag {self.tag}"


def decode(data: bytes, *, max_inflated: int = MAX_INFLATED, max_values: int = MAX_VALUES) -> Term:
    """The term that `data` holds, as `binary_to_term/1` would read it."""
    data = bytes(data)
    if data[:1] != bytes([tags.VERSION]):
        raise TermError("an encoded term starts with the byte 131")
    start = 1
    if data[1:2] == bytes([tags.COMPRESSED]):
        data, start = _inflate(data, max_inflated), 0
    term, end, _ = decode_at(data, start, max_values)
    if end != len(data):
        raise TermError(f"{len(data) - end} bytes follow the term")
    return term


def decode_at(data: bytes, at: int, max_values: int = MAX_VALUES, dialect: Dialect = ERLANG) -> tuple[Term, int, int]:
    """The term whose tag is at `at`, the position after it, and the number of values inside it."""
    # The open container is of `kind`, has `items` so far, and lacks `left` more. `stack` holds those around it.
    stack: list[tuple[int, int, list[Term]]] = []
    kind, left, values = _IN_TUPLE, 0, 0
    items: list[Term] = stack  # No container is open yet, so any list will do.
    known = dialect.decoded
    value: Term
    try:
        while True:
            tag = data[at]
            if tag == SMALL_ATOM_UTF8 or (tag == NEW_PID and data[at + 1] == SMALL_ATOM_UTF8):
                end = at + 2 + data[at + 1] if tag == SMALL_ATOM_UTF8 else at + 15 + data[at + 2]
                try:
                    value = known[data[at:end]]
                except KeyError:
                    value = _learn(data, at, end, dialect)
                at = end
            elif tag == SMALL_TUPLE and data[at + 1]:
                stack.append((kind, left, items))
                kind, left, items = _IN_TUPLE, data[at + 1], []
                at += 2
                values += left
                if values > max_values or len(stack) > MAX_DEPTH:
                    raise _too_much(values, max_values)
                continue
            elif tag == SMALL_INTEGER:
                value = data[at + 1]
                at += 2
            elif tag == BINARY:
                end = at + 5 + _u32(data, at + 1)[0]
                value = data[at + 5 : end]
                at = end
            elif (
                tag == NEWER_REFERENCE and data[at + 3] == SMALL_ATOM_UTF8 and not data[at + 1] and 0 < data[at + 2] < 6
            ):
                end = at + 9 + data[at + 4] + 4 * data[at + 2]
                value = _new(Reference)
                value.wire = data[at:end]
                at = end
            elif tag == INTEGER:
                value = _i32(data, at + 1)[0]
                at += 5
            elif tag == NIL:
                value = []
                at += 1
            elif tag in (LIST, MAP, LARGE_TUPLE):
                count = _u32(data, at + 1)[0]
                at += 5
                if tag == LIST:
                    count += 1
                elif tag == MAP:
                    count *= 2
                if count > len(data) - at:
                    raise IndexError
                values += count
                if values > max_values or (count and len(stack) >= MAX_DEPTH):
                    raise _too_much(values, max_values)
                if tag == LIST and kind == _IN_LIST and left == 1:
                    left = count  # A list as the tail of a list goes on with it.
                    continue
                if count:
                    stack.append((kind, left, items))
                    kind, left, items = _IN_LIST if tag == LIST else _IN_MAP if tag == MAP else _IN_TUPLE, count, []
                    continue
                value = {} if tag == MAP else ()
            elif tag in _LEAVES:
                value, at = _LEAVES[tag](data, at)
                if tag == tags.STRING and (values := values + len(value)) > max_values:
                    raise _too_much(values, max_values)
            elif tag in _ATOM_TAGS:
                name, at = _name(data, at)
                value = dialect.term_of(name)
            else:
                outer_kind, _, before = stack[1] if len(stack) > 1 else (kind, left, items)
                raise UnknownTerm(tag, tuple(before) if outer_kind == _IN_TUPLE else ())

            while left == 1:
                if kind == _IN_TUPLE:
                    items.append(value)
                    value = tuple(items)
                elif kind == _IN_MAP:
                    items.append(value)
                    value = map_of(items[::2], items[1::2])
                elif type(value) is list:
                    items += value
                    value = items
                elif items:
                    value = ImproperList(items, value)
                kind, left, items = stack.pop()
            if not left:
                if at > len(data):
                    raise IndexError
                return value, at, values
            items.append(value)
            left -= 1
    except (IndexError, struct.error):
        raise TermError("the term is cut short") from None


def _too_much(values: int, max_values: int) -> TermError:
    if values > max_values:
        return TermError(f"the term holds more than {max_values:,} values")
    return TermError(f"the term is nested more than {MAX_DEPTH:,} deep")


def _learn(data: bytes, at: int, end: int, dialect: Dialect) -> Term:
    """Reads an atom or a pid that is not in the cache, and puts it there."""
    if end > len(data):
        raise IndexError
    value = _pid(data, at)[0] if data[at] == NEW_PID else dialect.term_of(_name(data, at)[0])
    if len(dialect.decoded) >= _CACHE_SIZE:
        dialect.decoded.clear()
    dialect.decoded[data[at:end]] = value
    return value


def _inflate(data: bytes, limit: int) -> bytes:
    size = int.from_bytes(data[2:6])
    if size > limit:
        raise TermError(f"the term would inflate to {size:,} bytes; the limit is {limit:,}")
    stream = zlib.decompressobj()
    try:
        plain = stream.decompress(data[6:], size + 1)
    except zlib.error as error:
        raise TermError(f"the compressed term is damaged: {error}") from None
    if len(plain) != size or not stream.eof or stream.unused_data:
        raise TermError("the compressed term does not have the size that it states")
    return plain


def _sized(data: bytes, at: int, width: int, skip: int = 0) -> tuple[bytes, int]:
    """The bytes counted by the `width`-byte length after the tag, which `skip` bytes separate from it."""
    start = at + 1 + width + skip
    end = start + int.from_bytes(data[at + 1 : at + 1 + width])
    if end > len(data):
        raise IndexError
    return data[start:end], end


def _name(data: bytes, at: int) -> tuple[Atom, int]:
    tag = data[at]
    if tag not in _ATOM_TAGS:
        raise TermError(f"expected an atom, found tag {tag}")
    width, encoding = _ATOM_TAGS[tag]
    text, end = _sized(data, at, width)
    try:
        name = text.decode(encoding)
    except UnicodeDecodeError:
        raise TermError("an atom is not valid UTF-8") from None
    if len(name) > MAX_ATOM_LENGTH:
        raise TermError(f"an atom is longer than {MAX_ATOM_LENGTH} characters")
    return Atom(name), end


def _fields(layout: str, data: bytes, at: int) -> tuple[tuple[int, ...], int]:
    return struct.unpack_from(layout, data, at), at + struct.calcsize(layout)


def _pid(data: bytes, at: int) -> tuple[Term, int]:
    node, after = _name(data, at + 1)
    fields, end = _fields(">III" if data[at] == NEW_PID else ">IIB", data, after)
    return Pid(node, *fields), end


def _port(data: bytes, at: int) -> tuple[Term, int]:
    node, after = _name(data, at + 1)
    fields, end = _fields(_PORT_LAYOUTS[data[at]], data, after)
    return Port(node, *fields), end


def _reference(data: bytes, at: int) -> tuple[Term, int]:
    if data[at] == tags.REFERENCE:
        node, after = _name(data, at + 1)
        (word, creation), end = _fields(">IB", data, after)
        return Reference(node, creation, (word,)), end
    count = int.from_bytes(data[at + 1 : at + 3])
    node, after = _name(data, at + 3)
    fields, end = _fields(f">{'I' if data[at] == NEWER_REFERENCE else 'B'}{count}I", data, after)
    return Reference(node, fields[0], fields[1:]), end


def _float(data: bytes, at: int) -> tuple[Term, int]:
    if data[at] == tags.NEW_FLOAT:
        value, end = struct.unpack_from(">d", data, at + 1)[0], at + 9
    else:
        try:
            value, end = float(data[at + 1 : at + 32].rstrip(b"\0")), at + 32
        except ValueError:
            raise TermError("a float's text is no number") from None
    if not math.isfinite(value):
        raise TermError("Erlang has no NaN and no infinity")
    return value, end


def _big(data: bytes, at: int) -> tuple[Term, int]:
    digits, end = _sized(data, at, 1 if data[at] == tags.SMALL_BIG else 4, skip=1)
    magnitude = int.from_bytes(digits, "little")
    return -magnitude if data[end - len(digits) - 1] else magnitude, end


def _byte_list(data: bytes, at: int) -> tuple[Term, int]:
    values, end = _sized(data, at, 2)
    return list(values), end


def _bits(data: bytes, at: int) -> tuple[Term, int]:
    value, end = _sized(data, at, 4, skip=1)
    bits = data[at + 5]
    return value if bits == (8 if value else 0) else BitString(value, bits), end


def _export(data: bytes, at: int) -> tuple[Term, int]:
    module, at = _name(data, at + 1)
    function, at = _name(data, at)
    if data[at] != SMALL_INTEGER:
        raise TermError("a fun's arity is no small integer")
    return Export(module, function, data[at + 1]), at + 2


def _fun(data: bytes, at: int) -> tuple[Term, int]:
    end = at + 1 + _u32(data, at + 1)[0]
    module, after = _name(data, at + 30)
    if not after < end <= len(data):
        raise IndexError
    return Fun(module, data[at + 5], data[at:end]), end


_LEAVES: dict[int, Callable[[bytes, int], tuple[Term, int]]] = {
    **dict.fromkeys((NEW_PID, tags.PID), _pid),
    **dict.fromkeys(_PORT_LAYOUTS, _port),
    **dict.fromkeys((NEWER_REFERENCE, tags.NEW_REFERENCE, tags.REFERENCE), _reference),
    **dict.fromkeys((tags.NEW_FLOAT, tags.FLOAT), _float),
    **dict.fromkeys((tags.SMALL_BIG, tags.LARGE_BIG), _big),
    tags.BIT_BINARY: _bits,
    SMALL_TUPLE: lambda _, at: ((), at + 2),  # Only the empty tuple is left for this table.
    tags.STRING: _byte_list,
    tags.NEW_FUN: _fun,
    tags.EXPORT: _export,
}
