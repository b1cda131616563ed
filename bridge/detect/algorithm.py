"""One monitor of Rowicki, Francalanza and Scalas (OOPSLA 2025), as a pure function.

Probes travel backwards along waits. Three things differ from the paper:

- A probe names the wait that it travels against, so a timeout or a crash cannot mislead it.
- A monitor passes on only the best probe that it has seen: by rank, then by length. Ranks are as
  good as random, so a ring of n costs O(n log n) probes. Going round a cycle makes a probe better at
  every step, so on every cycle some monitor finds itself in a probe's path, whoever sent it first.
- A state may hold several waits, all of which must end (the AND model).
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple, Protocol, TypeAlias

from bridge.model.waits import Wait
from bridge.term import Pid, encode


class Hop(NamedTuple):
    """A probe left `callee`, then under the lock `mark`, against `wait`."""

    wait: Wait
    callee: Pid
    mark: int
    earlier: Hop | Folded | None


class Folded(Protocol):
    """Hops that came from elsewhere. They stay in their wire form, since few monitors need to read them."""

    @property
    def data(self) -> bytes: ...

    def unfold_if_it_has(self, mark: int) -> Hop | None: ...


class Probe(NamedTuple):
    rank: tuple[int, int]
    length: int
    path: Hop | None


class MonitorState(NamedTuple):
    """The state of a locked monitor. An unlocked one has none."""

    me: Pid
    waits: frozenset[Wait]
    mark: int
    best: Probe
    spread: bool  # Whether everyone who waits has been sent `best`.


@dataclass(frozen=True, slots=True)
class NewWaits:
    """The service now waits for all of `waits`, or for nothing. `mark` is unique to this lock."""

    me: Pid
    waits: frozenset[Wait]
    mark: int


@dataclass(frozen=True, slots=True)
class Called:
    """A call has come in. As an effect: tell the target's monitor so."""

    wait: Wait


@dataclass(frozen=True, slots=True)
class Renew:
    """An alarm was wrong or its cycle is over, so the probes behind it must be outranked."""


@dataclass(frozen=True, slots=True)
class Alarm:
    """A claim that each wait of `cycle` is on the caller of the next, and the last on the first's."""

    cycle: tuple[Wait, ...]


Input: TypeAlias = NewWaits | Called | Probe | Renew
Effect: TypeAlias = Called | Probe | Alarm


def step(state: MonitorState | None, event: Input, waiting: Iterable[Wait]) -> tuple[MonitorState | None, list[Effect]]:
    """The monitor's next state and what it sends. `waiting` are the calls that its service has not answered."""
    if isinstance(event, NewWaits):
        fresh = MonitorState(event.me, event.waits, event.mark, Probe((0, event.mark), 0, None), spread=False)
        return (fresh if event.waits else None), [Called(wait) for wait in in_order(event.waits)]
    if state is None:
        return None, []
    if isinstance(event, Called):
        return state, [_against(event.wait, state)]
    if isinstance(event, Renew):
        best = Probe((state.best.rank[0] + 1, state.mark), 0, None)
    elif event.path is None or event.path.wait not in state.waits:
        return state, []
    elif event.rank == state.best.rank and (cycle := _loop(event.path, state)):
        return state, [Alarm(cycle)]
    elif event[:2] > state.best[:2]:
        best = event
    elif not state.spread:
        best = state.best
    else:
        return state, []
    state = state._replace(best=best, spread=True)
    return state, [_against(wait, state) for wait in waiting]


def in_order(waits: frozenset[Wait]) -> list[Wait]:
    """The order of a set differs from one Python process to the next, and runs should repeat."""
    return sorted(waits, key=encode) if len(waits) > 1 else list(waits)


def _against(wait: Wait, state: MonitorState) -> Probe:
    rank, length, path = state.best
    return Probe(rank, length + 1, Hop(wait, state.me, state.mark, path))


def _loop(hop: Hop | None, state: MonitorState) -> tuple[Wait, ...]:
    """The waits that a probe has passed since it left this very lock, if it ever did."""
    waits = []
    while hop:
        waits.append(hop.wait)
        if hop.mark == state.mark and hop.callee == state.me:
            return tuple(waits)
        earlier = hop.earlier
        hop = earlier if earlier is None or isinstance(earlier, Hop) else earlier.unfold_if_it_has(state.mark)
    return ()
