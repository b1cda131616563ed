"""A connection of its own to the host of one node: the agent on a BEAM node, or a Python node's."""

from __future__ import annotations

import asyncio
import time
from collections.abc import Callable
from typing import NamedTuple

from bridge.beam import loader
from bridge.beam.bytecode import AGENT
from bridge.detect import protocol
from bridge.detect.algorithm import Target, Wait
from bridge.detect.protocol import HOST, Route, read_target, read_wait, routed
from bridge.dist import calls
from bridge.dist.calls import GEN_CAST, Kernel, Rpc
from bridge.dist.process import Handler
from bridge.dist.router import Router
from bridge.dist.settings import Network
from bridge.model.errors import BridgeError, CallError, CallTimeout, ConnectError, Exit
from bridge.term import Atom, Pid, Term, format_term

_ASK_SECONDS = 30.0
_JOIN_SECONDS = 30.0  # An agent that is leaving a node of a million processes takes a while.
_QUESTIONS_AT_ONCE = 8
_SETTLE_MS = 500  # Longer than a proxied server waits inside our code.


class Poll(NamedTuple):
    """What has changed on a node since the last poll."""

    changed: dict[Pid, tuple[frozenset[Wait], tuple[Target, ...]]]
    gone: list[Pid]
    peers: list[Atom]
    summary: dict[str, int]


class Link:
    """The node makes up our name and reuses it, so any number of visits add one atom there."""

    def __init__(self, node: Atom, cookie: str, network: Network, on_cast: Callable[[Term], None]) -> None:
        self.node = node
        self.runtime = "beam"
        self.router = Router(Atom("localhost"), cookie, network)
        self._on_cast = on_cast
        self._questions = asyncio.Semaphore(_QUESTIONS_AT_ONCE)
        self._visit: asyncio.Task[Term] | None = None

    async def open(self) -> None:
        """Connects and subscribes, loading the agent if the node has none. Raises `BridgeError`."""
        try:
            self._connection = self.router.mesh.to(self.node)
            await self._connection.drain()
            self.router.settle()
            self._kernel = Kernel(self.router)
            self._inbox = Handler(self.router, self._message)
            await self._subscribe()
        except BaseException as error:
            failure = self.explain(error) if isinstance(error, Exit) else error
            await self.close()
            raise failure from None

    async def close(self) -> None:
        if self._visit:
            self._visit.cancel()
            await asyncio.gather(self._visit, return_exceptions=True)
        await self.router.mesh.close()

    def explain(self, error: Exit) -> BridgeError:
        """A failed question, as one line for the user."""
        why = error.why if isinstance(error, CallError) else error.reason
        if self._connection.error:
            return self._connection.error
        if isinstance(error, CallTimeout):
            return ConnectError(f"{self.node} is connected but does not answer; is it frozen or overloaded?")
        if why == "notsup":
            return BridgeError(f"{self.node} is neither a BEAM node nor a ddbridge node")
        return BridgeError(f"the agent on {self.node} failed: {format_term(why, 200)}")

    async def ask(self, route: Route, request: Term) -> Term:
        async with self._questions:
            return await self._call(routed(route, request))

    def tell(self, route: Route, message: Term) -> None:
        if self._connection.is_open:
            self._inbox.post_at(self.node, HOST, (GEN_CAST, routed(route, message)))

    async def poll(self, *, at_once: bool = False) -> Poll:
        """The next changes, within a few seconds; or, `at_once`, all waits as a fresh look finds them."""
        answer = await self._call((Atom("poll"), Atom("now" if at_once else "paced")), 4 * _ASK_SECONDS)
        match answer:
            case ("ok", list(changed), list(gone), list(peers), dict(summary)):
                waits = {
                    pid: (frozenset(read_wait((pid, *edge)) for edge in edges), tuple(map(read_target, known_as)))
                    for pid, known_as, edges, _ in changed
                }
                return Poll(waits, gone, peers, summary)
        raise Exit(answer)

    async def _call(self, request: Term, seconds: float = _ASK_SECONDS) -> Term:
        if not self._connection.is_open:  # A new connection would need a new name.
            raise calls.call_error((Atom("nodedown"), self.node), HOST, None, seconds)
        return await calls.call(self._inbox, (HOST, self.node), request, seconds)

    async def _rpc(self, module: str, function: str, *args: Term) -> Term:
        return await Rpc(self._kernel, self.node, (module, function, args), _ASK_SECONDS).outcome()

    async def _subscribe(self) -> None:
        deadline, modules = time.monotonic() + _JOIN_SECONDS, None
        while time.monotonic() < deadline:
            try:
                answer = await self._call((Atom("subscribe"), protocol.VERSION, {}), _ASK_SECONDS / 3)
            except CallError as error:
                if error.why not in ("noproc", "shutdown"):  # Else the agent is absent, or just leaving.
                    raise
            else:
                if answer[0] != "ok":
                    raise BridgeError(f"another version of ddbridge is on {self.node}; stop it, or use that version")
                self.runtime = str(answer[1])
                return
            if self._visit and self._visit.done():
                failure = self._visit.exception()
                if failure and not loader.found_it_locked(failure):
                    raise failure
                self._visit = None
                await asyncio.sleep(0.1)
            elif not self._visit:
                modules = modules or await loader.modules_for(self.node, self._rpc, [AGENT])
                visit = loader.visit(HOST, modules, AGENT, self._inbox.pid, settle_ms=_SETTLE_MS)
                self._visit = asyncio.create_task(Rpc(self._kernel, self.node, visit, None).outcome())
            await asyncio.sleep(0.005)
        raise BridgeError(f"the agent did not start on {self.node}; its code server may be stuck")

    def _message(self, message: Term) -> None:
        match message:
            case ("$gen_cast", inner):
                self._on_cast(inner)
