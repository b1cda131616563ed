"""What a simulated system is made of. Plain values, so that states compare and hash quickly."""

from dataclasses import dataclass, field
from typing import NamedTuple


class Call(NamedTuple):
    """The `number`th time that `caller` blocked, it did so on `callee`. Services are numbered.

    A wait for the holder of a pool is `pooled`: no request is sent, and the holder can end it whenever it runs.
    """

    caller: int
    number: int
    callee: int
    version: int = 0  # How often the caller's alternatives had changed when this call was made.
    pooled: bool = False


ALL = "all"  # The service waits for the reply to each of its requests.
ANY = "any"  # Any one reply is enough, as in a stream of tasks.
POOL = "pool"  # Any one holder can give back what the service waits for.
AMBIGUOUS = "ambiguous"  # Any one reply is enough, but the observers cannot tell, and know that they cannot.


class Service(NamedTuple):
    alive: bool = True
    made: int = 0  # How many times it has blocked.
    waits: tuple = ()
    needs: str = ALL
    changes: int = 0  # How often its present alternatives have changed.
    mailbox: tuple = ()
    handling: Call | None = None
    replied: bool = False  # It has answered `handling` early, and its handler runs on.
    deferred: tuple = ()

    @property
    def any_one(self):
        return self.needs in (ANY, POOL)


class Report(NamedTuple):
    observer: int
    id: str
    kind: str  # deadlock, suspected or resolved
    cycle: tuple
    knot: tuple = ()  # The calls beyond the cycle.

    @property
    def calls(self):
        return frozenset((*self.cycle, *self.knot))


FAULTS = ("timeout", "crash", "early", "defer", "ambiguous", "alter", "restart", "lose", "timer", "expire")


@dataclass(frozen=True)
class System:
    """Services are free to do anything within these bounds, so one `System` stands for many programs."""

    name: str
    homes: str  # The node of each service, as a letter.
    observers: tuple  # The nodes that each observer covers, such as ("A", "BC").
    calls: tuple  # How many times each service may block.
    choices: tuple  # For each service, what it may wait for: a group of services, and what it needs of them.
    faults: dict = field(default_factory=dict)  # How often each of FAULTS may happen in one run.
    delayed: bool = False  # Waits reach their monitors only after the probe delay.
    polled: tuple = ()  # Observers that learn of waits through a queue, so that their view lags.
    late: tuple = ()  # Observers that attach at any moment, node by node.
    batched: bool = False  # Monitors run at any later moment, not straight after each input.
    named: bool = False  # Calls go to registered names.
    unread: tuple = ()  # Services whose stack and mailbox their agent cannot read.
    salt: int = 0  # Changes the call ids, and so the ranks of the probes.

    @property
    def as_in_paper(self):
        """Whether it is eager, faultless and watched from the start, and probes share their channels with replies."""
        one_each = sorted(self.observers) == sorted(set(self.homes))
        return one_each and not any((self.faults, self.delayed, self.polled, self.late, self.batched, self.unread))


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
