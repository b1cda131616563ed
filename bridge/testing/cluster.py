"""The nodes of one test, all watched for deadlocks.

While the test runs, a `Watcher` on each BEAM node and the monitors of each Python node report to the tripwire. They
need a moment to notice a cycle, so the plugin also takes a last look with `check` when the test ends.
"""

from __future__ import annotations

import contextlib
import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from bridge import Deadlock, Event, Network, Node, Resolved, Watcher
from bridge.beam.local import LOOPBACK, Sandbox
from bridge.dist.settings import node_name
from bridge.testing.background import Background
from bridge.testing.last_look import Access, Watched, standing_deadlocks
from bridge.testing.nodes import BeamNode, PythonNode
from bridge.testing.sources import Compiler, Patterns, find_code_paths, find_paths
from bridge.testing.tripwire import DeadlockFound, Tripwire


@dataclass
class Expectation:
    """`deadlock` is set when the block of `Cluster.expect_deadlock` ends."""

    deadlock: Deadlock | None = None

    @property
    def names(self) -> set[str]:
        """The name, or else the pid, of each member of the cycle."""
        cycle = self.deadlock.cycle if self.deadlock else ()
        return {member.pid if member.name is None else member.label for member in cycle}


class Cluster:
    """What the fixture `ddbridge_cluster` gives. `events` lists all that was reported so far."""

    def __init__(
        self, tripwire: Tripwire, compiler: Compiler, sources: Patterns, watch: bool, root: Path | None = None
    ) -> None:
        self.events: list[Event] = []
        self._tripwire = tripwire
        self._compiler = compiler
        self._sources = sources
        self._watch = watch
        self._root = root or Path.cwd()
        self._watched: list[Watched] = []
        self._seen: set[tuple[str, str]] = set()  # The kind and id of each event so far.
        self._standing: dict[str, Deadlock] = {}
        self._background = Background(tripwire.interrupt_if_due)
        self._exits = contextlib.AsyncExitStack()
        self._sandbox = self._enter(Sandbox())
        self._driver: PythonNode | None = None
        self.cookie: str = self._sandbox.cookie
        self.network: Network = self._sandbox.network

    @property
    def env(self) -> dict[str, str]:
        """The environment with which a subprocess, such as `ddbridge check`, finds this cluster."""
        return {**os.environ, "ERL_EPMD_PORT": str(self.network.epmd_port), "DDBRIDGE_COOKIE": self.cookie}

    def beam(
        self,
        name: str = "beam",
        *,
        sources: Patterns | None = None,
        code_paths: Patterns = (),
        args: Sequence[str] = (),
        watch: bool | None = None,
    ) -> BeamNode:
        """Starts a BEAM node with `.erl` and `.ex` `sources` compiled, `code_paths` added, and `args` for `erl`."""
        roots = [Path.cwd(), self._root]
        paths = find_code_paths(code_paths, roots)
        files = find_paths(self._sources, [self._root]) if sources is None else find_paths(sources, roots)
        paths += self._compiler(files, paths)
        self._driver = self._driver or self._node("ddbridge_test", self.cookie, self.network)
        full_name = name if "@" in name else f"{name}@{LOOPBACK}"
        node = BeamNode(full_name, self._driver, lambda: self._sandbox.start_beam(full_name, paths, args))
        if self._watch if watch is None else watch:
            access = Access(self.cookie, self.network, follow=False)
            self._start_watcher(full_name, access)
            self._watched.append(Watched(node, access))
        return node

    def python(self, name: str = "py", *, watch: bool | None = None, **options: Any) -> PythonNode:
        """Starts a Python node; `options` are those of `Node`."""
        cookie, network = options.pop("cookie", self.cookie), options.pop("network", self.network)
        python = self._node(name, cookie, network, **options)
        if self._watch if watch is None else watch:
            python.node.subscribe(self._on_event)
            self._watched.append(Watched(python, Access(cookie, network, follow=False)))
        return python

    def attach(
        self, node: str, *, cookie: str | None = None, network: Network | None = None, follow: bool = True
    ) -> BeamNode:
        """Watches a cluster that is already running, for the length of the test."""
        access = Access(cookie, network or Network(), follow)
        self._start_watcher(node, access)
        # The name must differ from those of other test runs on this host, and of an earlier `attach` in this test.
        driver = self._node(f"ddbridge_test_{os.getpid()}_{len(self._watched)}", cookie, access.network)
        beam = BeamNode(node_name(node), driver)
        self._watched.append(Watched(beam, access))
        return beam

    @contextlib.contextmanager
    def expect_deadlock(self, timeout: float = 10.0) -> Iterator[Expectation]:
        """Asserts that the block deadlocks, or causes a deadlock within `timeout` seconds after it.

        A block that hangs in the deadlock is left at that point.
        """
        expectation = Expectation()
        try:
            yield expectation
            self._tripwire.raise_if_tripped(timeout)
            raise AssertionError(f"no deadlock was found within {timeout:g} s")
        except DeadlockFound as found:
            self._tripwire.accept(found.deadlock)
            expectation.deadlock = found.deadlock

    def close(self) -> None:
        try:
            self._background.run(self._exits.aclose())
        finally:
            self._background.close()

    def _fail_if_deadlocked(self) -> None:
        """Takes a last look, and raises `DeadlockFound` for any deadlock that the test did not expect."""
        self._tripwire.disarm()
        if self._tripwire.has_failed:
            return
        self._tripwire.raise_if_tripped()
        self._background.run(self._take_last_look())
        self._tripwire.raise_if_tripped()

    async def _take_last_look(self) -> None:
        for deadlock in await standing_deadlocks(self._watched):
            # `check` may give a known deadlock another id, or name another of its cycles.
            if not any(_processes(deadlock) & _processes(known) for known in self._standing.values()):
                self._on_event(deadlock)

    def _enter(self, manager: contextlib.AbstractAsyncContextManager[Any]) -> Any:
        return self._background.run(self._exits.enter_async_context(manager))

    def _node(self, name: str, cookie: str | None, network: Network, **options: Any) -> PythonNode:
        node = Node(name if "@" in name else f"{name}@{LOOPBACK}", cookie, network=network, **options)
        return PythonNode(self._enter(node), self._background)

    def _start_watcher(self, node: str, access: Access) -> None:
        watcher = Watcher([node], access.cookie, follow=access.follow, network=access.network)
        watcher.subscribe(self._on_event)
        self._enter(watcher)

    def _on_event(self, event: Event) -> None:
        if event_id := getattr(event, "id", None):  # Every node of a cycle reports it, under the same id.
            if (event.event, event_id) in self._seen:
                return
            self._seen.add((event.event, event_id))
        self.events.append(event)
        if isinstance(event, Deadlock):
            self._standing[event.id] = event
            self._tripwire.trip(event)
        elif isinstance(event, Resolved):
            self._standing.pop(event.id, None)
            self._tripwire.note_resolved(event.id)


def _processes(deadlock: Deadlock) -> set[tuple[str, str]]:
    return {(member.node, member.pid) for member in (*deadlock.cycle, *deadlock.knot)}
