"""Connects a run to the deadlock detector. No other module of this package knows the detector's insides.

The runner's own node holds the monitors of its Python services, and through a `Watcher` those of the other nodes'
services too. This module restates what those monitors do as the three kinds of `MonitorStep`.
"""

from __future__ import annotations

import contextlib
from collections.abc import AsyncIterator, Callable, Hashable, Iterator, Sequence
from typing import NamedTuple, TypeAlias

from bridge.beam.watcher import Watcher, proxies_of
from bridge.detect.algorithm import Alarm, NewWaits, Probe
from bridge.detect.confirm import unknown_member
from bridge.dist.settings import Network
from bridge.hosting.node import Node
from bridge.model.events import Event
from bridge.term import Pid, Term


class WaitsChanged(NamedTuple):
    """The service now has these waits, or none. Each is the identity of a call, and the call's target."""

    waits: frozenset[tuple[Hashable, Term]]


class ProbeReceived(NamedTuple):
    sender: Pid


class AlarmRaised(NamedTuple):
    """The monitor has found this cycle, which is not confirmed yet."""

    cycle: tuple[Pid, ...]


MonitorStep: TypeAlias = WaitsChanged | ProbeReceived | AlarmRaised


class Monitoring:
    """The monitors of all the nodes of a placement. One run at a time listens to them."""

    def __init__(self, own: Node) -> None:
        self._own = own
        self._on_proxy_messages: Callable[[int], None] | None = None

    @contextlib.asynccontextmanager
    async def watch(
        self, nodes: Sequence[str], cookie: str | None, network: Network, probe_delay: float
    ) -> AsyncIterator[None]:
        """Monitors the services of other nodes too."""
        watcher = Watcher(nodes, cookie, follow=False, probe_delay=probe_delay, network=network, beside=self._own)
        async with watcher:
            for proxy in proxies_of(watcher).values():
                proxy.on_traffic = self._count_proxy_messages
            yield

    @contextlib.contextmanager
    def listen(
        self,
        on_event: Callable[[Event], None],
        on_step: Callable[[Pid, MonitorStep], None],
        on_proxy_messages: Callable[[int], None],
    ) -> Iterator[None]:
        """Passes on the detector's events, each monitor's steps, and counts of the messages that proxying costs."""

        def trace(pid: Pid, event: object) -> None:
            if isinstance(event, NewWaits):
                on_step(pid, WaitsChanged(frozenset((wait.call, wait.target) for wait in event.waits)))
            elif isinstance(event, Probe) and event.path:
                on_step(pid, ProbeReceived(event.path.callee))
            elif isinstance(event, Alarm):
                on_step(pid, AlarmRaised(tuple(wait.caller for wait in event.cycle)))

        detector = self._own._detector
        unsubscribe = detector.subscribe(on_event)
        detector.monitors.trace, self._on_proxy_messages = trace, on_proxy_messages
        try:
            yield
        finally:
            unsubscribe()
            detector.monitors.trace = self._on_proxy_messages = None

    def _count_proxy_messages(self, count: int) -> None:
        if self._on_proxy_messages:
            self._on_proxy_messages(count)


def as_in_events(pid: Pid) -> tuple[str, str]:
    """The `node` and the `pid` by which events name this process."""
    member = unknown_member(pid)
    return member.node, member.pid
