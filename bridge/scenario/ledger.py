"""The calls of one run as its services told of them, with no help from a monitor. No I/O and no clock.

It says when a run is over, and lets the experiments check the monitors' verdicts.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable


class Ledger:
    """Steps come in order for each actor, and in any order across nodes. So calls and replies are counted."""

    def __init__(self, sessions: Iterable[int]) -> None:
        self.unfinished = set(sessions)
        self._owed: Counter[int] = Counter()
        self._last_call: dict[int, tuple[int, float]] = {}

    def call(self, caller: int, callee: int, at_ms: float) -> None:
        self._owed[caller] += 1
        self._last_call[caller] = (callee, at_ms)

    def reply(self, caller: int) -> None:
        self._owed[caller] -= 1

    def cycles(self) -> tuple[list[tuple[int, ...]], bool]:
        """The cycles that sessions wait on, each from its least actor; and whether every unfinished session does."""
        found: list[tuple[int, ...]] = []
        stuck: dict[int, bool] = {}
        for session in self.unfinished:
            path: dict[int, None] = {}
            actor = session
            while actor not in stuck and actor not in path and self._owed[actor] > 0:
                path[actor] = None
                actor = self._last_call[actor][0]
            if actor in path:
                found.append(from_least(list(path)[list(path).index(actor) :]))
            stuck.update(dict.fromkeys(path, actor in path or stuck.get(actor, False)))
        return sorted(found), all(stuck.get(session) for session in self.unfinished)

    def closed_at(self, cycle: Iterable[int]) -> float:
        """When the last call of `cycle` was made."""
        return max(self._last_call[actor][1] for actor in cycle)


def from_least(cycle: list[int]) -> tuple[int, ...]:
    first = cycle.index(min(cycle))
    return (*cycle[first:], *cycle[:first])
