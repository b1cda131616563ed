"""State machines that idle in a ring, each with a request out that the next one has postponed.

None of them is in a call. Any other event may change a state and free the ring, so it is only suspected.
"""

from __future__ import annotations

from bridge.model.facts import Glance, Posture, Ref, Shape, Unread
from bridge.model.waits import Blocked, Wait
from bridge.rules import servers, slots
from bridge.rules.evidence import Evidence, debt_to
from bridge.rules.kind import Family, Kind, Leads
from bridge.rules.requests import tagged
from bridge.term import Pid
from bridge.term.outline import outline

_IDLE = (("gen_statem", "loop_receive"), ("gen_statem", "loop"))  # The second is that of OTP 28 and later.
_MAX_MONITORS = 32  # The sweep too looks only at this many, since a machine may monitor thousands of clients.
_DOUBT = "{callee} has postponed the request of {caller}, and takes it up again only if some event changes its state"


def _leads(_: Evidence, posture: Posture) -> Leads:
    return Leads(tuple(dict.fromkeys(posture.monitors[:_MAX_MONITORS])), exact=False, routine=True)


def _postponed(evidence: Evidence, machine: Glance, sender: Pid) -> tuple[list[Ref], Shape] | None:
    """The reference, if any, and the content of a postponed event that is a call from `sender` or names it."""
    frames = evidence.frames(machine.pid, wide="gen_statem")
    for slot in [] if isinstance(frames, Unread) else slots.slots_of(frames[:1], "gen_statem"):
        match slot:
            case tuple(["state", _, list(events), *_]):
                for event in events:
                    match event:
                        case tuple([tuple(["call", who]), request]) if (debt := debt_to(who)) and debt.caller == sender:
                            return [debt.ref], request
                        case tuple(["cast" | "info", tuple(request)]) if sender in request:
                            return [], tuple(request)
    return None


def _read(evidence: Evidence, glance: Glance) -> Blocked | None:
    glances = evidence.each(evidence.glance, _leads(evidence, glance.posture).targets)
    machines = [each for each in glances if each and each.posture.function[:2] in _IDLE]
    events = evidence.each(lambda machine: _postponed(evidence, machine, glance.pid), machines)
    found = {machine.pid: event for machine, event in zip(machines, events, strict=True) if event}
    if not found and any(each and (each.queue or servers.is_in_callback(each.posture)) for each in glances):
        return None  # A machine that is busy may yet postpone the request, so this one is read again later.
    return Blocked(
        kind="postponed",
        waits=tuple(Wait(glance.pid, tagged("postponed", refs), pid) for pid, (refs, _) in found.items()),
        request=next((outline(request) for _, request in found.values()), None),
        timeout_read=False,
        doubt=_DOUBT,
        routine=True,
    )


FAMILY = Family(
    kinds=(
        Kind(
            name="postponed",
            sentence="is idle, with a request out that {next} has postponed",
            functions=_IDLE,
            read=_read,
            leads=_leads,
            ring_only=True,
            cure="Have one of the machines answer or refuse the other's request while its own is out.",
        ),
    ),
)
