"""Pyrlang's interface on top of ddbridge's node, so that a program for Pyrlang runs with only its imports changed.

The modules here are named as Pyrlang's are, and `term` stands for its companion package. `hosted`, `inbox` and `eager`
join them to `bridge.hosting`. docs/migrating.md lists what differs from Pyrlang.
"""

from bridge.pyrlang.errors import (
    BadArgError,
    NodeException,
    ProcessNotFoundError,
    ProcessTimeoutError,
    PyrlangException,
)
from bridge.pyrlang.gen.decorators import call, cast, info
from bridge.pyrlang.gen.server import GenServer, GenServerInterface
from bridge.pyrlang.match import Match, Pattern
from bridge.pyrlang.node import Node
from bridge.pyrlang.node_db import NodeDB
from bridge.pyrlang.process import Process
from bridge.pyrlang.term import NIL, Atom, BitString, Fun, ImproperList, Pid, Reference

__all__ = [
    "NIL",
    "Atom",
    "BadArgError",
    "BitString",
    "Fun",
    "GenServer",
    "GenServerInterface",
    "ImproperList",
    "Match",
    "Node",
    "NodeDB",
    "NodeException",
    "Pattern",
    "Pid",
    "Process",
    "ProcessNotFoundError",
    "ProcessTimeoutError",
    "PyrlangException",
    "Reference",
    "call",
    "cast",
    "info",
]
