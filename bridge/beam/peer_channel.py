"""A way to a node that cannot be dialled: over the connection that an inspected peer already has to it.

A process on the peer, ddbridge_stand_in.erl, stands in for us. The peer may itself be reached in this way.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

from bridge.beam.agent import AgentConnection
from bridge.beam.channel import Carrier, ForeignNode
from bridge.dist import calls
from bridge.model.errors import BridgeError, CallError, CallTimeout, ConnectError, Exit, RemoteError
from bridge.term import Atom, Pid, Term

_IDENTIFY_SECONDS = 10.0  # This nests around the stand-in's own time for a sign of life.
_TRANSIT_SECONDS = 1.0  # The stand-in keeps the time of a call, and its word gets this long to reach us.


class PeerChannel(Carrier):
    """`why` says why the node is not dialled. Nothing can be proxied this way."""

    router = None

    def __init__(self, node: Atom, peer: AgentConnection, why: str) -> None:
        assert isinstance(peer.channel, Carrier)
        super().__init__(node)
        self.hops = peer.channel.hops + 1
        self.why = why
        self.peer = peer
        self._carrier = peer.channel
        self._stand_in: Pid | None = None
        self._error: BridgeError | None = None

    @property
    def pid(self) -> Pid:
        assert self._stand_in
        return self._stand_in

    @property
    def failure(self) -> BridgeError | None:
        if not self._error and (cause := self._carrier.failure):
            self._error = ConnectError(f"lost {self.node}, which was reached through {self.peer.node}: {cause}")
        return self._error

    async def connect(self) -> None:
        """Has the peer start a stand-in and get a sign of life from the node. Raises `Exit` and `ForeignNode`."""
        match await self.peer.ask((), (Atom("stand_in"), self.node)):
            case ("ok", Pid() as stand_in):
                self._stand_in = stand_in
            case other:
                raise Exit(other)
        if await self._order(Atom("identify"), _IDENTIFY_SECONDS, self._call_error) == "foreign":
            raise ForeignNode(self.node)

    async def open(self, on_message: Callable[[Term], None]) -> None:
        """Call `connect` first."""
        self._on_message = on_message
        self._carrier.carried[self.pid] = self

    async def close(self) -> None:
        if self._stand_in:
            self._carrier.cast(self._stand_in, (self._stand_in, Atom("stop")))
            self._carrier.carried.pop(self._stand_in, None)
        self._error = self._error or ConnectError(f"{self.node} is no longer watched")

    async def call(self, name: Atom | Pid, request: Term, seconds: float) -> Term:
        return await self._order((Atom("call"), name, request, _timeout(seconds)), seconds, self._call_error)

    async def rpc(self, mfa: tuple[str, str, Sequence[Term]], seconds: float | None) -> Term:
        seconds = math.inf if seconds is None else seconds
        order = (Atom("rpc"), Atom(mfa[0]), Atom(mfa[1]), list(mfa[2]), _timeout(seconds))
        match await self._order(order, seconds, lambda why: calls.rpc_error(why, self.node, mfa)):
            case ("return", value):
                return value
            case (Atom() as kind, reason, *stack):
                raise RemoteError(kind, reason, *stack[:1])
            case other:
                raise Exit(other)

    def cast(self, to: Atom | Pid, message: Term) -> None:
        if not self.failure:
            self._carrier.cast(self.pid, (self.pid, (Atom("cast"), to, message)))

    def reply(self, caller: Pid, tag: Term, answer: Term) -> None:
        if not self.failure:
            self._carrier.cast(self.pid, (self.pid, (Atom("reply"), (caller, tag), answer)))

    async def _order(self, order: Term, seconds: float, error_for: Callable[[Term], CallError]) -> Term:
        """Fails as a direct connection would, so that the end of the stand-in is not taken for that of the agent."""
        node_down = (Atom("nodedown"), self.node)
        if self.failure:
            raise error_for(node_down)
        try:
            outcome = await self._carrier.call(self.pid, order, seconds + _TRANSIT_SECONDS)
        except CallTimeout:
            raise error_for(calls.TIMEOUT) from None
        except CallError:
            self._error = self.failure or ConnectError(f"lost {self.node}: our process on {self.peer.node} has ended")
            raise error_for(node_down) from None
        match outcome:
            case ("ok", value):
                return value
            case ("error", "noconnection"):
                self._error = self.failure or ConnectError(f"lost {self.node}: {self.peer.node} is cut off from it")
                raise error_for(node_down)
            case ("error", why):
                raise error_for(calls.TIMEOUT if why == "timeout" else why)
        raise Exit(outcome)

    def _call_error(self, why: Term) -> CallError:
        return calls.call_error(why, self.node, None, None)


def _timeout(seconds: float) -> Term:
    return Atom("infinity") if seconds == math.inf else round(seconds * 1000)
