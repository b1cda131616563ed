"""Makes the calls, casts, rpcs and stops of a node's processes, by any kind of address.

`Node` and `GenServer` both go through this class.
"""

from __future__ import annotations

import asyncio
import contextlib
from collections.abc import Awaitable, Sequence

from bridge.dist.calls import DEFAULT_TIMEOUT, GEN_CAST, Pending, Request, Rpc, Stop, call_error
from bridge.dist.process import NOPROC, Address, Process, locate
from bridge.dist.router import Router
from bridge.dist.settings import node_name
from bridge.hosting.global_names import GlobalNames
from bridge.hosting.monitor import WaitReporter
from bridge.hosting.registries import RegistryName, address_term, registry_name
from bridge.hosting.waiter import Waiter
from bridge.model.errors import CallError, ConnectError, Exit
from bridge.term import Atom, Pid, Reference, Term, TermError

_CALLING_SELF = Atom("calling_self")


class Requester:
    """Each method acts for its `owner`. `reporter` is None only for the unmonitored baseline of experiments."""

    def __init__(self, router: Router, names: GlobalNames, reporter: WaitReporter | None) -> None:
        self.router = router
        self.names = names
        self.reporter = reporter

    def wait(self, pending: Pending) -> Awaitable[Term]:
        """The outcome of `pending`. If a service waits for it, the detector is told."""
        owner = pending.owner
        return self.reporter.wait(owner, pending) if self.reporter and isinstance(owner, Waiter) else pending.outcome()

    async def call(self, owner: Process, address: Address, request: Term, timeout: float | None) -> Term:
        name = registry_name(address)
        found = await self._whereis(owner, name, timeout) if name else address
        if found is None or self._is_self(owner, found):
            why = NOPROC if found is None else _CALLING_SELF
            raise call_error(why, address_term(address, self.router.name), request, timeout)
        return await self.wait(Request(owner, found, request, timeout, name.term if name else None))

    async def cast(self, owner: Process, address: Address, request: Term) -> None:
        try:
            await self.send(owner, address, (GEN_CAST, request))
        except TermError:
            owner.check_sendable(request)  # Its error gives the place within the request, and not within the cast.
            raise

    async def send(self, owner: Process, address: Address | Reference, message: Term) -> None:
        name = registry_name(address)
        with contextlib.suppress(ConnectError, Exit):  # As in Erlang, a send does not fail for a missing receiver.
            found = await self._whereis(owner, name, DEFAULT_TIMEOUT) if name else address
            if found is not None:
                await self.router.send(owner, found, message)

    async def rpc(self, owner: Process, node: str, mfa: tuple[str, str, Sequence[Term]], timeout: float | None) -> Term:
        return await self.wait(Rpc(owner, node_name(node), mfa, timeout))

    async def stop(self, owner: Process, address: Address, reason: Term, timeout: float | None) -> None:
        name = registry_name(address)
        found = await self._whereis(owner, name, timeout) if name else address
        if found is None or self._is_self(owner, found):
            why = NOPROC if found is None else _CALLING_SELF
            raise CallError(why, (Atom("gen_server"), Atom("stop"), [address_term(address, self.router.name), reason]))
        await self.wait(Stop(owner, found, reason, timeout))

    async def _whereis(self, owner: Process, name: RegistryName, timeout: float | None) -> Pid | None:
        return await (name.look_up(owner, name.node, timeout) if name.node else self.names.whereis(name))

    def _is_self(self, owner: Process, address: Address) -> bool:
        """Whether a callback addresses its own service. A background task may, as a helper process may in Erlang."""
        if not isinstance(owner, Waiter):
            return False
        return owner.is_at(*locate(address, self.router.name)) and asyncio.current_task() is owner.task
