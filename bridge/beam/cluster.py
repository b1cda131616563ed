"""Follows a cluster from the named nodes to their peers, and to whatever node a wait leads to.

`check` takes one look through it, and `Watcher` keeps it up.
"""

from __future__ import annotations

import asyncio
import contextlib
import logging
from collections.abc import Callable, Coroutine, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from bridge.beam.agent import AgentConnection
from bridge.beam.channel import Channel, PassedOver
from bridge.beam.node_watch import NodeWatch
from bridge.beam.peer_channel import PeerChannel
from bridge.beam.ways import Ways
from bridge.detect.detector import Detector
from bridge.model.errors import Exit
from bridge.model.events import Member, Note, Uninspected
from bridge.model.waits import node_of
from bridge.survey import crowds
from bridge.survey.survey import Survey
from bridge.term import Atom, Pid

log = logging.getLogger("bridge.beam")

DEFAULT_BUDGET = 0.01
"""The share of one scheduler that a sweep may use to find waiters."""
_NOT_FOLLOWED = "it is not among the named nodes, and no ddbridge watches it"
_NO_PROBES = "waits lead to {}, whose probes go to another release of ddbridge on {}; name both nodes, or stop that one"


class Gap(NamedTuple):
    """A node that is not inspected. It `failed` if it should have been, and a deadlock may therefore hide there."""

    reason: str
    failed: bool
    waiters: list[Pid]


class Cluster:
    """The nodes that one ddbridge watches, with one survey of them all.

    `new_channel` gives a way to a node, not yet opened.
    With `follow`, a node whose `DirectChannel` fails is reached through a peer that is connected to it.
    """

    def __init__(
        self,
        named: Sequence[Atom],
        detector: Detector,
        new_channel: Callable[[Atom], Channel],
        *,
        follow: bool,
        probe_delay: float = 0.0,
        budget: float = DEFAULT_BUDGET,
    ) -> None:
        self.named = list(named)
        self.watches: dict[Atom, NodeWatch] = {}
        self.survey = Survey(detector, probe_delay, self._expected)
        self.ways = Ways(new_channel, self._agents if follow else None)
        self._detector = detector
        self._follow = follow
        self._budget = budget
        self._watch_tasks: dict[Atom, asyncio.Task[None]] = {}
        self._surveying: asyncio.Task[None] | None = None
        detector.find_crowds_with(self._crowd_behind)

    @property
    def attached(self) -> list[str]:
        return [str(node) for node, watch in self.watches.items() if watch.agent]

    def start(self) -> None:
        """From now on, candidates are read as soon as a node tells of them."""
        self._surveying = in_background(self.survey.run())

    async def join(self, nodes: Sequence[Atom]) -> None:
        """Attaches to `nodes` once. Each failure is left in the `error` of its watch.

        While one of them is out of reach, the cluster is followed from the others, since any peer may have a way.
        """

        async def attach(watch: NodeWatch) -> None:
            if await watch.attach() and not all(each.agent for each in wanted):
                await attach_all(sorted(self._mentioned() - self.watches.keys()))

        async def attach_all(some: Sequence[Atom]) -> None:
            await asyncio.gather(*map(attach, [self._watch(node) for node in some]))

        wanted = [self._watch(node) for node in nodes]
        while nodes:
            await attach_all(nodes)
            failed = [node for node, watch in self.watches.items() if watch.error and node not in self._watch_tasks]
            nodes = [node for node in failed if await self.ways.has_new_way(node)]

    async def join_the_rest(self) -> None:
        while new := sorted(self._mentioned() - self.watches.keys()):
            await self.join(new)

    def keep_following(self) -> None:
        """From now on, follows every node, takes in new ones, and attaches again after a loss."""
        self.survey.on_leads = self.keep_following
        for node in [*self.watches, *self._mentioned()]:
            if node not in self._watch_tasks:
                self._watch_tasks[node] = in_background(self._watch(node).keep())

    async def drop_unneeded(self) -> None:
        """Stops dialling the nodes that are down and that nothing mentions any more."""
        needed = {*self.named, *self._mentioned()}
        for node in [node for node, watch in self.watches.items() if watch.error and node not in needed]:
            if task := self._watch_tasks.pop(node, None):
                task.cancel()
            self.ways.forget(node)
            await self.watches.pop(node).close()

    async def stop(self) -> None:
        tasks = [*self._watch_tasks.values(), *filter(None, [self._surveying])]
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)
        self._detector.find_crowds_with(None)

    async def close(self) -> None:
        self.survey.map.clear()  # Otherwise each watch would take a crowd out one process at a time.
        await asyncio.gather(*(watch.close() for watch in self.watches.values()))
        self.survey.close()

    async def gaps(self, out_of_sight: Mapping[Atom, list[Pid]]) -> dict[Atom, Gap]:
        """The nodes of the cluster that are not inspected. `out_of_sight` has those that long waits lead to."""
        found = {}
        peers = self._peers() if self._follow else set()
        for node, watch in self.watches.items():
            is_part = (node in self.named or node in peers) and not isinstance(watch.error, PassedOver)
            if watch.error and (is_part or node in out_of_sight):
                found[node] = Gap(str(watch.error), True, out_of_sight.get(node, []))
        for node in out_of_sight.keys() - self.watches.keys():
            if gap := await self._gap_beyond(node, out_of_sight[node]):
                found[node] = gap
        return found

    async def report_gap(self, node: Atom, gap: Gap) -> Uninspected:
        return Uninspected(node=str(node), reason=gap.reason, blocked=await crowds.describe(self.survey, gap.waiters))

    def notes(self) -> list[Note]:
        return [Note(node=str(node), text=text) for node, watch in self.watches.items() for text in _remarks(watch)]

    async def _gap_beyond(self, node: Atom, waiters: list[Pid]) -> Gap | None:
        """None if another ddbridge watches `node`, and we hear its probes. It is asked by way of a waiter's node."""
        site, is_watched = self._detector.sites.get(waiters[0].node), False
        with contextlib.suppress(Exit):  # Only a node that has a watcher answers this empty question.
            is_watched = site is not None and await site.ask((node,), (Atom("owes"), [])) == ("ok", [])
        if not is_watched:
            return Gap(_NOT_FOLLOWED, False, waiters)
        beside_another = {agent.node for agent in self._agents() if agent.is_beside_another}
        without_probes = beside_another & {pid.node for pid in waiters}
        return Gap(_NO_PROBES.format(node, min(without_probes)), True, waiters) if without_probes else None

    def _watch(self, node: Atom) -> NodeWatch:
        if node not in self.watches:
            self.watches[node] = NodeWatch(node, self.survey, self._connect)
        return self.watches[node]

    async def _connect(self, node: Atom) -> AgentConnection:
        agent = AgentConnection(await self.ways.to(node), self._budget, self._detector.receive)
        await agent.open()
        return agent

    def _agents(self) -> list[AgentConnection]:
        return [watch.agent for watch in self.watches.values() if watch.agent]

    def _expected(self) -> set[Atom]:
        """The nodes that are about to be inspected, unless that fails."""
        nodes = self._mentioned() | self.watches.keys()
        return {node for node in nodes if node not in self.watches or not self.watches[node].error}

    def _peers(self) -> set[Atom]:
        return {peer for watch in self.watches.values() for peer in watch.last.peers}

    def _mentioned(self) -> set[Atom]:
        """The nodes that the cluster is known to have, if we follow it. A Python node that we are part of is left out."""
        if not self._follow:
            return set()
        waits = self.survey.map
        targets = [
            target
            for posture, (_, leads) in waits.leads.items()
            if waits.is_known_wait(posture)
            for target in leads.targets
        ]
        targets += [target for reading in waits.readings.values() for target in reading.leads.targets]
        targets += [wait.target for state in self._detector.monitors.waiting.values() for wait in state.waits]
        nodes = self._peers().union(map(node_of, targets))
        return {node for node in nodes if node in self.watches or node not in self._detector.sites}

    async def _crowd_behind(self, members: list[Pid]) -> tuple[Member, ...]:
        for watch in list(self.watches.values()):
            await watch.caught_up.wait()
        await self.survey.update()
        return await crowds.behind(self.survey, members)


def _remarks(watch: NodeWatch) -> Iterator[str]:
    if isinstance(watch.error, PassedOver):
        yield str(watch.error).replace(watch.node, "it", 1)
    if watch.agent and isinstance(channel := watch.agent.channel, PeerChannel):
        yield f"it is inspected through {channel.peer.node}, since our own dial failed: {channel.why}"


def in_background(work: Coroutine[Any, Any, None]) -> asyncio.Task[None]:
    def log_failure(task: asyncio.Task[None]) -> None:
        if not task.cancelled() and (error := task.exception()):
            log.error("watching has stopped", exc_info=error)

    task = asyncio.create_task(work)
    task.add_done_callback(log_failure)
    return task
