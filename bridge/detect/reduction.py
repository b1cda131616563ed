"""Graph reduction: finds who is stuck when some wait for all of several others, and some for any one of them.

A process that waits for all of some others is stuck if one of them is. One that waits for any one is stuck if all of
them are. Whoever could go on is removed until nothing changes, and what is left is stuck.
"""

from __future__ import annotations

from collections.abc import Collection, Hashable, Iterator, Mapping
from typing import Generic, NamedTuple, TypeVar

Vertex = TypeVar("Vertex", bound=Hashable)


class Needs(NamedTuple, Generic[Vertex]):
    """Whom one process waits for. A target that is no key of the graph is free."""

    targets: Collection[Vertex]
    any_one: bool = False


def stuck(graph: Mapping[Vertex, Needs[Vertex]]) -> dict[Vertex, Needs[Vertex]]:
    """Returns the stuck part of the graph, with only its edges among the stuck."""
    waiters: dict[Vertex, list[Vertex]] = {}
    lacking = {}  # This counts, for each vertex, how many more of its targets must be freed before it is.
    for vertex, (targets, any_one) in graph.items():
        distinct = set(targets)
        inside = [target for target in distinct if target in graph]
        lacking[vertex] = int(0 < len(inside) == len(distinct)) if any_one else len(inside)
        for target in inside:
            waiters.setdefault(target, []).append(vertex)
    freed = [vertex for vertex, count in lacking.items() if count == 0]
    for vertex in freed:
        for waiter in waiters.get(vertex, ()):
            lacking[waiter] -= 1
            if lacking[waiter] == 0:
                freed.append(waiter)
    return {
        vertex: Needs([target for target in targets if lacking.get(target, 0) > 0], any_one)
        for vertex, (targets, any_one) in graph.items()
        if lacking[vertex] > 0
    }


def cyclic_components(graph: Mapping[Vertex, Needs[Vertex]]) -> Iterator[list[Vertex]]:
    """Yields the strongly connected components that have a cycle, each after those that it leads to (Tarjan)."""
    index: dict[Vertex, int] = {}
    low: dict[Vertex, int] = {}  # Only a vertex whose component is still open has an entry.
    opened: list[Vertex] = []
    for root in graph:
        if root in index:
            continue
        path = [(root, iter(graph[root].targets))]
        index[root] = low[root] = len(index)
        opened.append(root)
        while path:
            vertex, untried = path[-1]
            for target in untried:
                if target in graph and target not in index:
                    index[target] = low[target] = len(index)
                    opened.append(target)
                    path.append((target, iter(graph[target].targets)))
                    break
                if target in low:
                    low[vertex] = min(low[vertex], low[target])
            else:
                path.pop()
                if low[vertex] < index[vertex]:
                    low[path[-1][0]] = min(low[path[-1][0]], low[vertex])
                    continue
                component = [opened.pop()]
                while component[-1] != vertex:
                    component.append(opened.pop())
                for member in component:
                    del low[member]
                if len(component) > 1 or vertex in graph[vertex].targets:
                    yield component


def knots(graph: Mapping[Vertex, Needs[Vertex]]) -> list[list[Vertex]]:
    """Returns the deadlocks that need a wait for any one of several.

    Each is a strongly connected group that would stay stuck even if everyone outside it went on. A cycle of waits for
    all is a deadlock by itself, which the probes find. Its members count as free here, so that whoever is stuck only
    because of them forms no knot.
    """
    plain = {vertex: needs for vertex, needs in graph.items() if not needs.any_one}
    on_cycles = {vertex for component in cyclic_components(plain) for vertex in component}
    parts = [stuck({vertex: needs for vertex, needs in graph.items() if vertex not in on_cycles})]
    found = []
    for part in parts:
        for component in cyclic_components(part):
            by_itself = stuck({vertex: part[vertex] for vertex in component})
            if len(by_itself) == len(component):
                found.append(component)
            else:
                parts.append(by_itself)  # What is left may fall into several components.
    return found
