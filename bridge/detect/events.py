"""What ddbridge reports. Each event is one JSON object; docs/events.md lists the fields."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from datetime import UTC, datetime
from typing import ClassVar


def _now() -> str:
    return datetime.now(UTC).isoformat(timespec="milliseconds").replace("+00:00", "Z")


@dataclass(frozen=True, kw_only=True, slots=True)
class Member:
    """A process in a report. `pid` is spelled as on its own node; `stack` starts where it waits."""

    node: str
    pid: str
    name: str | None = None
    runtime: str = "beam"
    language: str = "erlang"
    module: str | None = None
    waits: str | None = None
    timeout_ms: int | None = None
    waited_ms: int | None = None
    stack: tuple[str, ...] = ()

    @property
    def label(self) -> str:
        """The name as its programmer writes it, or else the pid."""
        return self.pid if self.name is None else self.name.removeprefix("Elixir.")


@dataclass(frozen=True, kw_only=True)
class Event:
    event: ClassVar[str]
    time: str = field(default_factory=_now)


@dataclass(frozen=True, kw_only=True)
class Cycle(Event):
    """Each member of `cycle` waits for the next, and the last for the first."""

    id: str
    cycle: tuple[Member, ...]
    blocked: tuple[Member, ...] = ()

    @property
    def first_timeout(self) -> Member | None:
        """The member whose timeout will break the cycle, if any has one."""
        timed = [member for member in self.cycle if member.timeout_ms is not None]
        return min(timed, key=lambda member: (member.timeout_ms or 0) - (member.waited_ms or 0), default=None)

    @property
    def path(self) -> str:
        return " -> ".join(member.label for member in (*self.cycle, *self.cycle[:1]))


@dataclass(frozen=True, kw_only=True)
class Deadlock(Cycle):
    """A cycle in which every member was shown to owe the one before it an answer."""

    event = "deadlock"


@dataclass(frozen=True, kw_only=True)
class Suspected(Cycle):
    """A lasting cycle with a wait that could not be proved."""

    event = "suspected"
    reason: str


@dataclass(frozen=True, kw_only=True)
class Resolved(Event):
    """The deadlock or suspicion with this id no longer stands."""

    event = "resolved"
    id: str
    reason: str


@dataclass(frozen=True, kw_only=True)
class Attached(Event):
    """Watching and proxying are in force."""

    event = "attached"
    nodes: tuple[str, ...]


@dataclass(frozen=True, kw_only=True)
class NodeUp(Event):
    """A node is watched from now on: it joined, or came back."""

    event = "node_up"
    node: str


@dataclass(frozen=True, kw_only=True)
class NodeDown(Event):
    """Contact with a watched node was lost."""

    event = "node_down"
    node: str
    reason: str


@dataclass(frozen=True, kw_only=True)
class Uninspected(Event):
    """A node that cannot be looked into, and the processes that wait for something on it."""

    event = "uninspected"
    node: str
    reason: str
    blocked: tuple[Member, ...] = ()


@dataclass(frozen=True, kw_only=True)
class Stalled(Event):
    """Long waits that form no cycle: all of `blocked` wait, directly or not, for `end`."""

    event = "stalled"
    end: Member
    blocked: tuple[Member, ...]


@dataclass(frozen=True, kw_only=True)
class Caution(Event):
    """Something on a node limits what can be seen there."""

    event = "warning"
    node: str
    reason: str


@dataclass(frozen=True, kw_only=True)
class Finished(Event):
    """The end of a scenario: `terminated`, `deadlock` or `timeout`."""

    event = "finished"
    verdict: str


@dataclass(frozen=True, kw_only=True)
class Step(Event):
    """One entry in a scenario's timeline, `at_ms` after its start. Sessions count as services.

    `service` does `action` to `peer`: `call`, `reply`, `cast`, `probe`, `spawn`, or `lock` (now waits for it).
    `unlock`, `alarm`, `wait` (sleeps for `detail`) and `done` (a session ended) need no peer.
    """

    event = "step"
    at_ms: float
    service: str
    action: str
    peer: str | None = None
    detail: str | None = None


@dataclass(frozen=True)
class Statistics:
    """How watching is going. By node: the total time that its agent has spent sweeping, and its process count."""

    probes: int = 0
    attached: tuple[str, ...] = ()
    lost: tuple[str, ...] = ()
    sweep_seconds: Mapping[str, float] = field(default_factory=dict)
    processes: Mapping[str, int] = field(default_factory=dict)
    proxied: int = 0
