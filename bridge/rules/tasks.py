"""Waits for Elixir's tasks. A task's outermost frames hold the reference under which it will reply."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

from bridge.model.facts import HIDDEN, Glance, Ref, Unread
from bridge.model.waits import Blocked
from bridge.rules import slots
from bridge.rules.evidence import Evidence, Signs
from bridge.rules.kind import Family, Kind
from bridge.rules.requests import UNKNOWN_LAYOUT, await_all, await_one, guessed, top_slots, worker_debts
from bridge.rules.responses import await_any, reference_map

_TASK = "Elixir.Task"
_AWAITS_SEVERAL = "awaits several tasks, one of them {next}"
CURE = "Give the task the data that it needs when it starts, so that it does not call back into its owner."


def _read_await_many(evidence: Evidence, glance: Glance) -> Blocked | None:
    top = top_slots(evidence, glance, wide=True)
    if top is None:
        return None
    if isinstance(top, Unread) or not (refs := slots.refs(slots.within(top))):
        return guessed("tasks", glance, glance.posture.monitors, top if isinstance(top, Unread) else UNKNOWN_LAYOUT)
    return await_all("tasks", evidence, glance, glance.posture.monitors, refs, slots.timeout_in(top))


def _read_yield_many(evidence: Evidence, glance: Glance) -> Blocked | None:
    """Up to Elixir 1.14 this takes the tasks in turn. Later it counts down a limit, and keeps a map of the results."""
    top = top_slots(evidence, glance, wide=True)
    if top is None:
        return None
    if isinstance(top, Unread):
        return guessed("tasks", glance, glance.posture.monitors, top)
    if glance.posture.function.arity == 3:
        blocked = await_all("tasks", evidence, glance, glance.posture.monitors, slots.refs(slots.within(top)), None)
    else:
        results, limits = reference_map(top), slots.integers(top)
        if isinstance(results, Unread) or len(limits) != 1:
            why = results if isinstance(results, Unread) else UNKNOWN_LAYOUT
            return guessed("tasks", glance, glance.posture.monitors, why)
        pending = [ref for ref, result in results.items if result in ("nil", HIDDEN)]
        if limits[0] >= len(pending):
            blocked = await_all("tasks", evidence, glance, glance.posture.monitors, pending, None)
        else:  # Fewer stuck tasks than all may be too many already. That shows once the others have answered.
            blocked = await_any("tasks", evidence, glance, pending)
    frames = evidence.frames(glance.pid, wide=_TASK)
    timers = [] if isinstance(frames, Unread) else slots.refs(slots.slots_of(frames, _TASK, "yield_many"))
    return with_time_left(evidence, glance, blocked, timers)


def with_time_left(evidence: Evidence, glance: Glance, blocked: Blocked, timers: Sequence[Ref]) -> Blocked:
    """Adds the timeout of a wait that the first of these timers ends. References that are no timers are ignored."""
    left = evidence.each(lambda timer: evidence.ask(glance.pid.node, "time_left", timer), timers)
    is_read = blocked.timeout_read and not any(isinstance(each, Unread) for each in left)
    soonest = min(slots.integers(left), default=None)
    return replace(blocked, timeout_ms=soonest, timeout_is_left=True, timeout_read=is_read)


FAMILY = Family(
    kinds=(
        Kind(
            name="task",
            sentence="awaits the task {next}",
            # The last two are those of Elixir 1.15 and later.
            functions=((_TASK, "await"), (_TASK, "yield"), (_TASK, "await_receive"), (_TASK, "yield_receive")),
            read=lambda evidence, glance: await_one("task", evidence, glance, glance.posture.monitors),
            cure=CURE,
        ),
        Kind(
            name="tasks",
            sentence=_AWAITS_SEVERAL,
            functions=((_TASK, "await_many"),),
            read=_read_await_many,
            cure=CURE,
        ),
        Kind(name="tasks", sentence=_AWAITS_SEVERAL, functions=((_TASK, "yield_many"),), read=_read_yield_many),
    ),
    signs=Signs(lambda frames: worker_debts(frames, "Elixir.Task.Supervised", "reply")),
)
