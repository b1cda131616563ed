"""What a simulated system is made of. Plain values, so that states compare and hash quickly."""

from dataclasses import dataclass, field
from typing import NamedTuple


class Call(NamedTuple):
    """The `number`th time that `caller` blocked, it did so on `callee`. Services are numbered."""

    caller: int
    number: int
    callee: int


class Service(NamedTuple):
    alive: bool = True
    made: int = 0  # How many times it has blocked.
    waits: tuple = ()
    any_of: bool = False  # One reply is enough to unblock it.
    mailbox: tuple = ()
    handling: Call | None = None
    replied: bool = False  # It has answered `handling` early, and its handler runs on.
    deferred: tuple = ()


class Report(NamedTuple):
    observer: int
    id: str
    kind: str  # deadlock, suspected or resolved
    cycle: tuple


FAULTS = ("timeout", "crash", "early", "defer", "any_of", "restart", "lose", "timer", "expire")


@dataclass(frozen=True)
class System:
    """Services are free to do anything within these bounds, so one `System` stands for many programs."""

    name: str
    homes: str  # The node of each service, as a letter.
    observers: tuple  # The nodes that each observer covers, such as ("A", "BC").
    calls: tuple  # How many times each service may block.
    choices: tuple  # For each service, the groups of services that it may wait for.
    faults: dict = field(default_factory=dict)  # How often each of FAULTS may happen in one run.
    delayed: bool = False  # Waits reach their monitors only after the probe delay.
    polled: tuple = ()  # Observers that learn of waits through a queue, so that their view lags.
    late: tuple = ()  # Observers that attach at any moment, node by node.
    batched: bool = False  # Monitors run at any later moment, not straight after each input.
    named: bool = False  # Calls go to registered names.
    salt: int = 0  # Changes the call ids, and so the ranks of the probes.

    @property
    def as_in_paper(self):
        """Eager, faultless, watched from the start, and probes share their channels with replies."""
        one_each = sorted(self.observers) == sorted(set(self.homes))
        return one_each and not (self.faults or self.delayed or self.polled or self.late or self.batched)


class Violation(AssertionError):
    """A broken promise. `kind` says which; `trail` has the moves that led to it."""

    def __init__(self, kind, detail):
        super().__init__(f"{kind}: {detail}")
        self.kind = kind
        self.trail = []

    def after(self, system, trail):
        self.trail = list(trail)
        self.add_note("\n".join([f"in {system}, after:", *(f"  {move}" for move in self.trail)]))
        return self
