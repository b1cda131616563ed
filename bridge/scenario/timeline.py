"""Merges what the services did and what their monitors saw into one list in time order. This module does no I/O.

The monitors' steps arrive at once, but the services' steps only when the runner fetches them from each node. So all
are held back until every node has been asked, and are then sorted and given out.
"""

from __future__ import annotations

import bisect
import dataclasses
from collections.abc import Hashable, Iterable, Iterator, Sequence
from datetime import UTC, datetime
from operator import itemgetter
from typing import NamedTuple, TypeAlias

from bridge.model.events import Caution, Cycle, Event, Member, Resolved, Step
from bridge.scenario.model import Scenario
from bridge.scenario.monitoring import AlarmRaised, MonitorStep, ProbeReceived, WaitsChanged, as_in_events
from bridge.term import Pid, Term


class RawStep(NamedTuple):
    """A `Step` in its cheapest form: actors are indices, and `detail` is still raw."""

    at_ms: float
    actor: int
    action: str
    peer: int | None = None
    detail: Term = None


class TimedEvent(NamedTuple):
    """An event of the detector. For a `Cycle`, `members` are its actors in the same order."""

    at_ms: float
    event: Event
    members: tuple[int, ...] = ()


Item: TypeAlias = RawStep | TimedEvent


class Timeline:
    """Takes microseconds of the system's clock. Whatever is not about this run's services is dropped."""

    def __init__(self, scenario: Scenario) -> None:
        self._scenario = scenario
        self.began_us = 0
        self._rank = {actor: rank for rank, actor in enumerate(scenario.in_order())}
        self._actors: dict[Term, int] = {}
        self._by_member: dict[tuple[str, str], int] = {}
        self._helpers: set[Pid] = set()
        self._held: list[tuple[int, Term, Term]] = []
        self._waits: dict[int, frozenset[tuple[Hashable, Term]]] = {}
        self._reported: set[str] = set()
        self._latest_ms = 0.0

    def add_actors(self, pids: Iterable[tuple[int, Pid]]) -> None:
        for actor, pid in pids:
            self._actors[pid] = self._by_member[as_in_events(pid)] = actor

    def add_helper(self, actor: int, pid: Pid) -> None:
        """Counts the process through which a BEAM service calls itself as a part of that service."""
        self._actors[pid] = actor
        self._helpers.add(pid)

    def in_ms(self, at_us: int) -> float:
        return (at_us - self.began_us) / 1000

    def add(self, at_us: int, who: int | Pid | None, what: tuple[str, int | None, Term] | MonitorStep | Event) -> None:
        """Holds an actor's step, a monitor's step or an event. It is read later, when spawned services are known."""
        self._held.append((at_us, who, what))

    def take(self, until_us: float) -> list[Item]:
        """Removes and returns all that happened up to `until_us`. Every node must have been asked since then."""
        self._held.sort(key=itemgetter(0))
        due = bisect.bisect_right(self._held, until_us, key=itemgetter(0))
        taken, self._held = self._held[:due], self._held[due:]
        items: list[Item] = []
        for at_us, who, what in taken:
            at_ms = self._latest_ms = max(self._latest_ms, self.in_ms(at_us))
            if type(who) is int:
                items.append(RawStep(at_ms, who, *what))
            elif who is None:
                items += self._events(at_ms, what)
            elif who in self._actors and (who not in self._helpers or isinstance(what, AlarmRaised)):
                items += self._monitor_steps(at_ms, self._actors[who], what)
        return items

    def from_first(self, cycle: Sequence[int]) -> tuple[int, ...]:
        """Rotates `cycle` to the service with the least number, so that one cycle always reads the same."""
        first = min(range(len(cycle)), key=lambda at: self._rank.get(cycle[at], 0))
        return (*cycle[first:], *cycle[:first])

    def as_event(self, item: Item) -> Event:
        if isinstance(item, TimedEvent):
            return item.event
        labels, detail = self._scenario.labels, None
        if item.action in ("call", "reply", "cast"):
            detail = labels[item.detail]
        elif item.action == "wait":
            detail = f"{item.detail} ms"
        elif item.action == "alarm":
            detail = self._scenario.path(item.detail)
        when = datetime.fromtimestamp(self.began_us / 1e6 + item.at_ms / 1e3, UTC)
        return Step(
            time=when.isoformat(timespec="milliseconds").replace("+00:00", "Z"),
            at_ms=item.at_ms,
            service=labels[item.actor],
            action=str(item.action),
            peer=None if item.peer is None else labels[item.peer],
            detail=detail,
        )

    def _monitor_steps(self, at_ms: float, actor: int, step: MonitorStep) -> Iterator[RawStep]:
        actors = self._actors
        if isinstance(step, WaitsChanged):
            old = self._waits.get(actor, frozenset())
            new = self._waits[actor] = frozenset((call, target) for call, target in step.waits if target in actors)
            if old and not old & new:
                yield RawStep(at_ms, actor, "unlock")
            yield from (RawStep(at_ms, actor, "lock", actors[target]) for _, target in new - old)
        elif isinstance(step, ProbeReceived) and step.sender in actors:
            yield RawStep(at_ms, actors[step.sender], "probe", actor)
        elif isinstance(step, AlarmRaised) and all(pid in actors for pid in step.cycle):
            yield RawStep(at_ms, actor, "alarm", None, [*dict.fromkeys(actors[pid] for pid in step.cycle)])

    def _events(self, at_ms: float, event: Event) -> Iterator[TimedEvent]:
        if isinstance(event, Cycle) and (cycle := self._ours(event.cycle)):
            actors = self.from_first(list(cycle))
            members, blocked = tuple(map(cycle.__getitem__, actors)), tuple(self._ours(event.blocked).values())
            self._reported.add(event.id)
            yield TimedEvent(at_ms, dataclasses.replace(event, cycle=members, blocked=blocked), actors)
        elif isinstance(event, Caution) or (isinstance(event, Resolved) and event.id in self._reported):
            yield TimedEvent(at_ms, event)

    def _ours(self, members: Iterable[Member]) -> dict[int, Member]:
        """The members that are actors of this run, under their labels."""
        found = ((self._by_member.get((member.node, member.pid)), member) for member in members)
        labels = self._scenario.labels
        return {at: dataclasses.replace(member, name=labels[at]) for at, member in found if at is not None}
