"""A scenario's services in Python. erlang_src/scenario/ddbridge_scenario_service.erl is their twin."""

from __future__ import annotations

import asyncio
import time
from collections import OrderedDict
from collections.abc import Sequence

from bridge.dist.calls import Request
from bridge.hosting.client import Client
from bridge.hosting.node import Node
from bridge.hosting.server import Caller, GenServer
from bridge.hosting.service import SHUTDOWN, running
from bridge.model.errors import CallError, Exit
from bridge.scenario.model import NOTHING
from bridge.term import Atom, Pid, Term

_RUN, _PICK, _RELEASE, _OK = map(Atom, ("run", "pick", "release", "ok"))
_CALL, _REPLY, _CAST, _WAIT, _SPAWN, _DONE = map(Atom, ("call", "reply", "cast", "wait", "spawn", "done"))


def now_us() -> int:
    """The system's clock, which the nodes of one host share."""
    return time.time_ns() // 1000


class Troupe:
    """The actors of one run on one node, with the tables that they share and the steps that they took."""

    def __init__(self, node: Node) -> None:
        self.pids: dict[int, Pid] = {}
        self.scripts: dict[int, Sequence[Term]] = {}
        self.steps: list[Term] = []
        self._node = node
        self._actors: list[Actor] = []
        self._unmonitored = Client(node._client.router, node._client.names, None)

    async def start(self, index: int, workers: Sequence[int], monitored: bool) -> Pid:
        actor = Router(self, index, monitored, workers) if workers else Actor(self, index, monitored)
        asker = running.set(None)  # Starting is no wait of the scenario, and must cost no lock and no probe.
        try:
            pid = await self._node.start(actor)
        finally:
            running.reset(asker)
        self._actors.append(actor)
        if not monitored:
            actor._service.client = self._unmonitored
        return pid

    def stop(self) -> None:
        for actor in self._actors:
            actor._service.exit(SHUTDOWN)
        self._actors.clear()


class Actor(GenServer):
    """Runs the script that each call names, and then replies. A session is an actor that a cast sets off."""

    def __init__(self, troupe: Troupe, index: int, monitored: bool) -> None:
        self._troupe = troupe
        self._index = index
        self._monitored = monitored

    async def handle_call(self, request: Term, caller: Caller) -> Term:
        _, asker, session, script, spawned = request
        await self._perform(session, script, spawned)
        self._note(_REPLY, asker, session)
        return _OK

    async def handle_cast(self, request: Term) -> None:
        _, script = request
        try:
            await self._perform(self._index, script, {})
        except Exit:
            self._note(Atom("failed"), None, None)
        else:
            self._note(_DONE, None, None)

    async def _perform(self, session: int, script: int, spawned: dict[int, Pid]) -> None:
        pids = self._troupe.pids
        for action in self._troupe.scripts[script]:
            match action:
                case ("call", callee, onward):
                    pid = spawned.get(callee) or pids[callee]
                    await self._ask(callee, pid, (_RUN, self._index, session, onward, spawned))
                case ("route", router, onward):
                    worker = await self._ask(router, pids[router], (_PICK, self._index, session))
                    await self._ask(worker, pids[worker], (_RUN, self._index, session, onward, spawned))
                    self._note(_CAST, router, session)
                    await self.cast(pids[router], (_RELEASE, worker))
                case ("sleep", ms):
                    self._note(_WAIT, None, ms)
                    await asyncio.sleep(ms / 1000)
                case ("spawn", new):
                    spawned = {**spawned, new: await self._troupe.start(new, (), self._monitored)}
                    self._note(_SPAWN, new, spawned[new])

    async def _ask(self, callee: int, pid: Pid, request: Term) -> Term:
        self._note(_CALL, callee, request[2])
        try:
            # Not `self.call`, which refuses a call to oneself: here that is a cycle of one.
            return await self._service.client.wait(Request(self._service, pid, request, None))
        except CallError:
            raise Exit(SHUTDOWN) from None  # The run is over or broken, and the runner says which.

    def _note(self, action: Atom, peer: int | None, detail: Term) -> None:
        self._troupe.steps.append((now_us(), self._index, action, peer, detail))


class Router(Actor):
    """Hands out a free worker. With none, it takes the next in turn, and waits until that one answers."""

    def __init__(self, troupe: Troupe, index: int, monitored: bool, workers: Sequence[int]) -> None:
        super().__init__(troupe, index, monitored)
        self._holders = OrderedDict.fromkeys(workers, 0)  # The one that was handed out longest ago comes first.

    async def handle_call(self, request: Term, caller: Caller) -> Term:
        _, asker, session = request
        worker = next((each for each, count in self._holders.items() if not count), next(iter(self._holders)))
        if self._holders[worker]:
            await self._ask(worker, self._troupe.pids[worker], (_RUN, self._index, session, NOTHING, {}))
        self._holders[worker] += 1
        self._holders.move_to_end(worker)
        self._note(_REPLY, asker, session)
        return worker

    async def handle_cast(self, request: Term) -> None:
        self._holders[request[1]] -= 1
