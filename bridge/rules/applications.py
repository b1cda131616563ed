"""Waits while an application starts or stops.

The application controller hands a start to the application's master, and from OTP 29 on a stop to a process of its
own. It stays free meanwhile and answers when they have finished, so the caller's wait is shown as on them.
"""

from __future__ import annotations

from dataclasses import replace

from bridge.model.facts import Effort, Glance, Posture, Ref, Unread
from bridge.model.waits import Blocked, Wait
from bridge.rules import slots
from bridge.rules.evidence import Evidence, Signs, debt_to
from bridge.rules.kind import MUST_READ, Family, Kind, Leads, must_read
from bridge.rules.lifecycle import await_exit
from bridge.rules.requests import await_one, tagged, top_slots, worker_debts
from bridge.rules.responses import reference_map
from bridge.term import Atom, Pid

_MASTER, _CONTROLLER = "application_master", Atom("application_controller")
_STARTS = "waits for an application to start, which depends on {next}"
_STOPS = "waits for an application to stop, which depends on {next}"
_IDLE = ("gen_server", "loop")
# At the node's shutdown, the controller waits for each master in a fun of `terminate/2`. The second is OTP 27's on.
_STOPPING_ALL = ((_CONTROLLER, "-terminate/2-fun-0-"), (_CONTROLLER, "-terminate/2-F/0-0-"))
# What an application is to do, the tag of such a wait, and where the process that sees to it waits.
_HANDED_ON = (("start", "starting", (_MASTER, "init_loop")), ("stop", "stopping", (_MASTER, "call")))


def _calls_controller(evidence: Evidence, posture: Posture) -> Leads | None:
    controller = evidence.glance((_CONTROLLER, posture.node))
    return MUST_READ if controller and controller.pid in posture.monitors else None


def _read_call_to_controller(evidence: Evidence, glance: Glance) -> Blocked | None:
    """None unless the controller has taken the request and handed it on. The wait is then an ordinary call."""
    return next(iter(_handed_on(evidence, glance).values()), None)


def _read_concurrent_starts(evidence: Evidence, glance: Glance) -> Blocked | None:
    """`ensure_all_started` in concurrent mode goes on when any one of its applications has started."""
    top = top_slots(evidence, glance, wide=True)
    if top is None or isinstance(requests := reference_map(top), Unread):
        return None
    starts = _handed_on(evidence, glance)
    if not starts or starts.keys() != {ref for ref, _ in requests.items}:
        return None
    waits = tuple(wait for blocked in starts.values() for wait in blocked.waits)
    first = next(iter(starts.values()))
    return first if len(waits) == 1 else replace(first, waits=waits, any_one=True, resource="an application to start")


def _handed_on(evidence: Evidence, glance: Glance) -> dict[Ref, Blocked]:
    """The requests of this process that the controller has handed on, each as a wait for whoever sees to it."""
    controller = evidence.glance((_CONTROLLER, glance.pid.node))
    if not (controller and controller.pid in glance.posture.monitors and controller.posture.function[:2] == _IDLE):
        return {}
    # The stacks of the controller and its deputies are short and hold none of the program's state.
    evidence = evidence.with_effort(max(evidence.effort, Effort.SAFE))
    frames = evidence.frames(controller.pid, wide="gen_server")
    found: dict[Ref, Blocked] = {}
    for part in () if isinstance(frames, Unread) else slots.within(slots.slots_of(frames, "gen_server")):
        match part:
            # The controller keeps `{Application, From}` for each start and stop that it has yet to answer.
            case tuple([Atom() as name, sender]) if (debt := debt_to(sender)) and debt.caller == glance.pid:
                for verb, tag, function in _HANDED_ON:
                    if debt.ref not in found and (deputy := _deputy(evidence, controller, function, name)):
                        wait = Wait(glance.pid, tagged(tag, [debt.ref]), deputy)
                        request = f"{{{verb}_application,_{',_' if verb == 'start' else ''}}}"
                        resource = f"application {name} to {verb}"
                        found[debt.ref] = Blocked(kind="call", waits=(wait,), resource=resource, request=request)
    return found


def _deputy(evidence: Evidence, controller: Glance, function: tuple[str, str], name: Atom) -> Pid | None:
    """The process that waits in `function` on behalf of this application: a link of the controller, or its child."""

    def serves(pid: Pid) -> bool:
        glance = evidence.glance(pid)
        frames = evidence.frames(pid) if glance and glance.posture.function[:2] == function else ()
        if isinstance(frames, Unread):
            return False
        held = slots.within(slots.slots_of(frames, _MASTER, "init_loop"))
        is_master = any(isinstance(part, tuple) and part[:2] == ("appl_data", name) for part in held)
        return is_master or name in slots.slots_of(frames, _CONTROLLER, "stop_appl")

    if function[1] == "init_loop":
        related = evidence.info(controller.pid, "links")
    else:
        related = evidence.ask(controller.pid.node, "children", controller.pid)
    pids = slots.pids(related) if isinstance(related, list) else []
    return next((pid for pid, is_it in zip(pids, evidence.each(serves, pids), strict=True) if is_it), None)


def _read_master_starting(evidence: Evidence, glance: Glance) -> Blocked | None:
    top = top_slots(evidence, glance)
    links = evidence.info(glance.pid, "links")
    named = slots.pids(top if isinstance(top, tuple) else links if isinstance(links, list) else [])
    return await_one("application_start", evidence, glance, [pid for pid in named if pid != glance.pid])


def _read_top_process(evidence: Evidence, glance: Glance) -> Blocked | None:
    """An application's top process idles in the very function in which it waits for its supervisor to stop."""
    parent, top = evidence.info(glance.pid, "parent"), top_slots(evidence, glance)
    if not isinstance(parent, Pid) or not isinstance(top, tuple):
        return None
    master = evidence.glance(parent)
    stopping = master and master.posture.function[:2] == (_MASTER, "terminate_loop")
    return Blocked(
        kind="application_stop",
        waits=tuple(
            Wait(glance.pid, tagged("exit"), pid) for pid in slots.pids(top) if pid not in (glance.pid, parent)
        ),
        doubt=None if stopping else "{caller} has not been told to stop its application",
        routine=True,
    )


FAMILY = Family(
    kinds=(
        Kind(
            name="call",
            sentence="waits for the reply to its call to {next}",
            functions=(("gen", "do_call"),),
            read=_read_call_to_controller,
            leads=_calls_controller,
            shared=True,
        ),
        Kind(
            name="call",
            sentence="waits for the reply to its call to {next}",
            functions=(("gen", "wait_response"),),
            under=(("application", "wait_one_enqueued"),),
            read=_read_concurrent_starts,
            leads=_calls_controller,
            shared=True,
        ),
        Kind(
            name="application_start",
            sentence=_STARTS,
            functions=((_MASTER, "init_loop"),),
            read=_read_master_starting,
            leads=must_read,
        ),
        Kind(
            name="application_stop",
            sentence=_STOPS,
            functions=((_MASTER, "call"),),
            read=lambda evidence, glance: await_one("application_stop", evidence, glance, glance.posture.monitors),
        ),
        Kind(
            name="application_stop",
            sentence=_STOPS,
            functions=((_MASTER, "terminate_loop"), *_STOPPING_ALL),
            read=lambda evidence, glance: await_exit("application_stop", evidence, glance, monitors=False),
            leads=must_read,
        ),
        Kind(
            name="application_stop",
            sentence=_STOPS,
            functions=((_MASTER, "loop_it"),),
            read=_read_top_process,
            leads=must_read,
        ),
    ),
    signs=Signs(
        lambda frames: worker_debts(frames, _MASTER, "start_it_") + worker_debts(frames, _MASTER, "handle_msg")
    ),
    idle=((_MASTER, "main_loop"),),
)
