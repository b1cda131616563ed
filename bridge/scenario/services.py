"""The services of a scenario in Python. erlang_src/scenario/ddbridge_scenario_service.erl does the same on the BEAM.

Each service records its own steps, so the runner knows what happened without relying on a monitor.
"""

from __future__ import annotations

import asyncio
import time
from collections import OrderedDict
from collections.abc import Sequence

from bridge.dist.calls import Request
from bridge.hosting.node import Node
from bridge.hosting.requester import Requester
from bridge.hosting.server import Caller, GenServer
from bridge.hosting.service import SHUTDOWN, running
from bridge.model.errors import CallError, ConfigError, Exit
from bridge.scenario.model import NOTHING
from bridge.term import Atom, Pid, Term

_RUN, _PICK, _RELEASE, _OK = map(Atom, ("run", "pick", "release", "ok"))
_CALL, _REPLY, _CAST, _WAIT, _SPAWN, _DONE = map(Atom, ("call", "reply", "cast", "wait", "spawn", "done"))


def now_us() -> int:
    """The system's clock, which the nodes of one host share."""
    return time.time_ns() // 1000


class ServiceGroup:
    """The actors of one run on one node, with the tables that they share and the steps that they took."""

    def __init__(self, node: Node) -> None:
        self.pids: dict[int, Pid] = {}
        self.scripts: dict[int, Sequence[Term]] = {}
        self.steps: list[Term] = []
        self._node = node
        self._actors: list[ScriptedService] = []
        self._unmonitored = Requester(node._requester.router, node._requester.names, None)

    async def start(self, index: int, workers: Sequence[int], monitored: bool) -> Pid:
        """Starts one actor, which is a router if it has `workers`."""
        actor = WorkerRouter(self, index, monitored, workers) if workers else ScriptedService(self, index, monitored)
        # Starting a service is not one of the scenario's waits, so no monitor may see it as the caller's.
        asker = running.set(None)
        try:
            pid = await self._node.start(actor)
        except ConfigError:  # The node is closing, as after Ctrl-C. The caller ends too, and logs no crash.
            raise Exit(SHUTDOWN) from None
        finally:
            running.reset(asker)
        self._actors.append(actor)
        if not monitored:
            actor._service.requester = self._unmonitored
        return pid

    def stop(self) -> None:
        for actor in self._actors:
            actor._service.exit(SHUTDOWN)
        self._actors.clear()


class ScriptedService(GenServer):
    """Runs the script that each call names, and then replies. A session is such a service that a cast starts."""

    def __init__(self, group: ServiceGroup, index: int, monitored: bool) -> None:
        self._group = group
        self._index = index
        self._monitored = monitored

    async def handle_call(self, request: Term, caller: Caller) -> Term:
        _, asker, session, script, spawned = request
        await self._perform(session, script, spawned)
        self._record(_REPLY, asker, session)
        return _OK

    async def handle_cast(self, request: Term) -> None:
        _, script = request
        try:
            await self._perform(self._index, script, {})
        except Exit:
            self._record(Atom("failed"), None, None)
        else:
            self._record(_DONE, None, None)

    async def _perform(self, session: int, script: int, spawned: dict[int, Pid]) -> None:
        pids = self._group.pids
        for action in self._group.scripts[script]:
            match action:
                case ("call", callee, onward):
                    pid = spawned.get(callee) or pids[callee]
                    await self._call(callee, pid, (_RUN, self._index, session, onward, spawned))
                case ("route", router, onward):
                    worker = await self._call(router, pids[router], (_PICK, self._index, session))
                    await self._call(worker, pids[worker], (_RUN, self._index, session, onward, spawned))
                    self._record(_CAST, router, session)
                    await self.cast(pids[router], (_RELEASE, worker))
                case ("sleep", ms):
                    self._record(_WAIT, None, ms)
                    await asyncio.sleep(ms / 1000)
                case ("spawn", new):
                    spawned = {**spawned, new: await self._group.start(new, (), self._monitored)}
                    self._record(_SPAWN, new, spawned[new])

    async def _call(self, callee: int, pid: Pid, request: Term) -> Term:
        self._record(_CALL, callee, request[2])
        try:
            # `self.call` would refuse a call to oneself, which in a scenario is a cycle of one.
            return await self._service.requester.wait(Request(self._service, pid, request, None))
        except CallError:
            raise Exit(SHUTDOWN) from None  # The run is over or a node is lost. The runner reports which.

    def _record(self, action: Atom, peer: int | None, detail: Term) -> None:
        self._group.steps.append((now_us(), self._index, action, peer, detail))


class WorkerRouter(ScriptedService):
    """Hands out a free worker. If all are busy, it takes the next in turn, and waits until that one answers."""

    def __init__(self, group: ServiceGroup, index: int, monitored: bool, workers: Sequence[int]) -> None:
        super().__init__(group, index, monitored)
        # This counts the callers that hold each worker. The worker that was handed out longest ago comes first.
        self._holders = OrderedDict.fromkeys(workers, 0)

    async def handle_call(self, request: Term, caller: Caller) -> Term:
        _, asker, session = request
        worker = next((each for each, count in self._holders.items() if not count), next(iter(self._holders)))
        if self._holders[worker]:
            await self._call(worker, self._group.pids[worker], (_RUN, self._index, session, NOTHING, {}))
        self._holders[worker] += 1
        self._holders.move_to_end(worker)
        self._record(_REPLY, asker, session)
        return worker

    async def handle_cast(self, request: Term) -> None:
        self._holders[request[1]] -= 1
