"""Folds any number of blocked processes into a few groups, by the line at which they wait."""

from __future__ import annotations

import heapq
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import chain, islice

from bridge.model.events import Member
from bridge.report.explain.members import is_named, place_of

# Nobody reads past this many groups, or past this many names in one. The events themselves keep every process.
MAX_GROUPS = 20
MAX_SAMPLES = 8


@dataclass(frozen=True)
class Group:
    """Processes on one node that wait at the same place. `request` and `resource` are set if all of them agree."""

    count: int
    samples: tuple[Member, ...]
    request: str | None
    resource: str | None

    @property
    def place(self) -> str | None:
        return place_of(self.samples[0])


@dataclass(frozen=True)
class Crowd:
    """A bounded account of the `blocked` of an event. The largest groups come first."""

    total: int
    by_node: Counter[str]
    groups: tuple[Group, ...]
    tests: tuple[str, ...]
    """The test cases among the processes, each once."""
    elixir_nodes: frozenset[str]
    """The nodes on which one of the processes runs Elixir code."""

    @classmethod
    def of(cls, members: Sequence[Member]) -> Crowd:
        places: defaultdict[object, list[Member]] = defaultdict(list)
        for member in members:
            # Without a frame of the program's own, only the request tells two callers' business apart.
            places[member.node, member.own_frame or (member.stack[:1], member.request)].append(member)
        # A stuck server with a name says more than any one of its callers, so it wins among groups of one size.
        largest = heapq.nlargest(MAX_GROUPS, places.values(), key=lambda group: (len(group), is_named(group[0])))
        return cls(
            total=len(members),
            by_node=Counter(member.node for member in members),
            groups=tuple(map(_group, largest)),
            tests=tests_among(members),
            elixir_nodes=elixir_nodes_of(members),
        )


def tests_among(members: Iterable[Member]) -> tuple[str, ...]:
    return tuple(dict.fromkeys(member.test for member in members if member.test))


def elixir_nodes_of(members: Iterable[Member]) -> frozenset[str]:
    return frozenset(member.node for member in members if member.language == "elixir")


def _group(members: Sequence[Member]) -> Group:
    named_first = chain(filter(is_named, members), (member for member in members if not is_named(member)))
    return Group(
        count=len(members),
        samples=tuple(islice(named_first, MAX_SAMPLES)),
        request=_shared({member.request for member in members}),
        resource=_shared({member.resource for member in members}),
    )


def _shared(values: set[str | None]) -> str | None:
    return next(iter(values)) if len(values) == 1 else None
