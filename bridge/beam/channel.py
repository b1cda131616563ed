"""The way to one node: here a distribution connection of our own, under a name that the node makes up.

The node reuses that name, so any number of visits add one atom there. `AgentConnection` needs only what `Channel`
lists, so it also works over other ways to a node.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Protocol

from bridge.dist import calls
from bridge.dist.calls import GEN_CAST, Kernel, Rpc
from bridge.dist.process import Handler
from bridge.dist.router import Router
from bridge.dist.settings import Network
from bridge.model.errors import BridgeError
from bridge.term import Atom, Pid, Term


class ForeignNode(BridgeError):
    """The node is neither a BEAM node nor a ddbridge node, but a C node, Pyrlang or the like."""


class Channel(Protocol):
    """`call` and `rpc` raise `Exit` if they fail."""

    node: Atom

    @property
    def pid(self) -> Pid:
        """Our address on the node's side. It ends when the channel closes."""

    @property
    def failure(self) -> BridgeError | None:
        """Why the channel has closed, if it has."""

    @property
    def router(self) -> Router | None:
        """A proxy needs processes of its own on the connection, so without a router nothing can be proxied."""

    async def open(self, on_message: Callable[[Term], None]) -> None:
        """Has what is sent to `pid` passed to `on_message`. Raises `BridgeError`."""

    async def close(self) -> None: ...
    async def call(self, name: Atom, request: Term, seconds: float) -> Term: ...
    async def rpc(self, mfa: tuple[str, str, Sequence[Term]], seconds: float | None) -> Term: ...
    def cast(self, to: Atom | Pid, message: Term) -> None: ...
    def reply(self, caller: Pid, tag: Term, answer: Term) -> None: ...


class DirectChannel:
    def __init__(self, node: Atom, cookie: str, network: Network) -> None:
        self.node = node
        self.router = Router(Atom("localhost"), cookie, network)

    @property
    def pid(self) -> Pid:
        return self._inbox.pid

    @property
    def failure(self) -> BridgeError | None:
        return self._connection.error

    async def open(self, on_message: Callable[[Term], None]) -> None:
        self._connection = self.router.mesh.to(self.node)
        await self._connection.drain()
        if self._connection.is_foreign:
            raise ForeignNode(f"{self.node} is neither a BEAM node nor a ddbridge node, so it cannot be inspected")
        self.router.settle()
        self._kernel = Kernel(self.router)
        self._inbox = Handler(self.router, on_message)

    async def close(self) -> None:
        await self.router.mesh.close()

    async def call(self, name: Atom, request: Term, seconds: float) -> Term:
        if not self._connection.is_open:  # A new connection would need a new name.
            raise calls.call_error((Atom("nodedown"), self.node), name, None, seconds)
        return await calls.call(self._inbox, (name, self.node), request, seconds)

    async def rpc(self, mfa: tuple[str, str, Sequence[Term]], seconds: float | None) -> Term:
        return await Rpc(self._kernel, self.node, mfa, seconds).outcome()

    def cast(self, to: Atom | Pid, message: Term) -> None:
        if self._connection.is_open:
            self._inbox.post_at(self.node, to, (GEN_CAST, message))

    def reply(self, caller: Pid, tag: Term, answer: Term) -> None:
        if self._connection.is_open:
            calls.reply(self._inbox, caller, tag, answer)
