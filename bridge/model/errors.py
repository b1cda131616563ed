"""What can go wrong between nodes, split by who must act."""

from __future__ import annotations

from bridge.term import Atom, Term, format_term


class BridgeError(Exception):
    """A job could not be done. The message is one line that names the likely cause."""


class ConfigError(BridgeError, ValueError):
    """A name, cookie or setting given on this side is unusable."""


class InUse(ConfigError):
    """Another program holds the node name or the port that we were told to use."""


class ConnectError(BridgeError, ConnectionError):
    """A node could not be reached, or refused us."""


class ProtocolError(BridgeError):
    """The peer sent something that the protocol or a limit does not allow."""


class Exit(Exception):
    """An Erlang exit. Raised in a service's callback, it stops the service with `reason`."""

    def __init__(self, reason: Term = Atom("normal")) -> None:
        super().__init__(reason)
        self.reason = reason

    def __str__(self) -> str:
        return format_term(self.reason, 500, strings=True)


class CallError(Exit):
    """A call failed. `why` is `noproc`, `timeout`, `(nodedown, Node)`, `calling_self` or the server's exit reason.

    `reason` is what `gen_server:call` would exit with: `(why, (gen_server, call, Arguments))`.
    """

    def __init__(self, why: Term, call: Term) -> None:
        super().__init__((why, call))
        self.why = why


class CallTimeout(CallError, TimeoutError):
    """No reply came in time."""


class RemoteError(Exit):
    """The function of an rpc raised. `kind` is `error`, `exit` or `throw`."""

    def __init__(self, kind: Atom, reason: Term, stack: Term = ()) -> None:
        super().__init__(reason)
        self.kind = kind
        self.stack = stack

    def __str__(self) -> str:
        return f"{self.kind}: {super().__str__()}"
