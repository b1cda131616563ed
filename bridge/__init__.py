"""ddbridge: a deadlock detector for clusters that mix Erlang, Elixir and Python.

The names listed here and in `bridge.term`, `bridge.testing` and `bridge.pyrlang` are public. All else may change.
"""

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
