"""The result of `check`, and how its verdict follows from what was found."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from bridge.detect.detector import Detector
from bridge.model.events import Deadlock, Event, Stalled, Suspected, Uninspected
from bridge.model.facts import Effort


@dataclass(frozen=True)
class CheckResult:
    """`verdict` is `deadlock`, `unknown`, `suspected`, `waiting` or `clear`. For `unknown`, `reason` says why.

    `complete` is false if a node that should have been inspected could not be.
    """

    nodes: tuple[str, ...]
    events: tuple[Event, ...]
    complete: bool
    verdict: str = "unknown"
    reason: str | None = None

    @property
    def deadlocks(self) -> list[Deadlock]:
        return [event for event in self.events if isinstance(event, Deadlock)]


def conclude(
    nodes: Sequence[str],
    events: Sequence[Event],
    complete: bool,
    blind_spots: Sequence[str],
    *,
    waits_elsewhere: bool = False,
) -> CheckResult:
    """`blind_spots` are the reasons for which a deadlock may have gone unseen.

    `waits_elsewhere` says that long waits lead to a node that another ddbridge watches, and so have no event.
    """

    def any_of(*kinds: type[Event]) -> bool:
        return any(isinstance(event, kinds) for event in events)

    reason = None
    if any_of(Deadlock):
        verdict = "deadlock"
    elif blind_spots:
        verdict, reason = "unknown", blind_spots[0]
    elif any_of(Suspected):
        verdict = "suspected"
    else:
        verdict = "waiting" if waits_elsewhere or any_of(Stalled, Uninspected) else "clear"
    return CheckResult(tuple(map(str, nodes)), tuple(events), complete, verdict, reason)


def unread_cycles(detector: Detector) -> list[str]:
    """Why each candidate cycle that could not be read in full could not, and what to try."""
    advice = "--thorough reads more, at a cost to the node" if detector.effort < Effort.THOROUGH else ""
    return [
        f"a possible cycle could not be read: {case.verdict.doubt}"
        + (f"; {advice}" if advice and not case.verdict.unreachable else "")
        for case in detector.cases
        if case.verdict and case.verdict.blind
    ]
