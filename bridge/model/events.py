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
    """A process in a report. `pid` is spelled as on its own node; `stack` starts where it waits.

    `short_name` is the best of `known_as` for a headline, such as `"room:41"` or `{shard,17}`. `own_frame` is the
    innermost frame outside OTP, Elixir and the known libraries. `supervisor` is the label of the supervisor that
    would start the process again. `times_out_first` is None if the order of the timeouts was not looked into.
    """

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
    known_as: tuple[str, ...] = ()
    short_name: str | None = None
    application: str | None = None
    supervisor: str | None = None
    request: str | None = None
    resource: str | None = None
    own_frame: str | None = None
    test: str | None = None
    times_out_first: bool | None = None

    @property
    def label(self) -> str:
        """The name as its programmer writes it, or else the best of its other names, or else the pid."""
        return (self.short_name or self.pid) if self.name is None else self.name.removeprefix("Elixir.")


@dataclass(frozen=True, kw_only=True)
class Event:
    event: ClassVar[str]
    time: str = field(default_factory=_now)


@dataclass(frozen=True, kw_only=True)
class Cycle(Event):
    """Each member of `cycle` waits for the next, and the last for the first.

    `knot` holds the further members that a wait for any one of several makes necessary.
    """

    id: str
    cycle: tuple[Member, ...]
    blocked: tuple[Member, ...] = ()
    knot: tuple[Member, ...] = ()

    @property
    def first_timeout(self) -> Member | None:
        """The member whose timeout will break the cycle, if it is known which one comes first."""
        timed = [member for member in (*self.cycle, *self.knot) if member.timeout_ms is not None]
        if all(member.times_out_first is None for member in timed):  # Events that the first release saved.
            return min(timed, key=lambda member: (member.timeout_ms or 0) - (member.waited_ms or 0), default=None)
        return next((member for member in timed if member.times_out_first), None)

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
    """The deadlock, suspicion or long wait with this id no longer stands."""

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
    """Long waits that form no cycle: all of `blocked` wait, directly or not, for `end`.

    `state` is that of `end`: `working`, `idle` or `blocked`. `detail` says in whole sentences what else is known.
    `blocked` is empty for a server that is worth showing although nobody waits for it. `attach` gives each long
    wait an `id`, which the `resolved` event at its end repeats.
    """

    event = "stalled"
    end: Member
    blocked: tuple[Member, ...]
    state: str | None = None
    detail: str | None = None
    id: str | None = None


@dataclass(frozen=True, kw_only=True)
class Caution(Event):
    """Something on a node limits what can be seen there."""

    event = "warning"
    node: str
    reason: str


@dataclass(frozen=True, kw_only=True)
class Note(Event):
    """Something about a node that is worth knowing and hides nothing, such as that it was reached through a peer."""

    event = "note"
    node: str
    text: str


@dataclass(frozen=True, kw_only=True)
class DumpRead(Event):
    """What a crash dump says of itself. It comes before the reports that are drawn from the dump."""

    event = "dump"
    node: str
    file: str
    otp_release: str | None = None
    written: str | None = None
    slogan: str | None = None


VERDICTS = ("clear", "waiting", "suspected", "unknown", "deadlock")
"""The verdicts of `check`, from the best to the worst."""


@dataclass(frozen=True, kw_only=True)
class Checked(Event):
    """The last event of `check`, also of one that failed. For `unknown`, `reason` says why and what to try."""

    event = "checked"
    nodes: tuple[str, ...]
    verdict: str
    reason: str | None = None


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
