"""What a node's processes ask of others: calls, casts, rpc and stops, by any kind of address."""

from __future__ import annotations

import asyncio
import contextlib
from collections.abc import Awaitable, Sequence

from bridge.dist.calls import Pending, Request, Rpc, Stop, call_error
from bridge.dist.process import NOPROC, Address, Process, locate
from bridge.dist.router import Router
from bridge.dist.settings import node_name
from bridge.hosting.global_names import GlobalNames, global_address, is_global
from bridge.hosting.monitor import Locks
from bridge.hosting.service import Service
from bridge.model.errors import CallError, ConnectError
from bridge.term import Atom, Pid, Reference, Term

_CALLING_SELF = Atom("calling_self")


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
        known_as = global_address(address[1]) if is_global(address) else None
        found = await self.names.whereis(known_as[1]) if known_as else address
        if found is None or self._is_self(owner, found):
            raise call_error(NOPROC if found is None else _CALLING_SELF, self._term(address), request, timeout)
        return await self.wait(Request(owner, found, request, timeout, known_as))

    async def send(self, owner: Process, address: Address | Reference, message: Term) -> None:
        found = await self.names.whereis(address[1]) if is_global(address) else address
        if found is not None:
            with contextlib.suppress(ConnectError):  # As in Erlang, a send does not fail for a missing receiver.
                await self.router.send(owner, found, message)

    async def rpc(self, owner: Process, node: str, mfa: tuple[str, str, Sequence[Term]], timeout: float | None) -> Term:
        return await self.wait(Rpc(owner, node_name(node), mfa, timeout))

    async def stop(self, owner: Process, address: Address, reason: Term, timeout: float | None) -> None:
        found = await self.names.whereis(address[1]) if is_global(address) else address
        if found is None or self._is_self(owner, found):
            why = NOPROC if found is None else _CALLING_SELF
            raise CallError(why, (Atom("gen_server"), Atom("stop"), [self._term(address), reason]))
        await self.wait(Stop(owner, found, reason, timeout))

    def _is_self(self, owner: Process, address: Address) -> bool:
        """A background task may call its own service, as a helper process may in Erlang."""
        if type(owner) is not Service:
            return False
        return owner.is_at(*locate(address, self.router.name)) and asyncio.current_task() is owner.task

    def _term(self, address: Address) -> Term:
        """An address as Erlang writes it."""
        if is_global(address):
            return global_address(address[1])
        node, target = locate(address, self.router.name)
        return target if isinstance(address, Pid | str) else (target, node)
