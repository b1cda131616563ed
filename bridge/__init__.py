"""ddbridge: a deadlock detector for clusters that mix Erlang, Elixir and Python.

The names listed here and in `bridge.term` and `bridge.testing` are public. All else may change.
"""

from bridge.beam.checking import CheckResult, check
from bridge.beam.watcher import Watcher
from bridge.dist.process import Mailbox
from bridge.dist.settings import Limits, Network, Tls
from bridge.hosting.node import Node
from bridge.hosting.server import NO_REPLY, Caller, GenServer
from bridge.model.errors import BridgeError, CallError, CallTimeout, ConfigError, ConnectError, Exit, RemoteError
from bridge.model.events import Deadlock, Event, Member, Resolved, Suspected
from bridge.term import Atom, Pid, Reference

__all__ = [
    "NO_REPLY",
    "Atom",
    "BridgeError",
    "CallError",
    "CallTimeout",
    "Caller",
    "CheckResult",
    "ConfigError",
    "ConnectError",
    "Deadlock",
    "Event",
    "Exit",
    "GenServer",
    "Limits",
    "Mailbox",
    "Member",
    "Network",
    "Node",
    "Pid",
    "Reference",
    "RemoteError",
    "Resolved",
    "Suspected",
    "Tls",
    "Watcher",
    "check",
]
