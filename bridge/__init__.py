"""ddbridge: a deadlock detector for clusters that mix Erlang, Elixir and Python.

The names listed here and in `bridge.term`, `bridge.testing` and `bridge.pyrlang` are public. All else may change.
"""

import importlib
from typing import TYPE_CHECKING

__all__ = [
    "NO_REPLY",
    "Atom",
    "BridgeError",
    "CallError",
    "CallTimeout",
    "Caller",
    "Caution",
    "CheckResult",
    "Checked",
    "Client",
    "ConfigError",
    "ConnectError",
    "Deadlock",
    "DumpRead",
    "Event",
    "Exit",
    "GenServer",
    "Limits",
    "Mailbox",
    "Member",
    "Network",
    "Node",
    "Note",
    "Pid",
    "Reference",
    "RemoteError",
    "Resolved",
    "Stalled",
    "Suspected",
    "Tls",
    "Uninspected",
    "Watcher",
    "check",
]

# The modules that define those names, lowest layer first.
_HOMES = (
    *("term", "model.errors", "model.events", "dist.settings", "dist.process"),
    *("hosting.server", "hosting.node", "hosting.blocking", "survey.verdict", "beam.watcher", "checking"),
)

if TYPE_CHECKING:
    from bridge.beam.watcher import Watcher
    from bridge.checking import check
    from bridge.dist.process import Mailbox
    from bridge.dist.settings import Limits, Network, Tls
    from bridge.hosting.blocking import Client
    from bridge.hosting.node import Node
    from bridge.hosting.server import NO_REPLY, Caller, GenServer
    from bridge.model.errors import BridgeError, CallError, CallTimeout, ConfigError, ConnectError, Exit, RemoteError
    from bridge.model.events import (
        Caution,
        Checked,
        Deadlock,
        DumpRead,
        Event,
        Member,
        Note,
        Resolved,
        Stalled,
        Suspected,
        Uninspected,
    )
    from bridge.survey.verdict import CheckResult
    from bridge.term import Atom, Pid, Reference
else:

    def __getattr__(name: str) -> object:
        """Imports a name on its first use, because pytest imports this package in every run, used or not."""
        if name == "term":
            return importlib.import_module("bridge.term")
        for home in _HOMES if name in __all__ else ():
            if name in (names := vars(importlib.import_module(f"bridge.{home}"))):
                return globals().setdefault(name, names[name])
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")

    def __dir__() -> list[str]:
        return sorted({*globals(), *__all__})
