"""What a node's processes ask of others: calls, casts, rpc and stops, by any kind of address."""

from __future__ import annotations

import contextlib
from collections.abc import Awaitable, Sequence

from bridge.dist.calls import Pending, Request, Rpc, Stop, call_error
from bridge.dist.errors import ConnectError
from bridge.dist.process import NOPROC, Address, Process, locate
from bridge.dist.router import Router
from bridge.dist.settings import node_name
from bridge.hosting.global_names import GlobalNames, is_global
from bridge.hosting.monitor import Locks
from bridge.hosting.service import Service
from bridge.term import Atom, Reference, Term


class Client:
    """`locks` is None only for the unmonitored baseline of experiments."""

    def __init__(self, router: Router, names: GlobalNames, locks: Locks | None) -> None:
        self.router = router
        self.names = names
        self.locks = locks

    def wait(self, pending: Pending) -> Awaitable[Term]:
        """The outcome of `pending`. If a service waits for it, the service's monitor sees that."""
        owner = pending.owner
        return self.locks.wait(owner, pending) if self.locks and type(owner) is Service else pending.outcome()

    async def call(self, owner: Process, address: Address, request: Term, timeout: float | None) -> Term:
        found = await self.names.whereis(address[1]) if is_global(address) else address
        if found is None:
            raise call_error(NOPROC, (Atom("global"), address[1]), request, timeout)  # type: ignore[index]
        if type(owner) is Service and self._is_at(owner, found):
            raise call_error(Atom("calling_self"), owner.pid, request, timeout)
        return await self.wait(Request(owner, found, request, timeout))

    async def send(self, owner: Process, address: Address | Reference, message: Term) -> None:
        found = await self.names.whereis(address[1]) if is_global(address) else address
        if found is not None:
            with contextlib.suppress(ConnectError):  # As in Erlang, a send does not fail for a missing receiver.
                await self.router.send(owner, found, message)

    async def rpc(self, owner: Process, node: str, mfa: tuple[str, str, Sequence[Term]], timeout: float | None) -> Term:
        return await self.wait(Rpc(owner, node_name(node), mfa, timeout))

    async def stop(self, owner: Process, address: Address, reason: Term, timeout: float | None) -> None:
        found = await self.names.whereis(address[1]) if is_global(address) else address
        if found is None or (type(owner) is Service and self._is_at(owner, found)):
            raise call_error(NOPROC if found is None else Atom("calling_self"), address, reason, timeout)
        await self.wait(Stop(owner, found, reason, timeout))

    def _is_at(self, owner: Process, address: Address) -> bool:
        node, target = locate(address, self.router.name)
        return node == self.router.name and target in (owner.pid, owner.name)
