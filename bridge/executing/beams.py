"""Accepts a command's BEAMs as they connect, and keeps each in the group that its name calls for."""

from __future__ import annotations

import asyncio
import contextlib
import socket
from collections.abc import Callable, Sequence
from dataclasses import replace

from bridge.beam.cluster import in_background
from bridge.executing.connection import BeamConnection, Named
from bridge.executing.group import Group
from bridge.model.events import Cycle, Event, Note, Resolved
from bridge.term import Atom

_UNDISTRIBUTED = Atom("nonode@nohost")
_LOOK_SECONDS = 3.0  # A BEAM that is stopping waits no longer than this; see ddbridge_exec.erl.
_ACCEPT_PAUSE_SECONDS = 0.5  # When we are out of file descriptors, a BEAM waits in the backlog for another to end.

_Key = tuple[BeamConnection, type[Event], frozenset[str]]
"""What stays of a report through a change of name: the BEAM, the kind of report, and the members' pids."""


class Beams:
    """`publish` gets the events of all groups. `watched` counts a BEAM once it has ended or was left."""

    def __init__(self, listener: socket.socket, publish: Callable[[Event], None]) -> None:
        self.connected = self.watched = 0
        self._listener = listener
        self._publish = publish
        self._serving: dict[BeamConnection, asyncio.Task[None]] = {}
        self._groups: list[Group] = []
        self._looks: set[asyncio.Task[None]] = set()
        # A cycle that stands when its BEAM changes its name is found again, with a new id. Its first id is kept.
        self._carried: dict[_Key, str] = {}
        self._first_ids: dict[str, str] = {}

    @property
    def os_pids(self) -> list[int]:
        return [beam.os_pid for beam in self._serving if beam.os_pid]

    def start(self) -> None:
        if self._listener.fileno() >= 0:
            self._listener.setblocking(False)
            asyncio.get_running_loop().add_reader(self._listener, self._accept)

    async def look(self) -> None:
        """Takes a last look at the BEAMs that still run, even one that has only just connected."""
        self._accept()
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(_LOOK_SECONDS):
                await asyncio.gather(*(beam.has_spoken.wait() for beam in self._serving))
        await _look_at(self._groups)

    async def close(self) -> None:
        asyncio.get_running_loop().remove_reader(self._listener)
        self._listener.close()
        for beam in self._serving:
            beam.hang_up()
        for look in self._looks:
            look.cancel()
        await asyncio.gather(*self._serving.values(), *self._looks, return_exceptions=True)

    def _accept(self) -> None:
        """Takes the whole backlog at once. asyncio's own server would leave no way to know that it has done so."""
        try:
            while True:
                beam = BeamConnection(self._listener.accept()[0])
                self.connected += 1
                self._serving[beam] = in_background(self._serve(beam))
        except BlockingIOError:
            pass
        except OSError:
            asyncio.get_running_loop().remove_reader(self._listener)
            asyncio.get_running_loop().call_later(_ACCEPT_PAUSE_SECONDS, self.start)

    async def _serve(self, beam: BeamConnection) -> None:
        place: tuple[Group, Atom] | None = None
        try:
            async for notice in beam.notices():
                if isinstance(notice, Named):
                    if place:
                        self._carried |= {_key(beam, report): report.id for report in place[0].standing.values()}
                        left, place = place, None
                        await self._leave(*left)
                    place = self._group_for(notice.node), notice.node
                    place[0].add(notice.node, beam)
                elif place:
                    look = in_background(self._last_look(place[0], beam))
                    self._looks.add(look)
                    look.add_done_callback(self._looks.discard)
        finally:
            beam.close()
            try:
                if place and await self._leave(*place):
                    self.watched += 1
            finally:
                del self._serving[beam]

    async def _last_look(self, group: Group, beam: BeamConnection) -> None:
        try:
            await _look_at([group])
        finally:
            beam.go_on()

    def _group_for(self, node: Atom) -> Group:
        """Two nodes can have one name, each with an EPMD of its own. They cannot be of one cluster."""
        if node != _UNDISTRIBUTED:
            for group in self._groups:
                if not group.has(node) and not group.has(_UNDISTRIBUTED):
                    return group
        self._groups.append(Group(self._pass_on))
        return self._groups[-1]

    async def _leave(self, group: Group, node: Atom) -> bool:
        was_watched = await group.remove(node)
        if group.is_empty:
            self._groups.remove(group)
            await group.close()
        return was_watched

    def _pass_on(self, group: Group, event: Event) -> None:
        if isinstance(event, Cycle) and (beam := group.beams.get(event.cycle[0].node)):
            if former := self._carried.pop(_key(beam, event), None):
                self._first_ids[event.id] = self._first_ids.pop(former, former)
                return
            if event.cycle[0].node == _UNDISTRIBUTED and self.connected > 1:
                text = f"the command has started several BEAMs; the next report is of OS process {beam.os_pid}"
                self._publish(Note(node=str(_UNDISTRIBUTED), text=text))
        elif isinstance(event, Resolved):
            event = replace(event, id=self._first_ids.pop(event.id, event.id))
        self._publish(event)


async def _look_at(groups: Sequence[Group]) -> None:
    with contextlib.suppress(TimeoutError):
        async with asyncio.timeout(_LOOK_SECONDS):
            await asyncio.gather(*(group.look() for group in groups))


def _key(beam: BeamConnection, report: Cycle) -> _Key:
    return beam, type(report), frozenset(member.pid for member in report.cycle)
