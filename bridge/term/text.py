"""Prints terms in Erlang syntax, on one line and free of control characters."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator, Mapping

from bridge.term.types import MAX_DEPTH, Atom, BitString, Export, Fun, ImproperList, Map, Pid, Port, Reference, Term

_BARE_ATOM = re.compile(r"[a-z][a-zA-Z0-9_@]*")
_RESERVED = re.compile(
    "after|and|andalso|band|begin|bnot|bor|bsl|bsr|bxor|case|catch|cond|div|else|end|fun|if|let|maybe"
    "|not|of|or|orelse|receive|rem|try|when|xor"
)
_ESCAPES = {"\n": r"\n", "\t": r"\t", "\r": r"\r", "\\": "\\\\"}
_DECIMAL_BITS = 14_000  # Python refuses to print longer integers in decimal.


class _Syntax(str):
    """Punctuation, as opposed to a term that is text."""


_COMMA, _ARROW, _BAR = _Syntax(","), _Syntax(" => "), _Syntax("|")


def format_term(term: Term, limit: int | None = None) -> str:
    """`term` in Erlang syntax, cut off with `...` after `limit` characters."""
    out: list[str] = []
    size = 0
    stack: list[Iterator[Term]] = [iter((term,))]
    while stack:
        item = next(stack[-1], stack)
        if item is stack:
            stack.pop()
        elif isinstance(item, tuple | list | ImproperList | Mapping):
            if len(stack) > MAX_DEPTH:  # It contains itself.
                return "".join(out) + "..."
            stack.append(_parts(item))
        else:
            out.append(item if isinstance(item, _Syntax) else _leaf(item, limit))
            size += len(out[-1])
            if limit is not None and size > limit:
                return "".join(out)[:limit] + "..."
    return "".join(out)


def _parts(item: Term) -> Iterator[Term]:
    groups: Iterable[Iterable[Term]]
    if isinstance(item, Mapping):
        pairs = item.pairs if isinstance(item, Map) else item.items()
        opening, groups, closing = "#{", ((key, _ARROW, value) for key, value in pairs), "}"
    elif isinstance(item, tuple):
        opening, groups, closing = "{", zip(item), "}"
    else:
        opening, groups, closing = "[", zip(item.items if isinstance(item, ImproperList) else item), "]"
    yield _Syntax(opening)
    for position, group in enumerate(groups):
        if position:
            yield _COMMA
        yield from group
    if isinstance(item, ImproperList):
        yield from (_BAR, item.tail)
    yield _Syntax(closing)


def _leaf(item: Term, limit: int | None) -> str:
    match item:
        case Atom():
            return item.name if _BARE_ATOM.fullmatch(item) and not _RESERVED.fullmatch(item) else _quoted(item, "'")
        case bool():
            return "true" if item else "false"
        case None:
            return "undefined"
        case int():
            return str(int(item)) if item.bit_length() < _DECIMAL_BITS else f"{'-' * (item < 0)}16#{abs(item):X}"
        case float():
            digits, _, exponent = repr(float(item)).partition("e")
            return (digits if "." in digits else digits + ".0") + (f"e{int(exponent)}" if exponent else "")
        case str():
            return _binary(item[:limit].encode(errors="replace"))
        case bytes() | bytearray() | memoryview():
            return _binary(bytes(item[:limit]))
        case BitString(data, bits):
            return "<<" + ",".join([*map(str, data[:-1][:limit]), f"{data[-1] >> (8 - bits)}:{bits}"]) + ">>"
        case Pid():
            return f"<{Atom(item.node)!r}.{item.id}.{item.serial}>"
        case Port():
            return f"#Port<{Atom(item.node)!r}.{item.id}>"
        case Reference():
            return f"#Ref<{Atom(item.node)!r}.{'.'.join(map(str, reversed(item.words)))}>"
        case Export():
            return f"fun {Atom(item.module)!r}:{Atom(item.function)!r}/{item.arity}"
        case Fun():
            return f"#Fun<{item.module!r}/{item.arity}>"
    return f"#Python<{type(item).__name__}>"


def _binary(data: bytes) -> str:
    try:
        text = data.decode()
    except UnicodeDecodeError:
        text = ""
    if not text or not all(char.isprintable() or char in _ESCAPES for char in text):
        return "<<" + ",".join(map(str, data)) + ">>"
    return "<<" + _quoted(text, '"') + ("" if text.isascii() else "/utf8") + ">>"


def _quoted(text: str, quote: str) -> str:
    def escape(char: str) -> str:
        if char == quote:
            return "\\" + char
        return _ESCAPES.get(char) or (char if char.isprintable() else f"\\x{{{ord(char):X}}}")

    return quote + "".join(map(escape, text)) + quote
