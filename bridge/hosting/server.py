"""`GenServer`, the class that a Python service derives from."""

from __future__ import annotations

from bridge.dist.calls import DEFAULT_TIMEOUT
from bridge.dist.process import NORMAL, Address
from bridge.hosting.callbacks import NO_REPLY, Callbacks, Caller
from bridge.hosting.node import Node
from bridge.hosting.service import Service
from bridge.term import Pid, Reference, Term

__all__ = ["NO_REPLY", "Caller", "GenServer"]


class GenServer(Callbacks):
    """A service that handles one message at a time, as an Erlang `gen_server` does.

    Override the callbacks that you need (`init`, `handle_call`, `handle_cast`, `handle_info` and `terminate`),
    and pass an instance to `Node.start`. A callback that awaits nothing may be a plain `def`.
    An exception in a callback stops the service; raise `Exit(reason)` to choose the reason.
    """

    node: Node
    """The node that hosts the service. Like `pid`, it is set before `init` runs."""
    _service: Service

    async def call(self, address: Address, request: Term, timeout: float | None = DEFAULT_TIMEOUT) -> Term:
        """Calls a server and returns its reply. Raises `CallError`. `timeout=None` waits for ever."""
        return await self._service.requester.call(self._service, address, request, timeout)

    async def cast(self, address: Address, request: Term) -> None:
        await self._service.requester.cast(self._service, address, request)

    async def send(self, address: Address | Reference, message: Term) -> None:
        await self._service.requester.send(self._service, address, message)

    def stop(self, reason: Term = NORMAL) -> None:
        """Stops the service once the current callback has returned. A call still gets its reply."""
        self._service.stop_after_callback(reason)

    def monitor(self, address: Address) -> Reference:
        """Has `("DOWN", ref, "process", address, reason)` sent to `handle_info` when that process ends."""
        return self._service.monitor(address)

    def demonitor(self, ref: Reference) -> None:
        self._service.demonitor(ref)

    def link(self, pid: Pid) -> None:
        self._service.link(pid)

    def unlink(self, pid: Pid) -> None:
        self._service.unlink(pid)
