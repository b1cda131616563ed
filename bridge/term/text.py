"""Prints terms in Erlang syntax, on one line and free of control characters.

This module knows Python's built-in types. Our own types derive from `Printed` and say how they are spelled.
"""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator, Mapping

_BARE_ATOM = re.compile(r"[a-z][a-zA-Z0-9_@]*")
_RESERVED = re.compile(
    "after|and|andalso|band|begin|bnot|bor|bsl|bsr|bxor|case|catch|cond|div|else|end|fun|if|let|maybe"
    "|not|of|or|orelse|receive|rem|try|when|xor"
)
_ESCAPES = {"\n": r"\n", "\t": r"\t", "\r": r"\r", "\\": "\\\\"}
_DECIMAL_BITS = 14_000  # Python refuses to print longer integers in decimal.
_MAX_DEPTH = 1_000_000  # No term that the codec accepts is deeper, so a deeper value contains itself.
_UNICODE = range(0x110000)


class Syntax(str):
    """Text that is printed as it is, as opposed to a term that is text."""


class Printed:
    """Gives a type its Erlang syntax as `repr`."""

    __slots__ = ()

    def _spelling(self, limit: int | None) -> Iterable[object]:
        """The pieces of its syntax, each a `Syntax` or a term. What lies beyond `limit` may be left out."""
        raise NotImplementedError

    def __repr__(self) -> str:
        return format_term(self)


_COMMA, _ARROW = Syntax(","), Syntax(" => ")


def format_term(term: object, limit: int | None = None, *, strings: bool = False) -> str:
    """`term` in Erlang syntax, cut off with `...` after `limit` characters.

    With `strings`, a list that looks like text is shown in quotes, as in Erlang's shell.
    """
    out: list[str] = []
    size = 0
    stack: list[Iterator[object]] = [iter((term,))]
    while stack:
        item = next(stack[-1], stack)
        if item is stack:
            stack.pop()
            continue
        if strings and isinstance(item, list) and (text := _as_text(item[:limit])):
            item = Syntax(_quoted(text, '"'))
        if isinstance(item, tuple | list | Mapping | Printed):
            if len(stack) > _MAX_DEPTH + 1:
                return "".join(out) + "..."
            stack.append(iter(item._spelling(limit) if isinstance(item, Printed) else _container(item)))
        else:
            out.append(item if isinstance(item, Syntax) else _leaf(item, limit))
            size += len(out[-1])
            if limit is not None and size > limit:
                return "".join(out)[:limit] + "..."
    return "".join(out)


def format_atom(name: str) -> str:
    return str(name) if _BARE_ATOM.fullmatch(name) and not _RESERVED.fullmatch(name) else _quoted(name, "'")


def with_commas(groups: Iterable[Iterable[object]]) -> Iterator[object]:
    for position, group in enumerate(groups):
        if position:
            yield _COMMA
        yield from group


def _container(item: tuple[object, ...] | list[object] | Mapping[object, object]) -> Iterator[object]:
    groups: Iterable[Iterable[object]]
    if isinstance(item, Mapping):
        opening, groups, closing = "#{", ((key, _ARROW, value) for key, value in item.items()), "}"
    elif isinstance(item, tuple):
        opening, groups, closing = "{", zip(item), "}"
    else:
        opening, groups, closing = "[", zip(item), "]"
    yield Syntax(opening)
    yield from with_commas(groups)
    yield Syntax(closing)


def _leaf(item: object, limit: int | None) -> str:
    match item:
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
    return f"#Python<{type(item).__name__}>"


def _as_text(codes: list[object]) -> str | None:
    """The text that `codes` spell, if it is printable and mostly ASCII. Most large numbers are printable too."""
    characters = [chr(code) for code in codes if type(code) is int and code in _UNICODE]
    text = "".join(characters)
    mostly_ascii = 2 * sum(map(str.isascii, characters)) > len(codes)
    return text if len(text) == len(codes) and mostly_ascii and _is_readable(text) else None


def _is_readable(text: str) -> bool:
    return all(char.isprintable() or char in _ESCAPES for char in text)


def _binary(data: bytes) -> str:
    try:
        text = data.decode()
    except UnicodeDecodeError:
        text = ""
    if not text or not _is_readable(text):
        return "<<" + ",".join(map(str, data)) + ">>"
    return "<<" + _quoted(text, '"') + ("" if text.isascii() else "/utf8") + ">>"


def _quoted(text: str, quote: str) -> str:
    def escape(char: str) -> str:
        if char == quote:
            return "\\" + char
        return _ESCAPES.get(char) or (char if char.isprintable() else f"\\x{{{ord(char):X}}}")

    return quote + "".join(map(escape, text)) + quote
