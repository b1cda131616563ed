"""Erlang terms: their Python types, their binary form and their text form."""

from bridge.term.decoder import decode
from bridge.term.encoder import encode
from bridge.term.maps import Map
from bridge.term.text import format_term
from bridge.term.types import (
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

__all__ = [
    "Atom",
    "BitString",
    "Export",
    "Fun",
    "ImproperList",
    "Map",
    "Pid",
    "Port",
    "Reference",
    "Term",
    "TermError",
    "decode",
    "encode",
    "format_term",
]
