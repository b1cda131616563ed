"""Keeps our services' names in OTP's `global` registry, and looks up the names of others.

A hidden node has no copy of the registry, so a connected BEAM node is asked. Each BEAM node monitors the pid
behind a name by itself, and forgets the name when it loses its connection to that pid's node. No other node
tells it again. So while we hold a name, we stay connected to every node of the cluster, and offer our names on
each new connection.
"""

from __future__ import annotations

import asyncio
import contextlib
import logging
import time
from collections.abc import Coroutine
from typing import Any

from bridge.dist.calls import DEFAULT_TIMEOUT, Rpc
from bridge.dist.connection import Connection
from bridge.dist.flags import PUBLISHED
from bridge.dist.process import Process
from bridge.hosting.registries import RegistryName, global_name
from bridge.model.errors import ConfigError, Exit
from bridge.term import Atom, Pid, Term, format_term

log = logging.getLogger("bridge.hosting")

_REGISTER_SECONDS = 30.0  # Registering locks every node of the cluster in turn.
_RETRY_SECONDS = 0.5
_LIST_SECONDS = 2.0  # We ask this often which nodes the cluster has. Each question starts a process there.
_MAX_PAUSE_SECONDS = 30.0  # A node that stays out of reach is dialled ever more rarely, down to this.
_REMEMBERED = 16  # Remote shells come and go, each under a new name.


class GlobalNames:
    """`asker` is the process in whose name the BEAM nodes are asked."""

    def __init__(self, asker: Process) -> None:
        self._asker = asker
        self._mesh = asker.router.mesh
        self._ours: list[tuple[RegistryName, Process]] = []
        self._met: list[Atom] = []  # These are the BEAM nodes that were connected, the latest first.
        self._missing: dict[Atom, tuple[float, float]] = {}  # Each has the time of its next dial, and the pause after.
        self._tasks: set[asyncio.Task[None]] = set()
        self._mesh.on_open.append(self._connected)

    async def whereis(self, name: RegistryName) -> Pid | None:
        """The first pid that a BEAM node knows under `name`."""
        for node in self._beam_nodes() or self._met:
            with contextlib.suppress(Exit):
                if found := await name.look_up(self._asker, node, DEFAULT_TIMEOUT):
                    return found
        return None

    async def register(self, key: Term, process: Process) -> None:
        name, nodes = global_name(key), self._beam_nodes() or self._met
        if not nodes:
            raise ConfigError("a global name needs a BEAM node to hold it; call Node.connect first")
        if not await self._register(nodes[0], name, process):
            raise ConfigError(f"the global name {format_term(name.key, 80)} is taken")
        if not self._ours:
            self._spawn(self._stay_connected())
        self._ours = [*(entry for entry in self._ours if entry[1].alive), (name, process)]

    def name_of(self, process: Process) -> RegistryName | None:
        """The global name of one of our processes."""
        return next((name for name, holder in self._ours if holder is process), None)

    async def close(self) -> None:
        for task in self._tasks:
            task.cancel()
        await asyncio.gather(*self._tasks, return_exceptions=True)

    def _beam_nodes(self) -> list[Atom]:
        return [connection.peer for connection in self._mesh.peers() if connection.flags & PUBLISHED]

    async def _register(self, node: Atom, name: RegistryName, process: Process) -> bool:
        mfa = ("global", "register_name", [name.key, process.pid])
        accepted = await Rpc(self._asker, node, mfa, _REGISTER_SECONDS).outcome() == "yes"
        return accepted or await self.whereis(name) == process.pid

    def _spawn(self, work: Coroutine[Any, Any, None]) -> None:
        task = asyncio.create_task(work)
        self._tasks.add(task)
        task.add_done_callback(self._tasks.discard)

    def _connected(self, connection: Connection) -> None:
        if connection.flags & PUBLISHED:
            self._met = [connection.peer, *(node for node in self._met if node != connection.peer)][:_REMEMBERED]
            self._missing.pop(connection.peer, None)
            if self._ours:
                self._spawn(self._offer_names(connection))

    async def _stay_connected(self) -> None:
        """A node that has lost us, or has restarted, has no reason to dial us. So it is we who must dial."""
        cluster: list[Atom] = []
        listed_at = 0.0
        while True:
            await asyncio.sleep(_RETRY_SECONDS)
            if not any(process.alive for _, process in self._ours):
                continue
            connected = self._beam_nodes()
            if not connected:
                for node in self._met:
                    self._mesh.to(node)
                continue
            self._dial_missing({*self._met, *cluster} - {*connected})
            if time.monotonic() - listed_at >= _LIST_SECONDS:
                listed_at = time.monotonic()
                with contextlib.suppress(Exit):
                    cluster = await Rpc(self._asker, connected[0], ("erlang", "nodes", []), _LIST_SECONDS).outcome()

    def _dial_missing(self, nodes: set[Atom]) -> None:
        now = time.monotonic()
        self._missing = {node: self._missing.get(node, (now, _RETRY_SECONDS)) for node in nodes}
        for node, (due, pause) in self._missing.items():
            if due <= now:
                self._missing[node] = (now + pause, min(2 * pause, _MAX_PAUSE_SECONDS))
                self._mesh.to(node)

    async def _offer_names(self, connection: Connection) -> None:
        for name, process in self._ours:
            while process.alive and connection.is_open:
                try:
                    if not await self._register(connection.peer, name, process):
                        log.warning("the global name %s now belongs to another process", format_term(name.key, 80))
                    break
                except Exit as error:  # A node accepts connections before it has finished booting.
                    log.debug("cannot register global names on %s yet: %s", connection.peer, error)
                    await asyncio.sleep(_RETRY_SECONDS)
