"""The results of the experiments, and the means that their tables and plots share."""

from __future__ import annotations

import statistics
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from bridge.scenario.runner import Outcome

BETWEEN_SERVICES = ("calls", "replies", "casts")
KINDS = (*BETWEEN_SERVICES, "probes", "proxy")
"""The kinds of message that a run counts."""


class Trial(NamedTuple):
    """One run of a generated system. A `delay_ms` of None means that it had no monitors."""

    size: int
    delay_ms: int | None
    seed: int
    outcome: Outcome


def mode_name(delay_ms: int | None) -> str:
    if not delay_ms:
        return "unmonitored" if delay_ms is None else "eager"
    return f"{delay_ms} ms delay" if delay_ms % 1000 else f"{delay_ms // 1000} s delay"


def grouped(trials: Iterable[Trial]) -> dict[tuple[int, int | None], list[Outcome]]:
    """The outcomes for each size and probe delay."""
    groups: dict[tuple[int, int | None], list[Outcome]] = {}
    for trial in trials:
        groups.setdefault((trial.size, trial.delay_ms), []).append(trial.outcome)
    return groups


def mean_count(outcomes: Iterable[Outcome], kinds: Sequence[str]) -> float:
    return statistics.fmean(outcome.count(*kinds) for outcome in outcomes)
