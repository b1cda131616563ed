"""The nodes of one test, all watched for deadlocks."""

from __future__ import annotations

import contextlib
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from bridge.beam.local import LOOPBACK, Sandbox
from bridge.beam.watcher import Watcher
from bridge.dist.settings import Network, node_name
from bridge.hosting.node import Node
from bridge.model.events import Deadlock, Event
from bridge.testing.background import Background
from bridge.testing.nodes import BeamNode, PythonNode
from bridge.testing.tripwire import DeadlockFound, Tripwire

Compiler = Callable[[Sequence[Path], Sequence[Path]], list[Path]]


@dataclass
class Expectation:
    """`deadlock` is set when the block of `Cluster.expect_deadlock` ends."""

    deadlock: Deadlock | None = None

    @property
    def names(self) -> set[str]:
        """The name, or else the pid, of each member of the cycle."""
        return {member.label for member in self.deadlock.cycle} if self.deadlock else set()


class Cluster:
    """What the fixture `ddbridge_cluster` gives. `events` lists all that was reported so far."""

    def __init__(self, tripwire: Tripwire, compiler: Compiler, sources: Sequence[Path], watch: bool) -> None:
        self.events: list[Event] = []
        self._tripwire = tripwire
        self._compiler = compiler
        self._sources = sources
        self._watch = watch
        self._reported: set[tuple[str, str]] = set()
        self._background = Background()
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
        sources: Sequence[str | Path] | None = None,
        code_paths: Sequence[str | Path] = (),
        args: Sequence[str] = (),
        watch: bool | None = None,
    ) -> BeamNode:
        """Starts a BEAM node with `.erl` and `.ex` `sources` compiled, `code_paths` added, and `args` for `erl`."""
        paths = [Path(path) for path in code_paths]
        paths += self._compiler(self._sources if sources is None else [Path(path) for path in sources], paths)
        self._driver = self._driver or self._node("ddbridge_test", self.cookie, self.network)
        full_name = name if "@" in name else f"{name}@{LOOPBACK}"
        node = BeamNode(full_name, self._driver, lambda: self._sandbox.start_beam(full_name, paths, args))
        if self._watch if watch is None else watch:
            self._start_watching(full_name, self.cookie, self.network, follow=False)
        return node

    def python(self, name: str = "py", *, watch: bool | None = None, **options: Any) -> PythonNode:
        """Starts a Python node; `options` are those of `Node`."""
        network = options.pop("network", self.network)
        python = self._node(name, options.pop("cookie", self.cookie), network, **options)
        if self._watch if watch is None else watch:
            python.node.subscribe(self._on_event)
        return python

    def attach(
        self, node: str, *, cookie: str | None = None, network: Network | None = None, follow: bool = True
    ) -> BeamNode:
        """Watches a cluster that is already running, for the length of the test."""
        network = network or Network()
        self._start_watching(node, cookie, network, follow=follow)
        return BeamNode(node_name(node), self._node(f"ddbridge_test_{os.getpid()}", cookie, network))

    @contextlib.contextmanager
    def expect_deadlock(self, timeout: float = 10.0) -> Iterator[Expectation]:
        """Asserts that the block deadlocks, or causes a deadlock within `timeout` seconds after it.

        A block that hangs in the deadlock is left at that point.
        """
        expectation = Expectation()
        try:
            with self._tripwire.armed():
                yield expectation
                threading.Event().wait(timeout)
            raise AssertionError(f"no deadlock was found within {timeout:g} s")
        except DeadlockFound as found:
            expectation.deadlock = found.deadlock

    def close(self) -> None:
        try:
            self._background.run(self._exits.aclose())
        finally:
            self._background.close()

    def _enter(self, manager: contextlib.AbstractAsyncContextManager[Any]) -> Any:
        return self._background.run(self._exits.enter_async_context(manager))

    def _node(self, name: str, cookie: str | None, network: Network, **options: Any) -> PythonNode:
        node = Node(name if "@" in name else f"{name}@{LOOPBACK}", cookie, network=network, **options)
        return PythonNode(self._enter(node), self._background)

    def _start_watching(self, node: str, cookie: str | None, network: Network, *, follow: bool) -> None:
        watcher = Watcher([node], cookie, follow=follow, network=network)
        watcher.subscribe(self._on_event)
        self._enter(watcher)

    def _on_event(self, event: Event) -> None:
        if case_id := getattr(event, "id", None):  # Every node of a cycle reports it.
            if (event.event, case_id) in self._reported:
                return
            self._reported.add((event.event, case_id))
        self.events.append(event)
        if isinstance(event, Deadlock):
            self._tripwire.trip(event)
