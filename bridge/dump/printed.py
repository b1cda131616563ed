"""Reads the atoms and functions that the VM prints as text in a dump, as in `'Elixir.Shop':handle_call/3`."""

from __future__ import annotations

import functools
import re

from bridge.model.facts import Function, Shape
from bridge.term import Atom

ATOM = rb"(?:'(?:[^'\\\n]|\\.){0,1024}'|[\w@\x80-\xff]{1,1024})"
"""The pattern of an atom. It has 255 characters at most, each of up to four bytes."""
PID = rb"<(\d{1,10})\.(\d{1,10})\.(\d{1,10})>"
"""The pattern of a pid. The first number stands for its node, and is 0 for the dump's own."""

_FUNCTION = re.compile(rb"(%b):(%b)/(\d{1,3})\b" % (ATOM, ATOM))
_ESCAPE = re.compile(rb"\\([0-3][0-7][0-7]|.)")
_ESCAPED = {b"n": b"\n", b"f": b"\f", b"t": b"\t", b"r": b"\r", b"b": b"\b", b"v": b"\v"}
_CONSTANTS = {b"true": True, b"false": False, b"undefined": None}
_CACHE_SIZE = 1 << 14  # Atoms and functions recur in every process. A node that leaks atoms must not fill our memory.


def text_of(data: bytes) -> str:
    """The VM writes UTF-8, but older releases and some editors leave Latin-1."""
    try:
        return data.decode()
    except UnicodeDecodeError:
        return data.decode("latin-1")


@functools.lru_cache(_CACHE_SIZE)
def atom_shape(name: bytes) -> Shape:
    """The shape of the atom whose name has exactly these bytes."""
    return _CONSTANTS[name] if name in _CONSTANTS else Atom(text_of(name))


def atom(printed: bytes) -> Atom:
    """The atom that is printed like this, with or without quotes. It is cut at the VM's limit."""
    if printed.startswith(b"'"):
        printed = _ESCAPE.sub(_unescaped, printed[1:].removesuffix(b"'"))
    return Atom(text_of(printed)[:255])


def _unescaped(escape: re.Match[bytes]) -> bytes:
    return chr(int(escape[1], 8)).encode() if len(escape[1]) == 3 else _ESCAPED.get(escape[1], escape[1])


@functools.lru_cache(_CACHE_SIZE)
def function(printed: bytes) -> Function | None:
    """The function with which the text starts. The VM also prints such things as `unknown function`."""
    found = _FUNCTION.match(printed)
    return found and Function(str(atom(found[1])), str(atom(found[2])), int(found[3]))
