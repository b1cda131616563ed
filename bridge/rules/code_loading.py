"""Waits for the code server, and for the `on_load` functions that it runs.

The code server runs each `on_load` function in a process of its own, and stays free. It answers those who want the
module once that process has ended, so their wait is shown as on that process.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

from bridge.model.facts import HIDDEN, Glance, Pairs, Posture, Ref, Shape, Unread, parts
from bridge.model.waits import Blocked, Wait
from bridge.rules import slots
from bridge.rules.evidence import Evidence
from bridge.rules.kind import NO_WAIT, Family, Kind, Leads
from bridge.rules.requests import guessed, tagged, top_slots
from bridge.term import Atom, Pid
from bridge.term.outline import outline

_SERVER = Atom("code_server")
_LOOP = (_SERVER, "loop")
_LOADS = ("ensure_loaded", "load_file", "load_binary", "load_module", "load_ok", "get_object_code_for_loading")


class _Load(NamedTuple):
    module: Shape
    runner: Pid
    waiting: list[Pid]


def _is_free(server: Glance) -> bool:
    return server.posture.function[:2] == _LOOP and not server.queue


def _leads(evidence: Evidence, posture: Posture) -> Leads:
    server = evidence.glance((_SERVER, posture.node))
    if not server:
        return NO_WAIT
    return Leads(server.posture.monitors, exact=False) if _is_free(server) else Leads([server.pid], exact=True)


def _loads(state: Sequence[Shape]) -> Iterator[_Load]:
    """The pending `on_load` functions. From OTP 27 on, one map has their runners and another those who queue."""
    maps = [field for field in state if isinstance(field, Pairs)]
    entries = [entry for field in state if isinstance(field, list) for entry in field]
    for entry in entries + [pair for each in maps for pair in each.items]:
        match entry:
            case tuple([tuple([Pid() as runner, Ref()]), module, waiting]):
                yield _Load(module, runner, slots.pids(parts(waiting)))
            case tuple([Atom() as module, tuple([_, Pid() as first, Pid() as runner])]):
                queues = [queue for each in maps if isinstance(queue := each.get(module), list)]
                yield _Load(module, runner, [first, *slots.pids(slots.within(queues))])


def _by_request(evidence: Evidence, server: Glance, request: Shape) -> _Load | None:
    """Finds the runner without the code server's state: its outermost function is that of the module to load."""

    def runs(runner: Pid) -> _Load | None:
        frames = evidence.frames(runner)
        if isinstance(frames, Unread) or len(frames) < 2 or frames[-1].function.module != _SERVER:
            return None
        module = frames[-2].function.module
        return _Load(module, runner, []) if module in request[1:] else None

    if not (isinstance(request, tuple) and request and request[0] in _LOADS):
        return None
    return next(filter(None, evidence.each(runs, slots.pids(server.posture.monitors))), None)


def _read(evidence: Evidence, glance: Glance) -> Blocked | None:
    server, top = evidence.glance((_SERVER, glance.pid.node)), top_slots(evidence, glance)
    if server is None or top is None:
        return None
    request = None if isinstance(top, Unread) else next((slot for slot in top if isinstance(slot, tuple | Atom)), None)
    asked = None if request is None else outline(request)
    if not _is_free(server):  # Nobody else sends its replies, whether it has deferred this one or not.
        return Blocked(kind="code", waits=(Wait(glance.pid, tagged("code"), server.pid),), request=asked)
    frames = evidence.frames(server.pid, wide=_SERVER) if server.posture.monitors else ()
    held = [] if isinstance(frames, Unread) else slots.slots_of(frames[:1], *_LOOP)
    state = next((slot for slot in held if isinstance(slot, tuple) and slot[:1] == ("state",)), ())
    load = next((load for load in _loads(state) if glance.pid in load.waiting), None)
    # The state starts with the code path and its cache, which may be more than the VM prints.
    is_cut = isinstance(frames, Unread) or state[-1:] == (HIDDEN,)
    if not load and is_cut and not (load := _by_request(evidence, server, request)):
        return guessed("code", glance, server.posture.monitors, Unread("does not tell which on_load it waits for"))
    if not load:
        return Blocked(kind="code", request=asked)
    wait = Wait(glance.pid, tagged("on_load"), load.runner)
    return Blocked(kind="on_load", waits=(wait,), resource=f"module {load.module}", request=asked)


_CODE = Kind(
    name="code",
    sentence="waits for the code server",
    functions=((_SERVER, "call"),),
    read=_read,
    leads=_leads,
    shared=True,
    on_holders=False,
    worth_showing=True,
)
_ON_LOAD = replace(
    _CODE,
    name="on_load",
    sentence="waits for {resource} to load, whose on_load function runs in {next}",
    cure="Do not call other processes from an on_load function; whoever uses the module waits until it returns.",
)
FAMILY = Family(kinds=(_CODE, _ON_LOAD), idle=(_LOOP,))
