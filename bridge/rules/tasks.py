"""Waits for Elixir's tasks. A task's outermost frames hold the reference under which it will reply."""

from __future__ import annotations

from bridge.model.facts import Glance, Unread
from bridge.model.waits import Blocked
from bridge.rules import slots
from bridge.rules.evidence import Evidence, Signs
from bridge.rules.kind import Family, Kind
from bridge.rules.requests import UNKNOWN_LAYOUT, await_all, await_one, guessed, top_slots, worker_debts

_TASK = "Elixir.Task"
_CURE = "Give the task the data that it needs when it starts, so that it does not call back into its owner."


def _read_await_many(evidence: Evidence, glance: Glance) -> Blocked | None:
    top = top_slots(evidence, glance, wide=True)
    if top is None:
        return None
    if isinstance(top, Unread) or not (refs := slots.refs(slots.within(top))):
        return guessed("tasks", glance, glance.posture.monitors, top if isinstance(top, Unread) else UNKNOWN_LAYOUT)
    return await_all("tasks", evidence, glance, refs, slots.timeout_in(top))


FAMILY = Family(
    kinds=(
        Kind(
            name="task",
            sentence="awaits the task {next}",
            # The last two are those of Elixir 1.15 and later.
            functions=((_TASK, "await"), (_TASK, "yield"), (_TASK, "await_receive"), (_TASK, "yield_receive")),
            read=lambda evidence, glance: await_one("task", evidence, glance, glance.posture.monitors),
            cure=_CURE,
        ),
        Kind(
            name="tasks",
            sentence="awaits several tasks, one of them {next}",
            functions=((_TASK, "await_many"),),
            read=_read_await_many,
            cure=_CURE,
        ),
    ),
    signs=Signs(lambda frames: worker_debts(frames, "Elixir.Task.Supervised", "reply")),
)
