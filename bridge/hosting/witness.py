"""Says what hosted services wait for, what they owe, and where they are."""

from __future__ import annotations

import time
from collections.abc import Hashable

from bridge.detect.algorithm import Target, Wait
from bridge.detect.protocol import member_term
from bridge.dist.calls import Pending
from bridge.dist.router import Router
from bridge.hosting import tasks
from bridge.hosting.monitor import blocking, call_id
from bridge.hosting.service import Service
from bridge.model.events import Member
from bridge.term import Atom, Pid, Term

PROVED, UNPROVED = Atom("proved"), Atom("unproved")


class Witness:
    def __init__(self, router: Router) -> None:
        self._router = router

    def pending(self, wait: Wait) -> Pending | None:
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
        debts: dict[Service, set[tuple[Pid, Hashable]]] = {}

        def owed(wait: Wait) -> bool:
            service = self._service(wait.target)
            match wait.call:
                case _ if service is None:
                    return False
                case ("start", *_):
                    return not service.ready
                case ("exit", *_):
                    return True
            if service not in debts:
                debts[service] = {(pid, call_id(ref)) for pid, ref in service.debts() if ref}
            return (wait.caller, wait.call) in debts[service]

        return [PROVED if owed(wait) else UNPROVED for wait in waits]

    def describe(self, target: Target) -> Term:
        service = self._service(target)
        return service and member_term(_member(service, next(iter(blocking(service).values()), None)))

    def _service(self, target: Target) -> Service | None:
        process = self._router.find(target if isinstance(target, Pid) else target[0])
        return process if isinstance(process, Service) else None


def _member(service: Service, pending: Pending | None) -> Member:
    task = service.pending[pending] if pending else None
    inner = tasks.stack(task) if task and task is not service.task else []
    kind = type(service.server)
    return Member(
        node=str(service.router.name),
        pid=f"<0.{service.pid.id}.{service.pid.serial}>",
        name=service.client.names.label(service) if service.name is None else str(service.name),
        runtime="python",
        language="python",
        module=f"{kind.__module__}.{kind.__qualname__}",
        waits=pending.kind if pending else None,
        timeout_ms=round(pending.timeout * 1000) if pending and pending.timeout is not None else None,
        waited_ms=round((time.monotonic() - pending.began) * 1000) if pending else None,
        stack=(*inner, *tasks.stack(service.task)),
    )
