"""Keeps watch on one node: it attaches, hands what the node tells to the survey, and attaches again after a loss."""

from __future__ import annotations

import asyncio
import contextlib
from collections.abc import Awaitable, Callable, Iterator

from bridge.beam import self_test
from bridge.beam.agent import AgentConnection, Poll
from bridge.beam.proxy import Proxy, refusal
from bridge.model.errors import BridgeError, ConfigError, Exit
from bridge.model.events import Caution, NodeDown, NodeUp
from bridge.model.facts import Effort
from bridge.survey.survey import Survey
from bridge.term import Atom, Pid

_FIRST_RETRY_SECONDS, _LAST_RETRY_SECONDS = 0.2, 2.0


class NodeWatch:
    """`connect` gives an open connection to the node's agent, or raises `BridgeError`."""

    def __init__(self, node: Atom, survey: Survey, connect: Callable[[Atom], Awaitable[AgentConnection]]) -> None:
        self.node = node
        self.agent: AgentConnection | None = None
        self.error: BridgeError | None = None  # Why the node is not watched just now.
        self.blind_spot: str | None = None  # Why it is watched and deadlocks may still go unseen.
        self.last = Poll()
        self.caught_up = asyncio.Event()  # It is clear while pages of a crowd are still to come.
        self.caught_up.set()
        self.proxy: Proxy | None = None
        self.wanted: list[str] = []  # The names to proxy.
        self._survey = survey
        self._connect = connect
        self._missing: dict[str, bool] = {}  # The names to proxy again, and whether that was reported.

    async def attach(self) -> bool:
        """Connects, and hands on every wait that stands."""
        try:
            agent = await self._connect(self.node)
        except BridgeError as error:
            self.error = error
            return False
        try:
            if agent.runtime == "beam":
                self.blind_spot = await self_test.problem_with(agent)
                witness = self._survey.add_source(self.node, agent)
                # Only the user who runs `check --thorough` decides to burden a node, and no other ddbridge.
                agent.on_request = lambda request: witness.ask((), request, Effort.NORMAL)
            else:
                self._survey.add_site(self.node, agent)
            await self._take_in(agent, "everything")
        except BaseException as error:
            failure = agent.explain(error) if isinstance(error, Exit) else error
            await agent.close()
            if not isinstance(failure, BridgeError):
                raise
            self.error = failure
            self._drop(f"contact with {self.node} was lost")
            return False
        self.agent, self.error = agent, None
        return True

    async def look_again(self) -> None:
        """Learns which of the waits still stand."""
        if agent := self.agent:
            try:
                await self._take_in(agent, "known")
            except Exit as error:
                self.agent, self.error = None, agent.explain(error)
                self._drop(str(self.error))
                await agent.close()

    async def keep(self) -> None:
        """Runs until cancelled."""
        pause = _FIRST_RETRY_SECONDS
        while True:
            if agent := self.agent:
                if self.blind_spot:
                    self._survey.detector.publish(Caution(node=str(self.node), reason=self.blind_spot))
                loss = await self._follow(agent)
                await agent.close()
                self.agent = self.proxy = None
                # A deadlock outlives a connection that comes straight back, and is not reported twice.
                if not await self.attach():
                    self._survey.detector.publish(NodeDown(node=str(self.node), reason=str(loss)))
                    self._drop(f"contact with {self.node} was lost")
                pause = _FIRST_RETRY_SECONDS
            elif await self.attach():
                self._survey.detector.publish(NodeUp(node=str(self.node)))
            else:
                await asyncio.sleep(pause)
                pause = min(2 * pause, _LAST_RETRY_SECONDS)

    async def close(self) -> None:
        self._drop(f"{self.node} is no longer watched")
        if self.agent:
            await self.agent.close()

    async def _follow(self, agent: AgentConnection) -> BridgeError:
        try:
            await self._start_proxy()
            while True:
                await self._take_in(agent, "paced")
        except Exit as error:
            return agent.explain(error)

    async def _take_in(self, agent: AgentConnection, mode: str) -> None:
        survey, tracker = self._survey, self._survey.tracker(self.node)
        is_whole = mode == "everything" or (agent.runtime == "python" and mode != "paced")
        unlisted = {*survey.waiters_on(self.node), *tracker.watched} if is_whole else set()
        try:
            async with contextlib.aclosing(agent.pages(mode)) as pages:
                async for self.last in pages:
                    survey.note(self.last.changes)
                    for pid, entry in self.last.exact:
                        tracker.watch(pid, entry)
                    if unlisted:
                        listed = (*self.last.changes, *self.last.exact)
                        unlisted -= {each if isinstance(each, Pid) else each[0] for each in listed}
                    if self.last.more:
                        self.caught_up.clear()
        finally:
            self.caught_up.set()
        survey.note(unlisted)
        for pid in unlisted:
            tracker.watch(pid, None)

    def _drop(self, why: str) -> None:
        self._survey.remove_node(self.node, why)
        self.last = Poll()

    # Proxying

    async def _start_proxy(self) -> None:
        """Even with no names, the proxy serves the servers that were started through module ddbridge."""
        agent = self.agent
        if (
            agent
            and not self.proxy
            and agent.runtime == "beam"
            and agent.channel.router
            and not agent.is_beside_another
        ):
            proxy = Proxy(agent, self._survey.tracker(self.node))
            await proxy.take([])
            self.proxy, self._missing = proxy, dict.fromkeys(self.wanted, False)

    async def choose(self, names: list[str]) -> None:
        """Wants those of `names` that are registered here. Raises if one of them cannot be proxied."""
        with self._explained():
            await self._start_proxy()
            if names and self.agent and self.agent.is_beside_another:
                raise ConfigError(f"cannot proxy on {self.node}, where another release of ddbridge is attached")
            for name, verdict in zip(names, await self.proxy.vet(names) if self.proxy and names else (), strict=False):
                if verdict == "ok":
                    self.wanted.append(name)
                elif verdict != "unknown":
                    raise refusal(name, self.node, verdict)

    async def take_wanted(self) -> None:
        with self._explained():
            if self.proxy and self.wanted:
                await self.proxy.take(self.wanted)

    async def recheck_proxies(self) -> None:
        """Checks on the waits that only the proxy knows, and proxies names again after the node has restarted."""
        if proxy := self.proxy:
            with contextlib.suppress(Exit):
                await proxy.verify()
                for name, reported in list(self._missing.items()):
                    try:
                        await proxy.take([name])
                        self._missing.pop(name, None)
                    except ConfigError as error:
                        self._missing[name] = True
                        if not reported:
                            self._survey.detector.publish(Caution(node=str(self.node), reason=f"{error}; trying again"))

    @contextlib.contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except Exit as error:
            raise self.agent.explain(error) if self.agent else error from None
