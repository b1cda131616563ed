"""Says what hosted services wait for, what they owe, and where they are."""

from __future__ import annotations

import asyncio
import math
import time
from collections.abc import Hashable

from bridge.detect.algorithm import Target, Wait
from bridge.detect.protocol import member_term
from bridge.dist.calls import Pending
from bridge.dist.router import Router
from bridge.hosting import tasks
from bridge.hosting.monitor import blocking, call_id
from bridge.hosting.service import Service
from bridge.hosting.system import class_name
from bridge.model.events import Member
from bridge.term import Atom, Pid, Term, format_term

PROVED, UNPROVED = Atom("proved"), Atom("unproved")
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
            rows.append((PROVED, member_term(_member(pending.owner, pending))))
        return (Atom("ok"), rows)

    def owes(self, waits: list[Wait]) -> list[Atom]:
        """For each wait, whether its target has yet to give the answer and no one else can."""
        unanswered: dict[Service, set[tuple[Pid, Hashable]]] = {}

        def owed(wait: Wait) -> bool:
            service = self._service(wait.target)
            match wait.call:
                case _ if service is None:
                    return False
                case ("start", *_):
                    return not service.ready
                case ("exit", *_):
                    return True
            if service not in unanswered:
                unanswered[service] = {(pid, call_id(ref)) for pid, ref in service.unanswered_calls() if ref}
            return (wait.caller, wait.call) in unanswered[service]

        return [PROVED if owed(wait) else UNPROVED for wait in waits]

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
    if name := service.client.names.name_of(service):
        return (format_term(name.term, _MAX_NAME),)
    if service.name is None and service.started_by:
        return (f"started by {service.started_by}",)
    return ()
