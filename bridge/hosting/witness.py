"""Says what hosted services wait for, what they owe, and where they are."""

from __future__ import annotations

import asyncio
import math
import time
from collections.abc import Hashable

from bridge.detect.confirm import Sighting
from bridge.detect.protocol import member_term
from bridge.dist.calls import Pending
from bridge.dist.router import Router
from bridge.hosting import tasks
from bridge.hosting.monitor import blocking, call_id
from bridge.hosting.service import Service
from bridge.hosting.system import class_name
from bridge.model.events import Member
from bridge.model.waits import Proof, Target, Wait
from bridge.term import Atom, Pid, Term, format_term

_LOOKS_APART_MS = 100  # The members of a cycle are looked at on their nodes at most about this far apart.
_MAX_NAME = 120  # A global name can be any term, so a report shows this many characters of it.


class Witness:
    """Reads the services of one node, for the questions by which a cycle is confirmed and described."""

    def __init__(self, router: Router) -> None:
        self._router = router

    def pending(self, wait: Wait) -> Pending | None:
        """The call behind `wait`, if that still holds its service up."""
        service = self._service(wait.caller)
        return blocking(service).get(wait) if service else None

    def look(self, waits: list[Wait]) -> Term:
        """The last look at callers: their descriptions, or the first wait that has ended."""
        rows = []
        for wait in waits:
            pending = self.pending(wait)
            if not pending or not isinstance(pending.owner, Service):
                return (Atom("ended"), wait)
            member = _member(pending.owner, pending)
            sighting = Sighting(
                synchronous=pending.owner.pending[pending] is pending.owner.task,
                waited_at_most_ms=(member.waited_ms or 0) + _LOOKS_APART_MS,
            )
            rows.append((Atom(Proof.PROVED), member_term(member, **sighting._asdict())))
        return (Atom("ok"), rows)

    def owes(self, waits: list[Wait]) -> list[Atom]:
        """For each wait, the `Proof` that its target has yet to give the answer and that no one else can."""
        unanswered: dict[Service, list[tuple[Pid, Hashable]]] = {}
        queued: dict[Service, set[tuple[Pid, Hashable]]] = {}

        def proof(wait: Wait) -> Proof:
            service = self._service(wait.target)
            match wait.call:
                case _ if service is None:
                    return Proof.UNPROVED
                case ("start", *_):
                    return Proof.UNPROVED if service.ready else Proof.PROVED
                case ("ambiguous", *_):
                    return Proof.AMBIGUOUS
                case (Atom(), *_):  # The caller's node has the evidence. Here it is enough that the service lives.
                    return Proof.PROVED
            if service not in unanswered:
                unanswered[service] = [(pid, call_id(ref)) for pid, ref in service.unanswered_calls() if ref]
                queued[service] = set(unanswered[service])
            if service.current and not service.current._answered and unanswered[service][:1] == [wait[:2]]:
                return Proof.HANDLING
            return Proof.PROVED if wait[:2] in queued[service] else Proof.UNPROVED

        return [Atom(proof(wait)) for wait in waits]

    def describe(self, target: Target) -> Term:
        service = self._service(target)
        return service and member_term(_member(service, next(iter(blocking(service).values()), None)))

    def _service(self, target: Target) -> Service | None:
        process = self._router.find(target if isinstance(target, Pid) else target[0])
        return process if isinstance(process, Service) else None


def _member(service: Service, pending: Pending | None) -> Member:
    waiting = tasks.tasks_between(service.task, pending.future) if pending else [service.task]
    frames = [frame for task in waiting for frame in tasks.frames(task) if not tasks.is_plumbing(frame)]
    package = type(service.server).__module__.partition(".")[0]
    own_frame = next((frame for frame in frames if not tasks.is_library(frame, package)), None)
    timeout = _timeout(pending, waiting) if pending else None
    return Member(
        node=str(service.router.name),
        pid=f"<0.{service.pid.id}.{service.pid.serial}>",
        name=service.label,
        runtime="python",
        language="python",
        module=class_name(service.server),
        waits=pending.kind if pending else None,
        timeout_ms=None if timeout is None else round(timeout * 1000),
        waited_ms=round((time.monotonic() - pending.began) * 1000) if pending else None,
        stack=tuple(map(tasks.frame_text, frames)),
        known_as=_other_names(service),
        request=pending.request if pending else None,
        own_frame=tasks.frame_text(own_frame) if own_frame else None,
    )


def _timeout(pending: Pending, waiting: list[asyncio.Task[Term]]) -> float | None:
    """The seconds from the start of a wait until its own timeout, or one of asyncio's around it, will end it."""
    began = asyncio.get_running_loop().time() - (time.monotonic() - pending.began)  # This is on the loop's clock.
    around = [max(0.0, deadline - began) for task in waiting for deadline in tasks.deadlines(task)]
    own = [] if pending.timeout is None else [pending.timeout]
    return min(filter(math.isfinite, own + around), default=None)


def _other_names(service: Service) -> tuple[str, ...]:
    if name := service.requester.names.name_of(service):
        return (format_term(name.term, _MAX_NAME),)
    if service.name is None and service.started_by:
        return (f"started by {service.started_by}",)
    return ()
