"""Says what the process at the end of a long wait is doing."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

from bridge.model.events import Member
from bridge.model.facts import Facts, Glance
from bridge.model.waits import Target
from bridge.rules import catalogue, members

# Each of our own looks adds a reduction to the process, and each message that arrives adds about 10.
_IDLE_WORK, _WORK_PER_MESSAGE = 30, 50


class Sample(NamedTuple):
    glance: Glance
    reductions: int


class End(NamedTuple):
    member: Member
    state: str  # It is `working`, `idle` or `blocked`.
    detail: str | None


def sample(facts: Facts, target: Target) -> Sample | None:
    glance = facts.glance(target)
    reductions = glance and facts.info(glance.pid, "reductions")
    return glance and Sample(glance, reductions if isinstance(reductions, int) else 0)


def examine(facts: Facts, before: Sample | None, seconds: float, waiters: Sequence[Glance], now: float) -> End | None:
    """Compares the process with a sample that was taken `seconds` earlier. `waiters` are the nearest behind it."""
    after = before and sample(facts, before.glance.pid)
    if not (before and after):
        return None
    member = members.in_full(facts, after.glance, None, now)
    if catalogue.is_idle(after.glance.posture.function):
        return End(member, "idle", None)
    work, arrived = after.reductions - before.reductions, after.glance.queue - before.glance.queue
    if work > _IDLE_WORK + _WORK_PER_MESSAGE * max(0, arrived) or facts.info(after.glance.pid, "status") == "running":
        return End(member, "working", f"It is working, at {round(work / seconds):,} reductions a second.")
    return End(member, "blocked", None)
