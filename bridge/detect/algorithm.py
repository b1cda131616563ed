"""The monitor of one process, as a pure function. Together the monitors find cycles of waits, with no centre.

A monitor knows whom its process waits for, and who waits for its process. While the process waits, the monitor sends
a *probe* to each of those callers. Their monitors add themselves to its path and pass it on to their own callers, so
it travels backwards along the waits. A monitor that finds itself in a probe's path has found a cycle, and raises an
alarm. The direction matters: a probe follows any reply that its sender has already given, so it cannot overtake one.

If every monitor's probe went all the way round, a ring of n processes would cost n * n messages. So probes compete.
Each has a *rank*, which is a hash of the waits of the process that started it. A monitor remembers the best probe
that it has seen, and passes on only a better one. Since ranks are as good as random, most probes soon meet a better
one, and a ring costs about n * log(n) messages. Of two probes with one rank, the one with the longer path is better.
A probe therefore keeps winning as it goes round a cycle, even one that it entered from outside, until some monitor
finds itself in the path.

The best probe may stem from a process that waits no more, or have a path that has since broken. It would then hide
new cycles. `Renew` makes a monitor start a probe of a later generation, which outranks all that it has seen.

The backward probes are those of Rowicki, Francalanza and Scalas (OOPSLA 2025). Three things are added here: the
ranks, waits for all of several processes, and the id of the call in each hop, by which a monitor drops a probe for a
call that has timed out. An alarm can still be wrong, so confirm.py checks it before anything is reported.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple, Protocol, TypeAlias

from bridge.model.waits import Wait
from bridge.term import Pid, encode


class Hop(NamedTuple):
    """One step of a probe: it went from `callee` to the caller of `wait`. `mark` names the state of `callee` then."""

    wait: Wait
    callee: Pid
    mark: int
    earlier: Hop | Folded | None


class Folded(Protocol):
    """Hops that came from another ddbridge. They stay encoded, since few monitors need to read them."""

    @property
    def data(self) -> bytes: ...

    def unfold_if_it_has(self, mark: int) -> Hop | None: ...


class Probe(NamedTuple):
    rank: tuple[int, int]  # This is its generation, and then the mark of the monitor that started it.
    length: int
    path: Hop | None


class MonitorState(NamedTuple):
    """What a monitor remembers while its process waits. At other times it has no state."""

    me: Pid
    waits: frozenset[Wait]
    mark: int
    best: Probe
    spread: bool  # Every caller has been sent `best`.


@dataclass(frozen=True, slots=True)
class NewWaits:
    """The process now waits for all of `waits`, or for nothing. `mark` is a hash of them, and names the new state."""

    me: Pid
    waits: frozenset[Wait]
    mark: int


@dataclass(frozen=True, slots=True)
class Called:
    """As an input, it says that a call has come in. As an effect, it tells the monitor of the call's target so."""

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
    """Returns the monitor's next state and what it sends. `waiting` are the calls that its process has not answered."""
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
    """Sorts waits, so that runs repeat. The order of a set differs from one Python process to the next."""
    return sorted(waits, key=encode) if len(waits) > 1 else list(waits)


def _against(wait: Wait, state: MonitorState) -> Probe:
    rank, length, path = state.best
    return Probe(rank, length + 1, Hop(wait, state.me, state.mark, path))


def _loop(hop: Hop | None, state: MonitorState) -> tuple[Wait, ...]:
    """Returns the waits that a probe has passed since it left this monitor in its present state, if it ever did."""
    waits = []
    while hop:
        waits.append(hop.wait)
        if hop.mark == state.mark and hop.callee == state.me:
            return tuple(waits)
        earlier = hop.earlier
        hop = earlier if earlier is None or isinstance(earlier, Hop) else earlier.unfold_if_it_has(state.mark)
    return ()
