"""Reads the external term format, with an explicit stack so that depth costs no recursion."""

from __future__ import annotations

import math
import struct
import zlib
from collections.abc import Callable

from bridge.term.types import (
    MAX_ATOM_LENGTH,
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
    atom_term,
)

MAX_INFLATED = 128 << 20  # A few kilobytes of zlib can stand for gigabytes.
MAX_VALUES = 5_000_000  # One byte of a term, `[]`, takes 64 as a Python object.
_CACHE_SIZE = 10_000  # Atoms and pids recur; the bound keeps a peer from growing the cache for ever.
_HASHABLE_DEPTH = 16  # Python hashes tuples by unguarded C recursion.

_TUPLE, _LIST, _MAP = range(3)
_u32 = struct.Struct(">I").unpack_from
_i32 = struct.Struct(">i").unpack_from
_new = object.__new__
_known: dict[bytes, Term] = {}


def decode(data: bytes, *, max_inflated: int = MAX_INFLATED, max_values: int = MAX_VALUES) -> Term:
    """The term that `data` holds, as `binary_to_term/1` would read it."""
    data = bytes(data)
    if data[:1] != b"\x83":
        raise TermError("an encoded term starts with the byte 131")
    start = 1
    if data[1:2] == b"P":
        data, start = _inflate(data, max_inflated), 0
    term, end, _ = decode_at(data, start, max_values)
    if end != len(data):
        raise TermError(f"{len(data) - end} bytes follow the term")
    return term


def decode_at(data: bytes, at: int, max_values: int = MAX_VALUES) -> tuple[Term, int, int]:
    """The term whose tag is at `at`, the position after it, and the number of values inside it."""
    stack: list[tuple[int, int, list[Term]]] = []
    kind, left, values = _TUPLE, 0, 0
    items: list[Term] = stack
    value: Term
    try:
        while True:
            tag = data[at]
            if tag == 119 or (tag == 88 and data[at + 1] == 119):
                end = at + 2 + data[at + 1] if tag == 119 else at + 15 + data[at + 2]
                try:
                    value = _known[data[at:end]]
                except KeyError:
                    value = _learn(data, at, end)
                at = end
            elif tag == 104 and data[at + 1]:
                stack.append((kind, left, items))
                kind, left, items = _TUPLE, data[at + 1], []
                at += 2
                values += left
                if values > max_values or len(stack) > MAX_DEPTH:
                    raise _too_much(values, max_values)
                continue
            elif tag == 97:
                value = data[at + 1]
                at += 2
            elif tag == 109:
                end = at + 5 + _u32(data, at + 1)[0]
                value = data[at + 5 : end]
                at = end
            elif tag == 90 and data[at + 3] == 119 and not data[at + 1] and 0 < data[at + 2] < 6:
                end = at + 9 + data[at + 4] + 4 * data[at + 2]
                value = _new(Reference)
                value.wire = data[at:end]
                at = end
            elif tag == 98:
                value = _i32(data, at + 1)[0]
                at += 5
            elif tag == 106:
                value = []
                at += 1
            elif tag == 108 or tag == 116 or tag == 105:
                count = _u32(data, at + 1)[0]
                at += 5
                if tag == 108:
                    count += 1
                elif tag == 116:
                    count *= 2
                if count > len(data) - at:
                    raise IndexError
                values += count
                if values > max_values or (count and len(stack) >= MAX_DEPTH):
                    raise _too_much(values, max_values)
                if tag == 108 and kind == _LIST and left == 1:
                    left = count  # A list as the tail of a list goes on with it.
                    continue
                if count:
                    stack.append((kind, left, items))
                    kind, left, items = _LIST if tag == 108 else _MAP if tag == 116 else _TUPLE, count, []
                    continue
                value = {} if tag == 116 else ()
            elif tag in _LEAVES:
                value, at = _LEAVES[tag](data, at)
                if tag == 107 and (values := values + len(value)) > max_values:
                    raise _too_much(values, max_values)
            else:
                raise TermError(f"unknown term tag {tag}")

            while left == 1:
                if kind == _TUPLE:
                    items.append(value)
                    value = tuple(items)
                elif kind == _MAP:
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


def _learn(data: bytes, at: int, end: int) -> Term:
    if end > len(data):
        raise IndexError
    value, _ = _LEAVES[data[at]](data, at)
    if len(_known) >= _CACHE_SIZE:
        _known.clear()
    _known[data[at:end]] = value
    return value


def map_of(keys: list[Term], values: list[Term]) -> Term:
    if all(map(_hashable, keys)):
        plain = dict(zip(keys, values, strict=True))
        if len(plain) == len(keys):
            return plain
    return Map(zip(keys, values, strict=True))


def _hashable(key: Term, depth: int = 0) -> bool:
    if type(key) is tuple:
        return depth < _HASHABLE_DEPTH and all(_hashable(part, depth + 1) for part in key)
    return type(key) not in (list, dict, Map, ImproperList)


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
    if tag not in (100, 115, 118, 119):
        raise TermError(f"expected an atom, found tag {tag}")
    text, end = _sized(data, at, 2 if tag in (100, 118) else 1)
    try:
        name = text.decode("utf-8" if tag >= 118 else "latin-1")
    except UnicodeDecodeError:
        raise TermError("an atom is not valid UTF-8") from None
    if len(name) > MAX_ATOM_LENGTH:
        raise TermError(f"an atom is longer than {MAX_ATOM_LENGTH} characters")
    return Atom(name), end


def _atom(data: bytes, at: int) -> tuple[Term, int]:
    name, end = _name(data, at)
    return atom_term(name), end


def _fields(layout: str, data: bytes, at: int) -> tuple[tuple[int, ...], int]:
    return struct.unpack_from(layout, data, at), at + struct.calcsize(layout)


def _pid(data: bytes, at: int) -> tuple[Term, int]:
    node, after = _name(data, at + 1)
    fields, end = _fields(">III" if data[at] == 88 else ">IIB", data, after)
    return Pid(node, *fields), end


def _port(data: bytes, at: int) -> tuple[Term, int]:
    node, after = _name(data, at + 1)
    fields, end = _fields({89: ">II", 102: ">IB", 120: ">QI"}[data[at]], data, after)
    return Port(node, *fields), end


def _reference(data: bytes, at: int) -> tuple[Term, int]:
    if data[at] == 101:
        node, after = _name(data, at + 1)
        (word, creation), end = _fields(">IB", data, after)
        return Reference(node, creation, (word,)), end
    count = int.from_bytes(data[at + 1 : at + 3])
    node, after = _name(data, at + 3)
    fields, end = _fields(f">{'I' if data[at] == 90 else 'B'}{count}I", data, after)
    return Reference(node, fields[0], fields[1:]), end


def _float(data: bytes, at: int) -> tuple[Term, int]:
    if data[at] == 70:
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
    digits, end = _sized(data, at, 1 if data[at] == 110 else 4, skip=1)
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
    if data[at] != 97:
        raise TermError("a fun's arity is no small integer")
    return Export(module, function, data[at + 1]), at + 2


def _fun(data: bytes, at: int) -> tuple[Term, int]:
    end = at + 1 + _u32(data, at + 1)[0]
    module, after = _name(data, at + 30)
    if not after < end <= len(data):
        raise IndexError
    return Fun(module, data[at + 5], data[at:end]), end


_LEAVES: dict[int, Callable[[bytes, int], tuple[Term, int]]] = {
    **dict.fromkeys((100, 115, 118, 119), _atom),
    **dict.fromkeys((88, 103), _pid),
    **dict.fromkeys((89, 102, 120), _port),
    **dict.fromkeys((90, 101, 114), _reference),
    **dict.fromkeys((70, 99), _float),
    **dict.fromkeys((110, 111), _big),
    77: _bits,
    104: lambda _, at: ((), at + 2),
    107: _byte_list,
    112: _fun,
    113: _export,
}
