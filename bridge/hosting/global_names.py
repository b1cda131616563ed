"""Names in OTP's `global` registry. A hidden node has no copy of it, so a connected BEAM node is asked."""

from __future__ import annotations

import asyncio
import logging
from collections.abc import Coroutine
from typing import Any, TypeGuard

from bridge.dist.calls import DEFAULT_TIMEOUT, Rpc
from bridge.dist.connection import Connection
from bridge.dist.flags import PUBLISHED
from bridge.dist.process import Process
from bridge.model.errors import ConfigError, Exit
from bridge.term import Atom, Pid, Term, format_term

log = logging.getLogger("bridge.hosting")

_REGISTER_SECONDS = 30.0  # Registering locks every node of the cluster in turn.
_RETRY_SECONDS = 0.5
_REMEMBERED = 16  # Remote shells come and go, each under a new name.


def is_global(address: object) -> TypeGuard[tuple[Term, Term]]:
    return type(address) is tuple and len(address) == 2 and address[0] == "global"


def _key(name: Term) -> Term:
    """Text means an atom here, as in every other address. Use bytes for a name that is a binary."""
    return Atom(name) if isinstance(name, str) else name


def global_address(name: Term) -> tuple[Atom, Term]:
    return Atom("global"), _key(name)


class GlobalNames:
    def __init__(self, asker: Process) -> None:
        self._asker = asker
        self._ours: list[tuple[Term, Process]] = []
        self._met: list[Atom] = []
        self._tasks: set[asyncio.Task[None]] = set()
        asker.router.mesh.on_open.append(self._connected)

    async def whereis(self, name: Term) -> Pid | None:
        mfa = ("global", "whereis_name", [_key(name)])
        for node in self._registrars() or self._met:
            try:
                found = await Rpc(self._asker, node, mfa, DEFAULT_TIMEOUT).outcome()
            except Exit:
                continue
            if isinstance(found, Pid):
                return found
        return None

    async def register(self, name: Term, process: Process) -> None:
        nodes = self._registrars() or self._met
        if not nodes:
            raise ConfigError("a global name needs a BEAM node to hold it; call Node.connect first")
        if not await self._register(nodes[0], name, process):
            raise ConfigError(f"the global name {format_term(_key(name), 80)} is taken")
        if not self._ours:
            self._spawn(self._keep_in_touch())
        self._ours = [*(entry for entry in self._ours if entry[1].alive), (name, process)]

    def label(self, process: Process) -> str | None:
        """The global name of one of our processes, as a report shows it."""
        names = (name for name, holder in self._ours if holder is process)
        return next((str(name) if isinstance(name, str) else format_term(name, 120) for name in names), None)

    async def close(self) -> None:
        for task in self._tasks:
            task.cancel()
        await asyncio.gather(*self._tasks, return_exceptions=True)

    def _registrars(self) -> list[Atom]:
        return [connection.peer for connection in self._asker.router.mesh.peers() if connection.flags & PUBLISHED]

    async def _register(self, node: Atom, name: Term, process: Process) -> bool:
        mfa = ("global", "register_name", [_key(name), process.pid])
        accepted = await Rpc(self._asker, node, mfa, _REGISTER_SECONDS).outcome() == "yes"
        return accepted or await self.whereis(name) == process.pid

    def _spawn(self, work: Coroutine[Any, Any, None]) -> None:
        task = asyncio.create_task(work)
        self._tasks.add(task)
        task.add_done_callback(self._tasks.discard)

    def _connected(self, connection: Connection) -> None:
        if connection.flags & PUBLISHED:
            self._met = [connection.peer, *(node for node in self._met if node != connection.peer)][:_REMEMBERED]
            if self._ours:
                self._spawn(self._repair(connection))

    async def _keep_in_touch(self) -> None:
        """A restarted cluster knows nothing of us, so it is we who must dial."""
        while True:
            await asyncio.sleep(_RETRY_SECONDS)
            if not self._registrars() and any(process.alive for _, process in self._ours):
                for node in self._met:
                    self._asker.router.mesh.to(node)

    async def _repair(self, connection: Connection) -> None:
        """`global` forgets a name when it loses sight of the pid, so ours are offered to each new connection."""
        for name, process in self._ours:
            while process.alive and connection.is_open:
                try:
                    if not await self._register(connection.peer, name, process):
                        log.warning("the global name %s now belongs to another process", format_term(_key(name), 80))
                    break
                except Exit as error:  # A node accepts connections before it has finished booting.
                    log.debug("cannot register global names on %s yet: %s", connection.peer, error)
                    await asyncio.sleep(_RETRY_SECONDS)
