"""Merges what the services did and what their monitors saw into one list in time order. No I/O."""

from __future__ import annotations

import bisect
import dataclasses
from collections.abc import Iterable, Iterator, Sequence
from datetime import UTC, datetime
from operator import itemgetter
from typing import NamedTuple, TypeAlias

from bridge.detect.algorithm import Alarm, Called, Input, Locked, Probe, Target, Wait
from bridge.detect.confirm import unknown_member
from bridge.model.events import Caution, Cycle, Event, Member, Resolved, Step
from bridge.scenario.model import Scenario
from bridge.term import Pid, Term


class Entry(NamedTuple):
    """A `Step` in its cheapest form: actors are indices, and `detail` is still raw."""

    at_ms: float
    actor: int
    action: str
    peer: int | None = None
    detail: Term = None


class Report(NamedTuple):
    """`members` are the actors of a `Cycle`, in its order."""

    at_ms: float
    event: Event
    members: tuple[int, ...] = ()


Item: TypeAlias = Entry | Report


class Timeline:
    """Takes microseconds of the system's clock. Whatever is not about this run's services is dropped."""

    def __init__(self, scenario: Scenario) -> None:
        self._scenario = scenario
        self.began_us = 0
        self._rank = {actor: rank for rank, actor in enumerate(scenario.in_order())}
        self._actors: dict[Target, int] = {}
        self._spelled: dict[tuple[str, str], int] = {}
        self._helpers: set[Pid] = set()
        self._held: list[tuple[int, Term, Term]] = []
        self._locks: dict[int, frozenset[Wait]] = {}
        self._reported: set[str] = set()
        self._latest_ms = 0.0

    def know(self, pids: Iterable[tuple[int, Pid]]) -> None:
        for actor, pid in pids:
            member = unknown_member(pid)
            self._actors[pid] = self._spelled[member.node, member.pid] = actor

    def know_helper(self, actor: int, pid: Pid) -> None:
        """The process through which a BEAM service calls itself. It counts as a part of that service."""
        self._actors[pid] = actor
        self._helpers.add(pid)

    def in_ms(self, at_us: int) -> float:
        return (at_us - self.began_us) / 1000

    def add(
        self, at_us: int, who: int | Pid | None, what: tuple[str, int | None, Term] | Input | Alarm | Event
    ) -> None:
        """An actor's step, a monitor's input, or an event. It is read later, when spawned services are known."""
        if type(what) is not Called:
            self._held.append((at_us, who, what))

    def take(self, until_us: float) -> list[Item]:
        """All that happened up to a time by which every node has told its part."""
        self._held.sort(key=itemgetter(0))
        due = bisect.bisect_right(self._held, until_us, key=itemgetter(0))
        taken, self._held = self._held[:due], self._held[due:]
        items: list[Item] = []
        for at_us, who, what in taken:
            at_ms = self._latest_ms = max(self._latest_ms, self.in_ms(at_us))
            if type(who) is int:
                items.append(Entry(at_ms, who, *what))
            elif who is None:
                items += self._report(at_ms, what)
            elif who in self._actors and (who not in self._helpers or isinstance(what, Alarm)):
                items += self._seen(at_ms, self._actors[who], what)
        return items

    def from_first(self, cycle: Sequence[int]) -> tuple[int, ...]:
        """`cycle` from the service with the least number, so that one cycle always reads the same."""
        first = min(range(len(cycle)), key=lambda at: self._rank.get(cycle[at], 0))
        return (*cycle[first:], *cycle[:first])

    def as_event(self, item: Item) -> Event:
        if isinstance(item, Report):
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

    def _seen(self, at_ms: float, actor: int, event: Input | Alarm) -> Iterator[Entry]:
        actors = self._actors
        if isinstance(event, Locked):
            old = self._locks.get(actor, frozenset())
            new = self._locks[actor] = frozenset(w for w in event.waits if w.target in actors)
            if old and not old & new:
                yield Entry(at_ms, actor, "unlock")
            yield from (Entry(at_ms, actor, "lock", actors[wait.target]) for wait in new - old)
        elif isinstance(event, Probe) and event.path and event.path.callee in actors:
            yield Entry(at_ms, actors[event.path.callee], "probe", actor)
        elif isinstance(event, Alarm) and all(wait.caller in actors for wait in event.cycle):
            yield Entry(at_ms, actor, "alarm", None, [*dict.fromkeys(actors[wait.caller] for wait in event.cycle)])

    def _report(self, at_ms: float, event: Event) -> Iterator[Report]:
        if isinstance(event, Cycle) and (cycle := self._ours(event.cycle)):
            actors = self.from_first(list(cycle))
            members, blocked = tuple(map(cycle.__getitem__, actors)), tuple(self._ours(event.blocked).values())
            self._reported.add(event.id)
            yield Report(at_ms, dataclasses.replace(event, cycle=members, blocked=blocked), actors)
        elif isinstance(event, Caution) or (isinstance(event, Resolved) and event.id in self._reported):
            yield Report(at_ms, event)

    def _ours(self, members: Iterable[Member]) -> dict[int, Member]:
        found = ((self._spelled.get((member.node, member.pid)), member) for member in members)
        labels = self._scenario.labels
        return {at: dataclasses.replace(member, name=labels[at]) for at, member in found if at is not None}
