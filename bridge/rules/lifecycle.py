"""Waits for a process to start or to stop. Only that process can end them, by its acknowledgement or its death."""

from __future__ import annotations

import itertools
from collections.abc import Sequence

from bridge.model.facts import Glance, Posture, Shape, Unread
from bridge.model.waits import Blocked, Target, Wait, node_of
from bridge.rules import servers, slots
from bridge.rules.evidence import Evidence
from bridge.rules.kind import Family, Kind, Leads, monitored, must_read
from bridge.rules.requests import SOME_UNREAD, UNKNOWN_LAYOUT, UNREADABLE, guessed, tagged, top_slots
from bridge.term import Pid

# A behaviour that has taken an order to stop is in one of these, whatever its module.
_STOPPING = ("terminate", "terminate_server", "system_terminate")
_TASK = "Elixir.Task.Supervised"
_ONE_CHILD = "waits for its child {next} to shut down"
_ALL_CHILDREN = "waits for all its children to shut down, one of them {next}"
_IN_INIT = "Move the call out of init, into handle_continue or a message to self, so that the parent is free by then."
_IN_TERMINATE = "Do not call, from terminate, a process that may be waiting for this one to stop; send it a cast."


def _read_start(evidence: Evidence, glance: Glance) -> Blocked | None:
    top = top_slots(evidence, glance)
    if top is None:
        return None
    if not isinstance(top, Unread) and len(children := [p for p in slots.pids(top) if p != glance.pid]) == 1:
        wait = Wait(glance.pid, tagged("start", slots.refs(top)), children[0])
        return Blocked(kind="start", waits=(wait,), timeout_ms=slots.timeout_in(top))
    known = evidence.ask(glance.pid.node, "children", glance.pid)
    guesses = slots.pids(known) if isinstance(known, list) else []
    return guessed("start", glance, guesses, top if isinstance(top, Unread) else UNKNOWN_LAYOUT)


def await_exit(kind: str, evidence: Evidence, glance: Glance, *, monitors: bool = True) -> Blocked | None:
    """The wait for the death of the process that the top frame names, or else of the only one that is monitored."""
    top = top_slots(evidence, glance)
    if top is None:
        return None
    targets: Sequence[Target] = list(dict.fromkeys(glance.posture.monitors)) if monitors else []
    if isinstance(top, Unread):
        if len(targets) == 1:
            return Blocked(kind=kind, waits=(Wait(glance.pid, tagged("exit"), targets[0]),), timeout_read=False)
        links = evidence.info(glance.pid, "links")
        return guessed(kind, glance, targets or slots.pids(links if isinstance(links, list) else []), top)
    named = [pid for pid in slots.pids(top) if pid != glance.pid and (pid in targets or not monitors)]
    targets = named or targets
    if len(targets) > 1:  # proc_lib:stop/3 does not show its target, so the others must be ruled out.
        answers = evidence.each(lambda target: _may_be_stopping(evidence, target), targets)
        targets = list(itertools.compress(targets, answers)) or targets
        if len(targets) > 1 and any(isinstance(answer, Unread) for answer in answers):
            guesses = tuple(Wait(glance.pid, UNREADABLE, target) for target in targets)
            return Blocked(kind=kind, waits=guesses, unread=SOME_UNREAD)
    call = tagged("exit" if len(targets) == 1 else "ambiguous", slots.refs(top))
    waits = tuple(Wait(glance.pid, call, target) for target in targets)
    return Blocked(kind=kind, waits=waits, timeout_ms=slots.timeout_in(top))


def _may_be_stopping(evidence: Evidence, target: Target) -> bool | Unread:
    """Whether the process may have taken an order to stop. A special process can do anything after it has."""
    glance = evidence.glance(target)
    if glance is None:
        return node_of(target) not in evidence.nodes
    if servers.is_idle(glance.posture):
        return False
    frames = evidence.frames(glance.pid)
    functions = [each.function for each in (glance.posture.stack if isinstance(frames, Unread) else frames)]
    if any(function.name in _STOPPING for function in functions):
        return True
    if any(function[:2] in servers.CALLBACKS or function.module == _TASK for function in functions):
        return False
    return frames if isinstance(frames, Unread) else any(function.module == "proc_lib" for function in functions)


def read_shutdown_all(evidence: Evidence, glance: Glance) -> Blocked | None:
    top = top_slots(evidence, glance, wide=True)
    if top is None:
        return None
    watched = slots.pids(glance.posture.monitors)
    if isinstance(top, Unread):
        parents = evidence.each(lambda pid: evidence.info(pid, "parent"), watched)
        children = [pid for pid, parent in zip(watched, parents, strict=True) if parent == glance.pid]
        return Blocked(kind="shutdown_all", waits=_exits(glance.pid, children), timeout_read=False)
    held = slots.within(top)
    named = set(slots.pids(held))
    waits = _exits(glance.pid, [pid for pid in watched if pid in named])
    timeout_ms = max(slots.integers(_shutdown_settings(held)), default=None)
    return Blocked(kind="shutdown_all", waits=waits, timeout_ms=timeout_ms)


def _exits(supervisor: Pid, children: Sequence[Pid]) -> tuple[Wait, ...]:
    return tuple(Wait(supervisor, tagged("exit"), child) for child in children)


def _shutdown_settings(shapes: Sequence[Shape]) -> list[Shape]:
    """In every form of a child specification, the shutdown time comes just before the child's type."""
    specifications = (shape for shape in shapes if isinstance(shape, tuple))
    pairs = (pair for fields in specifications for pair in itertools.pairwise(fields))
    settings = (setting for setting, after in pairs if after in ("worker", "supervisor"))
    return [setting for setting in settings if type(setting) is int or setting in ("infinity", "brutal_kill")]


def _fork_leads(evidence: Evidence, posture: Posture) -> Leads | None:
    is_own_helper = len(posture.stack) > 1 and posture.stack[1].function.module == posture.function.module
    return monitored(evidence, posture) if is_own_helper and posture.monitors else None


def _read_fork(evidence: Evidence, glance: Glance) -> Blocked | None:
    """Any module may have a function of this name. It is a supervisor's if the module holds a child specification,
    and waits for the process's own children."""
    module, name, _ = glance.posture.function
    frames = evidence.frames(glance.pid) if _fork_leads(evidence, glance.posture) else ()
    held = [] if isinstance(frames, Unread) else slots.within(slots.slots_of(frames, module))
    if not _shutdown_settings(held):
        return None
    blocked = await_exit("shutdown", evidence, glance) if name == "shutdown" else read_shutdown_all(evidence, glance)
    children = slots.pids(wait.target for wait in blocked.waits) if blocked else []
    parents = evidence.each(lambda child: evidence.info(child, "parent"), children)
    return blocked if glance.pid in parents else None


FAMILY = Family(
    kinds=(
        Kind(
            name="start",
            sentence="waits for its child {next} to finish starting",
            functions=(("proc_lib", "sync_start"), ("proc_lib", "sync_start_link"), ("proc_lib", "sync_start_monitor")),
            read=_read_start,
            leads=must_read,
            synchronous=True,
            cure=_IN_INIT,
        ),
        Kind(
            name="stop",
            sentence="waits for {next} to stop",
            functions=(("proc_lib", "stop"),),
            read=lambda evidence, glance: await_exit("stop", evidence, glance),
            cure=_IN_TERMINATE,
        ),
        Kind(
            name="shutdown",
            sentence=_ONE_CHILD,
            functions=(("supervisor", "shutdown"),),
            read=lambda evidence, glance: await_exit("shutdown", evidence, glance),
            cure=_IN_TERMINATE,
        ),
        Kind(
            name="shutdown_all",
            sentence=_ALL_CHILDREN,
            functions=(("supervisor", "wait_dynamic_children"), ("Elixir.DynamicSupervisor", "wait_children")),
            read=read_shutdown_all,
            cure=_IN_TERMINATE,
        ),
        Kind(name="shutdown", sentence=_ONE_CHILD, functions=(("*", "shutdown"),), read=_read_fork, leads=_fork_leads),
        Kind(
            name="shutdown_all",
            sentence=_ALL_CHILDREN,
            functions=(("*", "wait_dynamic_children"), ("*", "wait_children")),
            read=_read_fork,
            leads=_fork_leads,
        ),
    ),
)
