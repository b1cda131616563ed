"""The calls of one run, as the services themselves recorded them. This module does no I/O and reads no clock.

The log owes nothing to the monitors. So it can tell when an unmonitored run is over, and check the monitors' verdicts.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable


class CallLog:
    """Knows whom each actor waits for.

    The steps of one actor arrive in order, but a reply from another node may arrive before its call. So the log counts
    calls and replies: an actor waits while it has made more calls than it has had replies.
    """

    def __init__(self, sessions: Iterable[int]) -> None:
        self.unfinished = set(sessions)
        self._unanswered: Counter[int] = Counter()
        self._last_call: dict[int, tuple[int, float]] = {}

    def call(self, caller: int, callee: int, at_ms: float) -> None:
        self._unanswered[caller] += 1
        self._last_call[caller] = (callee, at_ms)

    def reply(self, caller: int) -> None:
        self._unanswered[caller] -= 1

    def cycles(self) -> tuple[list[tuple[int, ...]], bool]:
        """Returns the cycles that sessions are stuck behind, and whether every unfinished session is stuck."""
        found: list[tuple[int, ...]] = []
        stuck: dict[int, bool] = {}
        for session in self.unfinished:
            path: dict[int, None] = {}
            actor = session
            while actor not in stuck and actor not in path and self._unanswered[actor] > 0:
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
    """Rotates `cycle` to begin with its least actor, so that equal cycles compare equal."""
    first = cycle.index(min(cycle))
    return (*cycle[first:], *cycle[:first])
