"""Tells the detector what each hosted service waits for, once a wait has outlasted the probe delay."""

from __future__ import annotations

import asyncio
import time
from collections.abc import Hashable

from bridge.detect.delay import Delay
from bridge.detect.detector import Detector
from bridge.dist.calls import Pending
from bridge.hosting import tasks
from bridge.hosting.waiter import Waiter
from bridge.model.waits import Target, Wait
from bridge.term import Atom, Pid, Reference, Term

_REVIEW_SECONDS = 0.25  # The waits of background tasks and of wide fan-outs are read again this often.
_FEW_WAITS = 16  # Up to this many waits of one service, each change is reported at once.
_WITHOUT_REQUEST = {"start": (Atom("start"),), "stop": (Atom("exit"),)}


def call_id(ref: Reference) -> Hashable:
    """The three words of a reference that a BEAM backtrace shows, which is how the agent names a call."""
    return ref.words[:3]


def blocking(service: Waiter) -> dict[Wait, Pending]:
    """The waits that hold `service` up. A call from a background task does not, unless the callback awaits it."""
    indirect = any(task is not service.task for task in service.pending.values())
    needed = tasks.needs(service.task) if indirect else {}
    return {
        Wait(
            service.pid,
            _WITHOUT_REQUEST.get(pending.kind) or call_id(pending.key),
            target if isinstance(target, Pid) else (target, pending.node),
        ): pending
        for pending, task in service.pending.items()
        if (target := pending.target) is not None and (task is service.task or pending.future in needed)
    }


def known_as(service: Waiter) -> tuple[Target, ...]:
    """The targets besides its pid by which a wait can name `service`."""
    return () if service.name is None else ((service.name, service.router.name),)


class WaitReporter:
    """Every wait of a service goes through `wait`. Until it has outlasted the probe delay, it costs one table entry.

    `lasting` holds the waits that have outlasted the delay.
    """

    def __init__(self, detector: Detector, probe_delay: float) -> None:
        self.lasting: dict[Waiter, set[Pending]] = {}
        self._detector = detector
        self._delay: Delay[Pending] = Delay(probe_delay)
        self._timer: asyncio.TimerHandle | None = None
        self._reviewer: asyncio.TimerHandle | None = None
        self._unsure: set[Waiter] = set()

    async def wait(self, service: Waiter, pending: Pending) -> Term:
        service.pending[pending] = asyncio.current_task()
        self._delay.hold(pending, pending.began)
        if not self._delay.seconds:
            self._report_due()
        elif not self._timer:
            self._timer = asyncio.get_running_loop().call_later(self._delay.seconds, self._report_due)
        try:
            return await pending.outcome()
        finally:
            del service.pending[pending]
            if not self._delay.drop(pending):
                self.lasting[service].remove(pending)
                self._changed(service)

    def close(self) -> None:
        for timer in filter(None, (self._timer, self._reviewer)):
            timer.cancel()

    def _report_due(self) -> None:
        now = time.monotonic()
        changed: dict[Waiter, None] = {}
        for pending in self._delay.take_due(now):
            if isinstance(service := pending.owner, Waiter):
                self.lasting.setdefault(service, set()).add(pending)
                changed[service] = None
        for service in changed:
            self._changed(service)
        due = self._delay.next_due()
        self._timer = None if due is None else asyncio.get_running_loop().call_later(due - now, self._report_due)

    def _changed(self, service: Waiter) -> None:
        """Reports a change of waits. Each report reads all of them, so a wide fan-out gets one for many changes."""
        if self.lasting[service] and len(service.pending) > _FEW_WAITS:
            self._review_later(service)
        else:
            self._update(service)

    def _update(self, service: Waiter) -> None:
        lasting = self.lasting[service]
        waits = frozenset(wait for wait, pending in blocking(service).items() if pending in lasting)
        self._detector.set_waits(service.pid, waits, known_as(service))
        if not lasting:
            del self.lasting[service]
        elif len(waits) < len(lasting) or any(service.pending[each] is not service.task for each in lasting):
            # Nothing tells us when a callback starts or stops awaiting a background task.
            self._review_later(service)

    def _review_later(self, service: Waiter) -> None:
        self._unsure.add(service)
        self._reviewer = self._reviewer or asyncio.get_running_loop().call_later(_REVIEW_SECONDS, self._review)

    def _review(self) -> None:
        unsure, self._unsure, self._reviewer = self._unsure, set(), None
        for service in unsure & self.lasting.keys():
            self._update(service)
