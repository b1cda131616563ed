"""Finds the agent of a node, or loads one, and subscribes to it.

The name `ddbridge` may be held by the agent of another release, whose facts we would misread. Ours then runs beside
it, under a name of its own. It gathers facts as usual, but cannot proxy, and hears no probes from other ddbridges.
A watcher takes the name once it is free; see reviews.py.
"""

from __future__ import annotations

import asyncio
import functools
import hashlib
import time
from typing import NamedTuple

from bridge.beam import loader
from bridge.beam.bytecode import AGENT, Modules, sources_of
from bridge.beam.channel import Channel, PassedOver
from bridge.detect import protocol
from bridge.detect.protocol import AGENT_NAME
from bridge.model.errors import BridgeError, CallError, Exit
from bridge.rules import catalogue
from bridge.term import Atom, Term

_AGENT_VERSION = 2  # As in ddbridge_agent.erl.
_ASK_SECONDS = 10.0
_JOIN_SECONDS = 30.0  # An agent that is leaving a node of a million processes takes a while.
_SETTLE_MS = 500  # This is longer than a proxied server waits inside our code.


class Joined(NamedTuple):
    name: Atom  # The registered name of the agent.
    runtime: str  # It is `beam` or `python`.


class Joiner:
    """`budget` is the share of one scheduler that the sweep may use."""

    def __init__(self, channel: Channel, budget: float) -> None:
        self._channel = channel
        self._options = {
            Atom("build"): _build(),
            Atom("patterns"): catalogue.patterns(),
            Atom("budget"): max(1, round(budget * 1_000_000)),
        }
        self._visit: asyncio.Task[Term] | None = None

    async def join(self) -> Joined:
        if await self._subscribe(AGENT_NAME, AGENT):
            return Joined(AGENT_NAME, "beam")
        if not await self._is_beam():
            answer = await self._channel.call(AGENT_NAME, (Atom("subscribe"), protocol.VERSION, {}), _ASK_SECONDS)
            if answer == ("ok", "python"):
                return Joined(AGENT_NAME, "python")
        # The module is renamed within its bytecode, so the new name must be as long as the old.
        elif await self._subscribe(beside := Atom(f"ddbridge_g{_build().decode()[:4]}"), beside):
            return Joined(beside, "beam")
        raise BridgeError(f"another release of ddbridge is on {self._channel.node}; stop it, or use that release")

    async def close(self) -> None:
        if self._visit:
            self._visit.cancel()
            await asyncio.gather(self._visit, return_exceptions=True)

    async def _subscribe(self, name: Atom, module: Atom) -> bool:
        """False if `name` is held by something that does not speak our version."""
        deadline, modules = time.monotonic() + _JOIN_SECONDS, None
        await self.close()
        self._visit = None
        while time.monotonic() < deadline:
            try:
                answer = await self._channel.call(
                    name, (Atom("subscribe"), _AGENT_VERSION, self._options), _ASK_SECONDS
                )
                return bool(answer == ("ok", "beam"))
            except CallError as error:
                if error.why not in ("noproc", "shutdown"):  # With these the agent is absent, or just leaving.
                    raise
            if self._visit and self._visit.done():
                failure = self._visit.exception()
                if failure and not loader.found_it_locked(failure):
                    raise failure
                self._visit = None
                await asyncio.sleep(0.1)
            elif not self._visit:
                modules = modules or await self._modules(module)
                identity = {"name": name, "module": module, "build": _build(), "watcher": self._channel.pid}
                owner = {Atom(key): value for key, value in identity.items()}
                visit = loader.visit(name, modules, module, owner, settle_ms=_SETTLE_MS)
                self._visit = asyncio.create_task(self._channel.rpc(visit, None))
            await asyncio.sleep(0.005)
        raise BridgeError(f"the agent did not start on {self._channel.node}; its code server may be stuck")

    async def _modules(self, module: Atom) -> Modules:
        try:
            modules = await loader.modules_for(self._channel.node, self._rpc, [AGENT])
        except CallError as error:
            if error.why != "notsup":
                raise
            raise PassedOver(f"{self._channel.node} is a Python client, which has no services to inspect") from None
        if module == AGENT:
            return modules
        if len(modules) > 1:  # The node has compiled them one by one, and the other release may use the same names.
            raise BridgeError(
                f"another release of ddbridge is on {self._channel.node}, and this installation has no bytecode to "
                "load beside it; stop that one, or install ddbridge from a wheel"
            )
        return {module: modules[AGENT].replace(AGENT.encode(), module.encode())}

    async def _is_beam(self) -> bool:
        try:
            await self._rpc("erlang", "system_info", Atom("otp_release"))
        except Exit:
            if self._channel.failure:
                raise
            return False
        return True

    async def _rpc(self, module: str, function: str, *args: Term) -> Term:
        return await self._channel.rpc((module, function, args), _JOIN_SECONDS)


@functools.cache
def _build() -> bytes:
    """Identifies the agent's source, so that only an agent of the very same source answers for us."""
    return hashlib.sha256(b"".join(path.read_bytes() for path in sources_of(AGENT))).hexdigest()[:16].encode()
