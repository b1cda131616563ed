"""A scenario as flat tables of actors and scripts.

A script is a list of actions. A call names the script that its callee is to run, so the message stays small however
long the chain of calls is.
"""

from __future__ import annotations

import random
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, TypeAlias

from bridge.term import Atom, Term

# This is nine times the paper's largest system, and well below a BEAM node's default limit of 262,144 processes.
MAX_SERVICES = 100_000
MAX_SESSIONS = 100_000  # Each session is a process too.
MAX_WORKERS = 1_000  # A router searches its workers at each call.
MAX_RUNS = 1_000_000  # The verdict of each run stays in memory.
MAX_WAIT_MS = 86_400_000  # A day is well within the longest timeout that Erlang accepts.

NOTHING = 0
"""The index of the empty script."""


class Call(NamedTuple):
    """Has one of `callees`, drawn by `weights`, run `script`."""

    callees: tuple[int, ...]
    script: int
    weights: tuple[float, ...] | None = None


class Sleep(NamedTuple):
    """Sleeps for a random number of milliseconds between these two."""

    least: int
    most: int


class Spawn(NamedTuple):
    """Starts `actor` on the caller's node."""

    actor: int


Action: TypeAlias = Call | Sleep | Spawn


class Pin(NamedTuple):
    """Where a file places a service: `python`, `beam` or a node. `origin` gives the line and column that say so."""

    where: str
    origin: Callable[[], str]


@dataclass
class Scenario:
    """An actor is a service, a worker, a spawned service or a session, and is known by its index in `labels`."""

    labels: list[str] = field(default_factory=list)
    scripts: list[list[Action]] = field(default_factory=lambda: [[]])
    services: dict[int, int] = field(default_factory=dict)
    """The actor of each service, by the number that the file gives it."""
    workers: dict[int, list[int]] = field(default_factory=dict)
    """The workers of each router."""
    sessions: dict[int, int] = field(default_factory=dict)
    """The script of each session's actor."""
    pins: dict[int, Pin] = field(default_factory=dict)

    def actor(self, label: str) -> int:
        self.labels.append(label)
        return len(self.labels) - 1

    def service(self, number: int) -> int:
        if number not in self.services:
            self.services[number] = self.actor(str(number))
        return self.services[number]

    def script(self, *actions: Action) -> int:
        self.scripts.append(list(actions))
        return len(self.scripts) - 1

    def in_order(self) -> list[int]:
        """All actors but sessions: services by number, each before its workers, and then the spawned ones."""
        numbered = [actor for _, service in sorted(self.services.items()) for actor in self.with_workers(service)]
        return numbered + sorted(set(range(len(self.labels))) - set(numbered) - self.sessions.keys())

    def with_workers(self, service: int) -> list[int]:
        return [service, *self.workers.get(service, ())]

    def path(self, cycle: Sequence[int]) -> str:
        return " -> ".join(self.labels[actor] for actor in (*cycle, cycle[0]))

    @property
    def is_random(self) -> bool:
        return any(
            len(action.callees) > 1
            if isinstance(action, Call)
            else isinstance(action, Sleep) and action.least != action.most
            for script in self.scripts
            for action in script
        )

    def draw(self, seed: int) -> list[list[Term]]:
        """Returns the scripts for the service hosts. Every choice is made here, so that timing cannot change it."""
        chance = random.Random(seed)

        def drawn(action: Action) -> Term:
            if isinstance(action, Sleep):
                return (Atom("sleep"), chance.randint(action.least, action.most))
            if isinstance(action, Spawn):
                return (Atom("spawn"), action.actor)
            callee = chance.choices(action.callees, action.weights)[0] if action.weights else action.callees[0]
            return (Atom("route" if callee in self.workers else "call"), callee, action.script)

        return [[drawn(action) for action in script] for script in self.scripts]


class GeneratedRuns(NamedTuple):
    """One entry of a bench file: `runs` generated systems of `size` services each."""

    runs: int
    size: int
