"""The process `ddbridge` of a Python node. It answers for hosted services as the agent does on a BEAM node."""

from __future__ import annotations

import asyncio
import logging
import time

from bridge.detect import protocol
from bridge.detect.detector import Detector
from bridge.detect.protocol import AGENT_NAME, Route, read_target, read_wait, routed
from bridge.dist import calls
from bridge.dist.calls import GEN_CAST
from bridge.dist.flags import PUBLISHED
from bridge.dist.process import Handler
from bridge.dist.router import Router
from bridge.hosting.monitor import blocking, known_as
from bridge.hosting.service import Service
from bridge.hosting.witness import Witness
from bridge.model.errors import CallError, ProtocolError
from bridge.model.waits import Wait
from bridge.term import Atom, Pid, Term
from bridge.term.dialect import ERLANG

log = logging.getLogger("bridge.hosting")

OK, ERROR = Atom("ok"), Atom("error")

# These times nest, each within the next. The last must stay below the time for which a watcher waits for us.
_POLL_SECONDS = 0.1  # While a watcher's poll is open, we look this often for a change.
_HEARTBEAT_SECONDS = 2.0  # After this long we answer the poll with no change, to show that we are alive.
_ASK_SECONDS = 20.0  # Another node gets this long to answer a question that we pass on.


class PythonAgent(Handler):
    """Answers the questions of watchers and of other nodes. It is also the `Site` of its own node's detector."""

    def __init__(self, router: Router, detector: Detector) -> None:
        super().__init__(router, self._message, AGENT_NAME)
        self.dialect = ERLANG  # All nodes share one protocol, whatever dialect their services speak.
        self._detector = detector
        self._witness = Witness(router)
        self._told: dict[Pid, dict[Pid, frozenset[Wait]]] = {}  # This is what each watcher was last told.
        self._answering: set[asyncio.Task[None]] = set()

    async def close(self) -> None:
        for task in self._answering:
            task.cancel()
        await asyncio.gather(*self._answering, return_exceptions=True)

    async def ask(self, route: Route, request: Term) -> Term:
        node = route[0] if route else self.router.name
        return await calls.call(self, (AGENT_NAME, node), routed(route[1:], request), _ASK_SECONDS)

    def tell(self, route: Route, message: Term) -> None:
        node = route[0] if route else self.router.name
        if node == self.router.name or node in self.router.mesh.connections:  # Monitors never dial.
            self.post_at(node, AGENT_NAME, (GEN_CAST, routed(route[1:], message)))

    def _message(self, message: Term) -> None:
        match message:
            case ("$gen_cast", ("forward", Atom() as node, inner)):
                self.tell((node,), inner)
            case ("$gen_cast", inner):
                self._detector.receive(inner)
                for watcher in self._told:
                    self.post(watcher, message)
            case ("$gen_call", (Pid() as caller, tag), request):
                task = asyncio.create_task(self._reply(caller, tag, request))
                self._answering.add(task)
                task.add_done_callback(self._answering.discard)
            case ("DOWN", _, _, Pid() as watcher, _):
                self._told.pop(watcher, None)

    async def _reply(self, caller: Pid, tag: Term, request: Term) -> None:
        try:
            request, options = protocol.split_options(request)
            answer = await self._answer(caller, request, options)
            if options is None:
                answer = protocol.for_first_release(request, answer)
        except CallError as error:
            answer = (ERROR, error.why)
        except (ProtocolError, TypeError, ValueError) as error:
            log.warning("%s asked something malformed: %s", caller.node, error)
            answer = (ERROR, Atom("badarg"))
        if caller.node in self.router.mesh.connections:
            calls.reply(self, caller, tag, answer)

    async def _answer(self, caller: Pid, request: Term, options: protocol.Options | None) -> Term:
        match request:
            case ("subscribe", protocol.VERSION, _):
                if caller not in self._told:
                    self.monitor(caller)
                self._told[caller] = {}
                return (OK, Atom("python"))
            case ("subscribe", _, _):
                return (ERROR, (Atom("version"), protocol.VERSION))
            case ("poll", mode) if caller in self._told:
                return await self._poll(caller, at_once=mode == "now")
            case ("attest", Atom() as callers_node, pairs):
                return await self._attest(callers_node, [(read_wait(a), read_wait(b)) for a, b in pairs], options or {})
            case ("look", waits):
                return self._witness.look([read_wait(wait) for wait in waits])
            case ("owes", waits):
                return (OK, [*map(protocol.first_proof, self._witness.owes([read_wait(wait) for wait in waits]))])
            case ("describe", targets):
                return (OK, [self._witness.describe(read_target(target)) for target in targets])
            case ("forward", Atom() as node, inner):
                return await self.ask((node,), inner)
        return (ERROR, Atom("badarg"))

    async def _attest(self, callers_node: Atom, pairs: list[tuple[Wait, Wait]], options: protocol.Options) -> Term:
        for _, onward in pairs:
            if not self._witness.pending(onward):
                return (Atom("ended"), onward)
        waits = [wait for wait, _ in pairs]
        proofs = self._witness.owes(waits)
        match await protocol.ask(self, (callers_node,), (Atom("look"), waits), options):
            case ("ok", rows):
                both = zip(proofs, rows, strict=True)
                return (OK, [(proof if sight == "proved" else sight, member) for proof, (sight, member) in both])
            case other:
                return other

    async def _poll(self, watcher: Pid, *, at_once: bool) -> Term:
        told, deadline = self._told[watcher], time.monotonic() + _HEARTBEAT_SECONDS
        while (now := self._waits(all_of_them=at_once)) == told and not at_once and time.monotonic() < deadline:
            await asyncio.sleep(_POLL_SECONDS)
        if watcher in self._told:
            self._told[watcher] = now
        changed = [
            (pid, list(known_as(service)), [wait[1:] for wait in waits], 0)
            for pid, waits in now.items()
            if (at_once or told.get(pid) != waits) and isinstance(service := self.router.find(pid), Service)
        ]
        peers = [connection.peer for connection in self.router.mesh.peers() if connection.flags & PUBLISHED]
        return (OK, changed, list(told.keys() - now.keys()), peers, {})

    def _waits(self, *, all_of_them: bool) -> dict[Pid, frozenset[Wait]]:
        if all_of_them:
            services = (process for process in self.router.processes() if isinstance(process, Service))
            return {each.pid: waits for each in services if each.pending and (waits := frozenset(blocking(each)))}
        return {
            pid: state.waits for pid, state in self._detector.monitors.waiting.items() if pid.node == self.router.name
        }
