"""Reads Erlang terms from text, as `file:consult/1` does, and keeps where each part stood."""

from __future__ import annotations

import math
import re
import struct
from collections.abc import Generator
from dataclasses import dataclass
from typing import TypeAlias

from bridge.term.dialect import ERLANG
from bridge.term.encoder import identity
from bridge.term.maps import map_of
from bridge.term.types import MAX_ATOM_LENGTH, Atom, BitString, Export, ImproperList, Term, TermError

MAX_NESTING = 1_000  # No file that a person writes comes near this, and each open level keeps a generator.
MAX_VALUES = 500_000  # Each takes some 200 bytes and a few microseconds, so any text is settled within seconds.
_MAX_DIGITS = 4_000  # Python refuses longer decimals, since converting them takes quadratic time.

_DIGITS = "[0-9]++(?:_[0-9]++)*+"
_NAME = "[0-9A-Za-z_@À-ÖØ-öø-ÿ]*+"
_TOKEN = re.compile(
    r"(?:[\x00-\x20\x80-\xa0]++|%[^\n]*+)*+"
    r"(?:(?P<mark>[][{}(),|:/+\-#]|<<|>>|=>|\.(?=[\x00-\x20\x80-\xa0%]|\Z)|\Z)"
    rf"|(?P<float>{_DIGITS}\.{_DIGITS}(?:[eE][+-]?(?:{_DIGITS})?)?)"
    rf"|(?P<integer>{_DIGITS}(?:#[0-9A-Za-z_]*+)?)"
    rf"|(?P<word>[a-zß-öø-ÿ]{_NAME})"
    r"|(?P<atom>'(?:[^'\\]++|\\\^?.)*+')"
    r'|(?P<string>"(?:[^"\\]++|\\\^?.)*+")'
    r"|(?P<char>\$(?:\\(?:[0-7]{1,3}|x\{[0-9A-Fa-f]*+\}|x[0-9A-Fa-f]{2}|\^?.)|[^\\]))"
    rf"|(?P<other>[A-Z_À-ÖØ-Þ]{_NAME}|.))",
    re.DOTALL,
)
_ESCAPE = re.compile(r"\\(?:([0-7]{1,3})|x\{([0-9A-Fa-f]++)\}|x([0-9A-Fa-f]{2})|\^(.)|(.))", re.DOTALL)
_ESCAPES = dict(zip("bdefnrstv", "\b\x7f\x1b\f\n\r \t\v", strict=True))
_RESERVED = re.compile(
    "after|and|andalso|band|begin|bnot|bor|bsl|bsr|bxor|case|catch|cond|div|end|fun|if|let|not|of|or|orelse"
    "|receive|rem|try|when|xor"
)
_LATIN_1 = re.compile(r"(?:.*\n)?.*%.*coding *[:=] *(?i:latin-1)\b")
_SEGMENT_TYPES = {
    **dict.fromkeys(("integer", "float", "binary", "bytes", "bitstring", "bits", "utf8", "utf16", "utf32"), "type"),
    **dict.fromkeys(("big", "little"), "order"),
    **dict.fromkeys(("signed", "unsigned"), "sign"),
}


class ParseError(TermError):
    """The message says what was expected at this line and column, which count from 1."""

    def __init__(self, text: str, at: int, message: str) -> None:
        super().__init__(message)
        self.line = text.count("\n", 0, at) + 1
        self.column = at - text.rfind("\n", 0, at)


@dataclass(slots=True, eq=False, repr=False)
class Located:
    """A term and its offset in the text. `parts` are those of a tuple or list; an improper tail comes last."""

    value: Term
    at: int
    parts: tuple[Located, ...] = ()


_Reading: TypeAlias = Generator[None, Located, Located]
"""Reads a compound term. It yields to be sent the next term, so that nesting costs no Python stack."""


def parse_terms(text: str) -> list[Located]:
    """The terms of `text`, each ended by a full stop. Raises `ParseError`."""
    parser, terms = _Parser(text), []
    while parser.token:
        terms.append(parser.term())
        parser.expect(".", "a full stop and then white space")
    return terms


def declares_latin_1(text: str) -> bool:
    """Whether one of the first two lines is a comment with `coding: latin-1`."""
    return _LATIN_1.match(text[:512]) is not None


class _Parser:
    def __init__(self, text: str) -> None:
        self._text = text
        self._tokens = _TOKEN.finditer(text)
        self._values = 0
        self.token = ""
        self._advance()

    def _advance(self) -> str:
        """Moves to the next token, and returns the one before it. At the end of the text the token is empty."""
        left = self.token
        if match := next(self._tokens, None):
            self.kind = match.lastgroup or ""
            self.token, self.at = match[self.kind], match.start(self.kind)
        return left

    def _take(self, token: str) -> bool:
        return self.token == token and bool(self._advance())

    def expect(self, token: str, wanted: str = "") -> None:
        if self.kind != "mark" or not self._take(token):
            raise self._unexpected(wanted or f"'{token}'")

    def _unexpected(self, wanted: str) -> ParseError:
        if self.token in ("'", '"'):
            return self._error(f"expected a closing {self.token} for the quote that opens here")
        found = repr(self.token[:30]) if self.token else "the end of the file"
        return self._error(f"expected {wanted}, found {found}")

    def _error(self, message: str, at: int | None = None) -> ParseError:
        return ParseError(self._text, self.at if at is None else at, message)

    def _spend(self, values: int) -> None:
        self._values += values
        if self._values > MAX_VALUES:
            raise self._error(f"more than the limit of {MAX_VALUES:,} values")

    def term(self) -> Located:
        unfinished: list[_Reading] = []
        while True:
            self._spend(1)
            done: Located | None = None
            if self.kind == "mark" and (compound := _COMPOUNDS.get(self.token)):
                if len(unfinished) == MAX_NESTING:
                    raise self._error(f"nested deeper than the limit of {MAX_NESTING:,} levels")
                unfinished.append(compound(self, self.at))
            else:
                done = self._simple()
            while unfinished:
                try:
                    unfinished[-1].send(done) if done else next(unfinished[-1])
                    break
                except StopIteration as finished:
                    unfinished.pop()
                    done = finished.value
            if done and not unfinished:
                return done

    # Terms without parts

    def _simple(self) -> Located:
        at = self.at
        if self.kind in ("integer", "float", "char"):
            return Located(self._number(), at)
        if self.kind == "string":
            codes: list[int] = []
            while self.kind == "string":
                self._spend(len(self.token) - 1)
                codes += map(ord, self._unescaped(self.token[1:-1]))
                self._advance()
            return Located(codes, at, tuple(Located(code, at) for code in codes))
        if self._take("fun"):
            module = self._atom("a module")
            self.expect(":")
            function = self._atom("a function")
            self.expect("/")
            return Located(Export(module, function, self._small("an arity", 255)), at)
        return Located(ERLANG.term_of(self._atom("a term").name), at)

    def _atom(self, wanted: str) -> Atom:
        if self.kind not in ("word", "atom"):
            raise self._unexpected(wanted)
        if self.kind == "word" and _RESERVED.fullmatch(self.token):
            raise self._error(f"expected {wanted}, found the reserved word {self.token}; write it as '{self.token}'")
        name = self.token if self.kind == "word" else self._unescaped(self.token[1:-1])
        if len(name) > MAX_ATOM_LENGTH:
            raise self._error(f"expected an atom of at most {MAX_ATOM_LENGTH} characters, found {len(name):,}")
        self._advance()
        return Atom(name)

    def _small(self, wanted: str, most: int) -> int:
        at = self.at
        if self.kind not in ("integer", "char"):
            raise self._unexpected(wanted)
        if (number := self._number()) > most:
            raise self._error(f"expected {wanted} of at most {most:,}", at)
        return int(number)

    def _number(self) -> int | float:
        token = self.token
        if len(token) > _MAX_DIGITS:
            raise self._error(f"a number is longer than the limit of {_MAX_DIGITS:,} digits")
        try:
            if self.kind == "char":
                value: int | float = ord(self._unescaped(token[1:]))
            elif self.kind == "float":
                value = float(token)
            elif "#" in token:
                base, digits = token.split("#")
                # `int` alone would take base 0, and prefixes such as 0x.
                if not int(base) or any(int(digit, 36) >= int(base) for digit in digits.replace("_", "")):
                    raise ValueError
                value = int(digits, int(base))
            else:
                value = int(token)
            if value == math.inf:
                raise ValueError
        except ParseError:
            raise
        except ValueError:
            raise self._unexpected("a well-formed number") from None
        self._advance()
        return value

    def _unescaped(self, quoted: str) -> str:
        def meaning(escape: re.Match[str]) -> str:
            octal, long_hex, short_hex, control, plain = escape.groups()
            if plain and plain not in "x^":
                return _ESCAPES.get(plain, plain)
            if control:
                return chr(ord(control) & 31)
            code = -1 if plain else int(octal, 8) if octal else int(long_hex or short_hex, 16)
            if not (0 <= code < 0xD800 or 0xDFFF < code < 0xFFFE or 0xFFFF < code < 0x110000):
                raise self._error(r"expected a character such as \x41 or \x{3B1}", self.at + 1 + escape.start())
            return chr(code)

        return _ESCAPE.sub(meaning, quoted)

    # Terms with parts

    def _signed(self, at: int) -> _Reading:
        sign = self._advance()
        if self.token in ("-", "+"):
            raise self._unexpected("a number")
        number = yield
        if type(number.value) not in (int, float):
            raise self._error(f"expected a number after '{sign}'", number.at)
        return Located(-number.value if sign == "-" else number.value, at)

    def _bracketed(self, at: int) -> _Reading:
        self._advance()
        inner = yield
        self.expect(")")
        return inner

    def _tuple(self, at: int) -> _Reading:
        self._advance()
        parts = [] if self.token == "}" else [(yield)]
        while self._take(","):
            parts.append((yield))
        self.expect("}", "',' or '}'")
        return Located(tuple([part.value for part in parts]), at, tuple(parts))

    def _list(self, at: int) -> _Reading:
        parts: list[Located] = []
        tail, levels = None, 0
        while self._take("["):  # `[1 | [2 | ...]]` is one list, however long.
            levels += 1
            if self.token == "]":
                break
            parts.append((yield))
            while self._take(","):
                parts.append((yield))
            if not self._take("|"):
                if self.token != "]":
                    raise self._unexpected("',', '|' or ']'")
                break
        else:
            tail = yield
        for _ in range(levels):
            self.expect("]")
        if tail and type(tail.value) in (list, ImproperList):
            self._spend(len(tail.parts))
            parts += tail.parts
            tail = parts.pop() if type(tail.value) is ImproperList else None
        values = [part.value for part in parts]
        return Located(ImproperList(values, tail.value), at, (*parts, tail)) if tail else Located(values, at, (*parts,))

    def _map(self, at: int) -> _Reading:
        self._advance()
        self.expect("{", "'{' after '#'")
        pairs: dict[bytes, tuple[Term, Term]] = {}
        more = self.token != "}"
        while more:
            key = yield
            self.expect("=>")
            same = identity(key.value)
            self._spend(len(same) // 8)  # Keys within keys are encoded again at each level.
            pairs[same] = (key.value, (yield).value)
            more = self._take(",")
        self.expect("}", "',' or '}'")
        return Located(map_of([key for key, _ in pairs.values()], [value for _, value in pairs.values()]), at)

    def _binary(self, at: int) -> _Reading:
        self._advance()
        pieces: list[str] = []  # Each is a string of 0 and 1, since a segment need not be whole bytes.
        more = self.token != ">>"
        while more:
            is_string = self.kind == "string"
            segment = yield
            size = self._small("a size", 8 * MAX_VALUES) if self._take(":") else None
            types, unit = self._segment_types()
            for value in segment.value if is_string else [segment.value]:
                self._spend((size or 0) * (unit or 1) // 8)
                try:
                    pieces.append(_bits(value, size, unit, types.get("type", "integer"), types.get("order", "big")))
                except (ValueError, OverflowError, KeyError):
                    raise self._error("expected a value that suits its segment's size and type", segment.at) from None
                self._spend(len(pieces[-1]) // 64)
            more = self._take(",")
        self.expect(">>", "',' or '>>'")
        bits = "".join(pieces)
        spare = -len(bits) % 8
        data = int("0" + bits + "0" * spare, 2).to_bytes((len(bits) + spare) // 8)
        return Located(BitString(data, 8 - spare) if spare else data, at)

    def _segment_types(self) -> tuple[dict[str, str], int | None]:
        types: dict[str, str] = {}
        unit, more = None, self._take("/")
        while more:
            if self._take("unit"):
                self.expect(":")
                unit = self._small("a unit", 256)
            elif (
                self.token in _SEGMENT_TYPES and types.setdefault(_SEGMENT_TYPES[self.token], self.token) == self.token
            ):
                self._advance()
            else:
                raise self._unexpected("one type, byte order and sign, such as integer-little-signed")
            more = self._take("-")
        return types, unit


_COMPOUNDS = {
    "{": _Parser._tuple,
    "[": _Parser._list,
    "#": _Parser._map,
    "<<": _Parser._binary,
    "(": _Parser._bracketed,
    "-": _Parser._signed,
    "+": _Parser._signed,
}


def _bits(value: Term, size: int | None, unit: int | None, kind: str, order: str) -> str:
    """One segment of a binary, as the digits 0 and 1."""

    def of(data: bytes) -> str:
        return bin(int.from_bytes(b"\1" + data))[3:]

    if unit == 0 or (unit and size is None and not kind.startswith("b")):
        raise ValueError
    if kind == "integer" and type(value) is int:
        count = (8 if size is None else size) * (unit or 1)
        bits = bin(value & ((1 << count) - 1) | 1 << count)[3:]
        return bits if order == "big" else "".join(bits[max(0, end - 8) : end] for end in range(count, 0, -8))
    if kind == "float" and type(value) in (int, float):
        layout = {16: "e", 32: "f", 64: "d"}[(64 if size is None else size) * (unit or 1)]
        return of(struct.pack((">" if order == "big" else "<") + layout, float(value)))
    if kind.startswith("utf") and type(value) is int and size is None:
        return of(chr(value).encode(kind if kind == "utf8" else f"utf-{kind[3:]}-{order[0]}e"))
    if kind.startswith("b") and type(value) in (bytes, BitString):
        bits = of(value) if type(value) is bytes else of(value.data)[: value.bits - 8]
        unit = unit or (8 if kind in ("binary", "bytes") else 1)
        if len(bits) % unit == 0 if size is None else size * unit <= len(bits):
            return bits if size is None else bits[: size * unit]
    raise ValueError
