"""Says what the process at the end of a long wait is doing, and what that means for those who wait."""

from __future__ import annotations

from collections.abc import Container, Sequence
from typing import NamedTuple

from bridge.model.events import Member
from bridge.model.facts import Facts, Frame, Glance, Unread
from bridge.model.waits import Target
from bridge.rules import catalogue, members, names, slots
from bridge.rules.evidence import debt_to
from bridge.rules.spelling import place_text
from bridge.term import Pid

# Each of our own looks adds a reduction to the process, and each message that arrives adds about 10.
_IDLE_WORK, _WORK_PER_MESSAGE = 30, 50
_MAX_MONITORS_NAMED = 3


class Sample(NamedTuple):
    glance: Glance
    reductions: int


class Crowd(NamedTuple):
    """Those who wait for one end: some of those who wait for it directly, and the pids of all."""

    direct: Sequence[Glance]
    pids: Container[Pid]


class End(NamedTuple):
    member: Member
    state: str  # It is `working`, `idle` or `blocked`.
    detail: str | None


def sample(facts: Facts, target: Target) -> Sample | None:
    glance = facts.glance(target)
    reductions = glance and facts.info(glance.pid, "reductions")
    return glance and Sample(glance, reductions if isinstance(reductions, int) else 0)


def examine(facts: Facts, before: Sample | None, seconds: float, crowd: Crowd, now: float) -> End | None:
    """Compares the process with a sample that was taken `seconds` earlier. None if it has gone."""
    after = before and sample(facts, before.glance.pid)
    if not (before and after):
        return None
    end, held = after.glance, _what_is_held(facts, crowd)
    work, arrived = after.reductions - before.reductions, end.queue - before.glance.queue
    if any(_is_suspended(each.glance) for each in (before, after)):
        state, detail = "blocked", "It has been suspended by sys:suspend, and answers again after sys:resume."
    elif catalogue.is_idle(end.posture.function):
        state, detail = "idle", _idle(facts, end, crowd, held)
    elif work > _IDLE_WORK + _WORK_PER_MESSAGE * max(0, arrived):
        state, detail = "working", f"It is working, at about {_round(work / seconds):,} reductions a second."
    elif facts.info(end.pid, "status") in ("running", "runnable", "garbage_collecting"):
        state, detail = "working", f"It is running, in {_where(end)}."
    else:
        state, detail = "blocked", _blocked(facts, end)
    sentences = [detail, _holds(held) if state != "idle" else None, _backlog(end, arrived), _boot(facts, end, crowd)]
    return End(members.in_full(facts, end, None, now), state, " ".join(filter(None, sentences)))


def _is_suspended(glance: Glance) -> bool:
    return glance.posture.function[:2] in (("sys", "suspend_loop"), ("sys", "suspend_loop_hib"))


def _what_is_held(facts: Facts, crowd: Crowd) -> str | None:
    """The pool or lock for which they wait, if they wait for the end as its holder and have sent it no request."""
    if not crowd.direct:
        return None
    kind, _ = catalogue.leads_of(facts, crowd.direct[0].posture)
    if not (kind and kind.shared and kind.on_holders) or kind.name == "call":
        return None
    found = catalogue.read(facts, crowd.direct[0])
    return kind.holding.format(resource=found[1].resource) if found and found[1].resource else "what they wait for"


def _holds(held: str | None) -> str | None:
    return held and f"It holds {held}."


def _idle(facts: Facts, end: Glance, crowd: Crowd, held: str | None) -> str:
    if held:
        return f"It is idle and still holds {held}, so it has probably not given that back after use."
    frames = facts.frames(end.pid, wide=end.posture.function.module)
    if isinstance(frames, Unread) or end.posture.function.module == "erlang":  # A hibernating process has no frames.
        return "It is idle, so it has deferred these replies, handed them on or lost them. Its state was not searched."
    callers = {glance.pid for glance in crowd.direct}
    postponed, deferred = _kept_requests(frames)
    if callers & postponed:
        return "It is idle, and has postponed these requests until its state changes."
    if callers & deferred:
        return "It is idle, and has deferred these replies: it keeps their callers in its state."
    return "It is idle, and its state shows no trace of the request, so the reply was probably handed on or lost."


def _kept_requests(frames: Sequence[Frame]) -> tuple[set[Pid | None], set[Pid | None]]:
    """The callers whose requests are postponed events, and those whose `From` is anywhere in the state."""
    held = slots.within(slot for frame in frames for slot in frame.slots)
    postponed = set()
    for part in held:
        match part:
            case tuple([tuple(["call", sender]), _]) if debt := debt_to(sender):
                postponed.add(debt.caller)
    return postponed, {debt.caller for part in held if (debt := debt_to(part))}


def _blocked(facts: Facts, end: Glance) -> str:
    if facts.info(end.pid, "status") == "suspended":
        return f"It is suspended in {_where(end)}, by a busy port or connection or by another process."
    kind, _ = catalogue.leads_of(facts, end.posture)
    if kind and "{" not in kind.sentence:
        what = f"It {kind.sentence}, in {_where(end)}, and ddbridge cannot follow that."
    else:
        what = f"It is blocked in {_where(end)}, a wait that ddbridge cannot follow."
    monitored = list(dict.fromkeys(end.posture.monitors))
    labels = facts.each(lambda target: _label(facts, target, end.pid.node), monitored[:_MAX_MONITORS_NAMED])
    more = f" and {len(monitored) - len(labels):,} more" if len(monitored) > len(labels) else ""
    return f"{what} It monitors {', '.join(labels)}{more}." if labels else what


def _label(facts: Facts, target: Target, node: str) -> str:
    return names.label_of(facts, target, node) if isinstance(target, Pid) else f"{target[0]} on {target[1]}"


def _backlog(end: Glance, arrived: int) -> str | None:
    if end.queue < 2:
        return None
    return f"It has {end.queue:,} messages queued" + (", and more arrive." if arrived > 0 else ".")


def _boot(facts: Facts, end: Glance, crowd: Crowd) -> str | None:
    """A node that runs a function with `-s` stays `starting`, so this is said only if `init` waits for the end."""
    match facts.ask(end.pid.node, "init_status"):
        case ("starting" | "stopping" as status, list(linked)):
            awaited = [pid for pid in slots.pids(linked) if pid == end.pid or pid in crowd.pids]
            glances = facts.each(facts.glance, awaited)
            if status == "stopping" and awaited:
                return "The node has not finished its shutdown, and this is what init waits for."
            if any(glance and not glance.addresses for glance in glances):  # The kernel's own processes have names.
                return "The node has not finished its boot, and this is what init waits for."
    return None


def _where(end: Glance) -> str:
    return place_text(end.posture.stack[0]._replace(file=None)) if end.posture.stack else "an unknown function"


def _round(rate: float) -> int:
    """Two digits are all that so short a sample gives."""
    return int(float(f"{rate:.2g}"))
