"""Watches BEAMs that have different names and may call each other, with one detector.

The core keys everything by node name and by pid. So a BEAM without distribution, whose name is always nonode@nohost,
is a group of its own, and a BEAM that changes its name leaves its group and joins another.
"""

from __future__ import annotations

import asyncio
import contextlib
from collections.abc import Callable
from dataclasses import replace

from bridge.beam.channel import Channel
from bridge.beam.cluster import Cluster, in_background
from bridge.beam.reviews import Reviews
from bridge.detect.detector import Detector
from bridge.executing.connection import BeamConnection, SocketChannel
from bridge.model.errors import ConnectError
from bridge.model.events import Caution, Cycle, Event, NodeUp, Resolved, Suspected, Uninspected
from bridge.term import Atom

_NOT_NAMED, _NOT_STARTED = "it is not among the named nodes", "the command did not start it"


class Group:
    """`publish` gets each event that is not merely the consequence of a BEAM's end."""

    def __init__(self, publish: Callable[[Group, Event], None]) -> None:
        self.beams: dict[str, BeamConnection] = {}
        self.standing: dict[str, Cycle] = {}  # The reports that were published and are not resolved, by id.
        self._publish = publish
        self._detector = Detector()
        self._cluster = Cluster([], self._detector, self._new_channel, follow=False)
        self._first_attempts: dict[Atom, asyncio.Event] = {}
        self._watch_tasks: dict[Atom, asyncio.Task[None]] = {}
        self._proved: dict[str, Cycle] = {}  # The deadlocks whose crowds are still being described.
        self._warnings: set[tuple[str, str]] = set()
        self._looking = asyncio.Lock()
        self._detector.subscribe(self._sift)
        self._detector.on_proved.append(lambda report: self._proved.update({report.id: report}))
        self._detector.start()
        self._cluster.start()
        self._reviewer = in_background(Reviews(self._cluster, None).run())

    @property
    def is_empty(self) -> bool:
        return not self._first_attempts

    def has(self, node: Atom) -> bool:
        """Whether the name is taken. It is until its BEAM's `remove` has returned."""
        return node in self._first_attempts

    def add(self, node: Atom, beam: BeamConnection) -> None:
        self.beams[node] = beam
        self._first_attempts[node] = asyncio.Event()
        self._cluster.named.append(node)
        self._watch_tasks[node] = in_background(self._attach_and_keep(node))

    async def remove(self, node: Atom) -> bool:
        """Returns False if the node turned our agent away."""
        for report in list(self._proved.values()):
            self._sift(report)
        del self.beams[node]
        self.standing = {key: report for key, report in self.standing.items() if self._is_watched(report)}
        self._first_attempts[node].set()
        await self._stop_keeping(node)
        self._cluster.named.remove(node)
        watch = self._cluster.watches.pop(node, None)
        was_watched = not (watch and watch.error and not isinstance(watch.error, ConnectError))
        if watch:
            await watch.close()
        del self._first_attempts[node]
        return was_watched

    async def look(self) -> None:
        """Asks every process now, and returns when the deadlocks that stand have been published."""
        async with self._looking, contextlib.AsyncExitStack() as afterwards:
            await asyncio.gather(*(self._attach_afresh(Atom(node), afterwards) for node in self.beams))
            await self._cluster.survey.update(afresh=True)
            await self._detector.settle()

    async def close(self) -> None:
        self._reviewer.cancel()
        await asyncio.gather(self._reviewer, return_exceptions=True)
        await self._cluster.stop()
        await self._detector.close()
        await self._cluster.close()

    def _new_channel(self, node: Atom) -> Channel:
        if node not in self.beams:
            raise ConnectError(f"{node} has ended")
        return SocketChannel(node, self.beams[node])

    async def _attach_and_keep(self, node: Atom) -> None:
        await self._cluster.join([node])
        watch = self._cluster.watches[node]
        self._sift(Uninspected(node=node, reason=str(watch.error)) if watch.error else NodeUp(node=node))
        self._first_attempts[node].set()
        await watch.keep()

    async def _stop_keeping(self, node: Atom) -> None:
        if task := self._watch_tasks.pop(node, None):
            task.cancel()
            await asyncio.gather(task, return_exceptions=True)

    async def _attach_afresh(self, node: Atom, afterwards: contextlib.AsyncExitStack) -> None:
        """A sweep answers one poll at a time, and the open one may last seconds. So the look gets a new sweep."""
        if first_attempt := self._first_attempts.get(node):
            await first_attempt.wait()
        watch = self._cluster.watches.get(node)
        if not (watch and watch.agent):
            return
        # A cycle may be under examination through the old connection. If no new one comes about, closing the old one
        # makes the task attach again.
        afterwards.push_async_callback(watch.agent.close)
        try:
            await self._stop_keeping(node)
            await watch.attach()
        finally:
            if self._cluster.watches.get(node) is watch and node in self.beams:
                self._watch_tasks[node] = in_background(watch.keep())

    def _is_watched(self, report: Cycle) -> bool:
        return all(member.node in self.beams for member in report.cycle if member.runtime != "python")

    def _sift(self, event: Event) -> None:
        match event:
            case Suspected() if not self._is_watched(event):
                return  # The only doubt is that a node ended before it could attest its part.
            case Cycle():
                self._proved.pop(event.id, None)
                if type(self.standing.get(event.id)) is type(event):
                    return
                self.standing[event.id] = event
            case Resolved() if not self.standing.pop(event.id, None):
                return
            case Uninspected() if event.node not in self.beams:
                event = replace(event, reason=event.reason.replace(_NOT_NAMED, _NOT_STARTED))
            case Uninspected(blocked=()) | Caution():
                if (event.node, event.reason) in self._warnings:
                    return
                self._warnings.add((event.node, event.reason))
        self._publish(self, event)
