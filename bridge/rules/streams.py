"""Waits in `Task.async_stream` and its variants under Task.Supervisor.

The stream's consumer starts a helper, which spawns and monitors the tasks and tells of each one's death. The helper
stays free, so the wait is shown as on the tasks. An ordered stream can give nothing before its earliest task has
ended. An unordered one goes on when any task ends.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

from bridge.model.facts import Glance, Pairs, Posture, Ref, Unread
from bridge.model.waits import Blocked, Target, Wait
from bridge.rules import slots
from bridge.rules.evidence import Evidence
from bridge.rules.holders import waits_on
from bridge.rules.kind import MUST_READ, Family, Kind, Leads
from bridge.rules.requests import tagged, top_slots
from bridge.rules.tasks import CURE, with_time_left
from bridge.term import Pid

_MODULE = "Elixir.Task.Supervised"
_HELPER_LOOP = (_MODULE, "stream_monitor_loop")
_SENTENCE = "waits for a result of its task stream, which depends on {next}"
# A consumer that monitors more processes than this is read, since a glance at each of them would cost more.
_MAX_SEARCHED = 64


class _Task(NamedTuple):
    position: int
    pid: Pid
    timer: Ref | None


def _helpers(evidence: Evidence, targets: Sequence[Target]) -> list[Glance]:
    glances = evidence.each(evidence.glance, dict.fromkeys(targets))
    return [
        each for each in glances if each and any(place.function[:2] == _HELPER_LOOP for place in each.posture.stack)
    ]


def _tasks_of(evidence: Evidence, helpers: Sequence[Glance]) -> list[Target]:
    """A helper monitors its tasks and its consumer."""
    consumers = evidence.each(lambda helper: evidence.info(helper.pid, "parent"), helpers)
    return list(dict.fromkeys(pid for each in helpers for pid in each.posture.monitors if pid not in consumers))


def _leads(evidence: Evidence, posture: Posture) -> Leads:
    if len(posture.monitors) > _MAX_SEARCHED:
        return MUST_READ
    tasks = _tasks_of(evidence, _helpers(evidence, posture.monitors))
    return Leads(tasks, exact=len(tasks) <= 1)


def _own_stream(evidence: Evidence, glance: Glance) -> tuple[list[Glance], bool] | None:
    """The helper of the stream that the process waits for, and whether that is known to be ordered.

    If its frame does not tell, the result is the helpers of all its streams. None if the process has moved on.
    """
    top = top_slots(evidence, glance)
    if top is None:
        return None
    for settings in () if isinstance(top, Unread) else top:
        if isinstance(settings, Pairs) and (helper := settings.get("monitor_pid")) in glance.posture.monitors:
            return _helpers(evidence, [helper]), settings.get("ordered") is True
    links = evidence.info(glance.pid, "links")
    linked = set(slots.pids(links if isinstance(links, list) else []))
    return _helpers(evidence, [target for target in glance.posture.monitors if target in linked]), False


def _running(evidence: Evidence, helper: Glance) -> list[_Task]:
    """The helper's own list is read because it is small. The consumer's holds every result that awaits its turn."""
    frames = evidence.frames(helper.pid, wide=_MODULE)
    tasks = []
    for part in [] if isinstance(frames, Unread) else slots.within(slots.slots_of(frames, *_HELPER_LOOP)):
        match isinstance(part, Pairs) and (part.get("position"), part.get("pid"), part.get("timer_ref")):
            case (int(position), Pid() as pid, timer):
                tasks.append(_Task(position, pid, timer if isinstance(timer, Ref) else None))
    return tasks


def _read_results(evidence: Evidence, glance: Glance) -> Blocked | None:
    if (stream := _own_stream(evidence, glance)) is None:
        return None
    helpers, is_ordered = stream
    targets = _tasks_of(evidence, helpers)
    tasks = [task for each in evidence.each(lambda helper: _running(evidence, helper), helpers) for task in each]
    is_understood = len(helpers) == 1 and bool(tasks) and {task.pid for task in tasks} == set(targets)
    if is_ordered and is_understood:
        tasks = [min(tasks, key=lambda task: task.position)]
        targets = [tasks[0].pid]
    # Confirmation asks about one wait of each id, so the id stands for the whole set of tasks.
    waits = waits_on(
        glance.pid, targets, "stream", sorted((pid.node, pid.id, pid.serial) for pid in slots.pids(targets))
    )
    blocked = Blocked(kind="stream", waits=waits, any_one=len(waits) > 1, timeout_read=is_understood)
    return with_time_left(evidence, glance, blocked, [task.timer for task in tasks if is_understood and task.timer])


def _read_spawn(evidence: Evidence, glance: Glance) -> Blocked | None:
    """The helper starts each task through the supervisor, if there is one, and only the helper can answer."""
    if (stream := _own_stream(evidence, glance)) is None:
        return None
    # Of several streams, the one that is starting a task has a helper that is not idle.
    busy = [helper for helper in stream[0] if helper.posture.function[:2] != _HELPER_LOOP]
    return Blocked(kind="stream", waits=tuple(Wait(glance.pid, tagged("spawn"), helper.pid) for helper in busy))


FAMILY = Family(
    kinds=(
        Kind(
            name="stream",
            sentence=_SENTENCE,
            functions=((_MODULE, "stream_reduce"),),
            read=_read_results,
            leads=_leads,
            shared=True,
            on_holders=False,
            cure=CURE,
        ),
        Kind(name="stream", sentence=_SENTENCE, functions=((_MODULE, "stream_spawn"),), read=_read_spawn),
    ),
    idle=(_HELPER_LOOP,),
)
