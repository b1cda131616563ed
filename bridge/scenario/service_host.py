"""Hosts a scenario's services on a Python node. erlang_src/scenario/ddbridge_scenario.erl does so on a BEAM node.

Both service hosts answer these calls from the runner that opened them, and stop its services when it ends:

    {open, Version}                               ok | {error, busy | version}
    {connect, Nodes}                              ok | {error, Node}
    {start, [{Actor, Workers, Monitored}]}        {ok, Pids}
    {load, [{Actor, Pid}], [{Script, Actions}]}   ok
    steps                                         {Now, [{Time, Actor, Action, Peer, Detail}]} since the last call
    clear                                         ok, once the services have gone

Times are microseconds on the system's clock.
"""

from __future__ import annotations

from bridge.dist.connection import Connection
from bridge.hosting.server import Caller, GenServer
from bridge.model.errors import BridgeError
from bridge.scenario.model import MAX_SERVICES, MAX_SESSIONS
from bridge.scenario.services import ServiceGroup, now_us
from bridge.term import Atom, Pid, Term

VERSION = 1
NAME = "scenario_stage"
_OK, _ERROR = Atom("ok"), Atom("error")


class ScenarioStage(GenServer):
    """The service host of a Python node: it lets `ddbridge run --node` start services here.

    Register it as `scenario_stage`. It serves one runner at a time. A runner sends tables of calls and sleeps, and
    never code.
    """

    async def init(self) -> None:
        self._owner: Pid | None = None
        self._group = ServiceGroup(self.node)
        self._dialled: list[Connection] = []

    async def handle_call(self, request: Term, caller: Caller) -> Term:
        match request:
            case ("open", version) if version != VERSION:
                return (_ERROR, Atom("version"))
            case ("open", _) if self._owner is None:
                self._owner = caller.pid
                self.monitor(caller.pid)
                return _OK
            case _ if caller.pid != self._owner:
                return (_ERROR, Atom("busy"))
            case ("connect", list(nodes)):
                return await self._connect(nodes)
            case ("start", list(actors)) if len(actors) <= MAX_SERVICES + MAX_SESSIONS:
                return (_OK, [await self._group.start(*actor) for actor in actors])
            case ("load", list(pids), list(scripts)):
                self._group.pids.update(pids)
                self._group.scripts.update(scripts)
                return _OK
            case "steps":
                steps, self._group.steps = self._group.steps, []
                return (now_us(), steps)
            case "clear":
                self._clear()
                return _OK
        return (_ERROR, Atom("badarg"))

    async def handle_info(self, message: Term) -> None:
        match message:
            case ("DOWN", _, _, owner, _) if owner == self._owner:
                await self.terminate(None)

    async def terminate(self, reason: Term) -> None:
        self._clear()
        self._owner = None
        while self._dialled:
            self._dialled.pop().close("the scenario is over")

    def _clear(self) -> None:
        self._group.stop()
        self._group = ServiceGroup(self.node)

    async def _connect(self, nodes: list[Atom]) -> Term:
        for node in nodes:
            if node not in self.node.nodes:
                try:
                    await self.node.connect(node)
                except BridgeError:
                    return (_ERROR, node)
                self._dialled.append(self.node._requester.router.mesh.to(node))
        return _OK
