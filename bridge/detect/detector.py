"""Runs one ddbridge's `Observer` on asyncio: carries its messages, asks its questions, and publishes its events."""

from __future__ import annotations

import asyncio
import contextlib
import itertools
import logging
from collections.abc import Awaitable, Callable, Iterator, Sequence

from bridge.detect import protocol
from bridge.detect.cases import Case
from bridge.detect.confirm import Verdict, confirm, unanswered, unknown_member
from bridge.detect.observer import REPEAT_SECONDS, Closed, Describe, Examine, Observer, Refuted, Tell, report_of
from bridge.detect.protocol import Site, read_member
from bridge.model.errors import Exit, ProtocolError
from bridge.model.events import Cycle, Event, Member
from bridge.model.facts import Effort
from bridge.model.waits import Target, Wait, node_of
from bridge.term import Atom, Pid, Term

log = logging.getLogger("bridge.detect")

# Only one round of repeats in this many announces every wait, since thousands may be behind one remote server.
_EVERYTHING_EACH = 5
# Examining a case costs its nodes backtraces, so the pause between two examinations grows from one to the other.
_FIRST_PAUSE_SECONDS, _MAX_PAUSE_SECONDS = 1.0, 300.0
_DESCRIBE_AT_ONCE = 2000  # This bounds the memory that one answer takes on a node.


class Detector:
    """`sites` are the nodes whose waits it is told of, through `set_waits`.

    With `is_still`, their facts never change, as those of crash dumps, so no case gains from a pause.
    """

    def __init__(self, effort: Effort = Effort.NORMAL, *, is_still: bool = False) -> None:
        self._is_still = is_still
        self.effort = effort  # This is the most that confirming a cycle may cost its nodes.
        self.sites: dict[str, Site] = {}
        self._observer = Observer(self.sites)
        self.monitors = self._observer.monitors
        self.on_refuted: list[Callable[[Wait], None]] = []
        self.on_input: list[Callable[[], None]] = []
        self.on_proved: list[Callable[[Cycle], None]] = []  # These hear of a deadlock before its crowd is described.
        self._find_crowd: Callable[[list[Pid]], Awaitable[tuple[Member, ...]]] | None = None
        self._jobs: dict[Case, asyncio.Task[None]] = {}
        self._pauses: dict[Case, float] = {}
        self._closed = False
        self._held: list[Event] | None = None
        self._subscribers: list[Callable[[Event], None]] = []
        self._changed = asyncio.Event()
        self._pump: asyncio.Handle | None = None
        self._repeater: asyncio.Task[None] | None = None

    def start(self) -> None:
        self._repeater = asyncio.create_task(self._repeat())

    async def close(self) -> None:
        self._closed = True
        self._changed.set()
        self._subscribers.clear()
        self.sites.clear()
        tasks = [*self._jobs.values(), *filter(None, [self._repeater])]
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)

    def find_crowds_with(self, find: Callable[[list[Pid]], Awaitable[tuple[Member, ...]]] | None) -> None:
        """Has `find` say who is stuck behind a deadlock's members. A survey tells the monitors only of candidates."""
        self._find_crowd, self._observer.knows_every_waiter = find, find is None

    # Events

    def subscribe(self, callback: Callable[[Event], None]) -> Callable[[], None]:
        """Has `callback` called with each event, until the returned function is called."""
        self._subscribers.append(callback)

        def unsubscribe() -> None:
            if callback in self._subscribers:
                self._subscribers.remove(callback)

        return unsubscribe

    @contextlib.contextmanager
    def holding_events(self) -> Iterator[None]:
        """Within the block, events are kept back, so that `publish_first` can put one ahead of them."""
        held = self._held = []
        try:
            yield
        finally:
            self._held = None
            for event in held:
                self.publish(event)

    def publish_first(self, event: Event) -> None:
        assert self._held is not None
        self._held.insert(0, event)

    def publish(self, event: Event) -> None:
        if self._held is not None:
            self._held.append(event)
            return
        for callback in list(self._subscribers):
            try:
                callback(event)
            except Exception:
                log.exception("a subscriber failed on a %s event", event.event)

    @property
    def cases(self) -> list[Case]:
        return list(self._observer.cases.by_id.values())

    @property
    def standing(self) -> list[Cycle]:
        return [case.report for case in self.cases if case.report]

    async def settle(self) -> None:
        """Waits until every probe here is delivered and every alarm has its verdict."""
        self._perform()
        cases = self._observer.cases.by_id.values()
        while not self._closed and (self._pump or not all(case.settled for case in cases)):
            self._changed.clear()
            await self._changed.wait()

    # Inputs

    def set_waits(
        self,
        pid: Pid,
        waits: frozenset[Wait],
        known_as: tuple[Target, ...] = (),
        why: str | None = None,
        *,
        any_one: bool = False,
    ) -> None:
        """`pid` now waits for `waits`. `why` says what ended its earlier ones, if that is known."""
        self._observer.set_waits(pid, waits, known_as, why, any_one=any_one)
        self._took_input()

    def receive(self, message: Term) -> None:
        """Takes a cast that another ddbridge sent to the agent of one of our sites."""
        try:
            self._observer.receive(message, asyncio.get_running_loop().time())
        except (ProtocolError, TypeError, ValueError, IndexError) as error:
            log.warning("ignored a malformed message from another monitor: %s", error)
        self._took_input()

    def _took_input(self) -> None:
        for listener in self.on_input:
            listener()
        self._perform()

    async def describe(self, targets: Sequence[Target]) -> list[Member | None]:
        """Returns what their agents say of these processes, and None for one that has gone."""
        by_node: dict[Atom, list[Target]] = {}
        for target in targets:
            by_node.setdefault(node_of(target), []).append(target)
        found: dict[Target, Member | None] = {}
        for node, theirs in by_node.items():
            for start in range(0, len(theirs), _DESCRIBE_AT_ONCE):
                some = theirs[start : start + _DESCRIBE_AT_ONCE]
                try:
                    _, rows = await protocol.ask(self.sites[node], (), (Atom("describe"), some), {})
                    found.update(zip(some, [row and read_member(row) for row in rows], strict=True))
                except (KeyError, Exit, TypeError, ValueError, AttributeError):
                    found.update((target, unknown_member(target)) for target in some)
        return [found[target] for target in targets]

    # Actions

    def _perform(self) -> None:
        if self._closed:
            self._observer.actions.clear()
            return
        # Actions are taken one at a time, because a subscriber may call back in here.
        while self._observer.actions:
            match action := self._observer.actions.popleft():
                case Tell(node, route, message):
                    if site := self.sites.get(node):
                        site.tell(route, message)
                case Examine(case) | Describe(case):
                    self._cancel(case)
                    self._jobs[case] = asyncio.create_task(self._work(action))
                case Closed(case):
                    self._cancel(case)
                    self._pauses.pop(case, None)
                case Refuted(wait):
                    for listener in list(self.on_refuted):
                        listener(wait)
                case Event():
                    self.publish(action)
        if self._observer.busy and not self._pump:
            self._pump = asyncio.get_running_loop().call_soon(self._run)
        self._changed.set()

    def _run(self) -> None:
        self._pump = None
        try:
            self._observer.run()
        finally:
            self._perform()

    def _cancel(self, case: Case) -> None:
        if job := self._jobs.pop(case, None):
            job.cancel()

    async def _work(self, job: Examine | Describe) -> None:
        if isinstance(job, Describe):
            for listener in self.on_proved if not job.verdict.doubt else ():
                listener(report_of(job.case, job.verdict, ()))
            self._observer.described(job.case, job.verdict, await self._blocked(job.case, job.behind))
        elif not (job.later and self._is_still and job.case.settled):
            if job.later and not self._is_still:
                pause = self._pauses.get(job.case, _FIRST_PAUSE_SECONDS)
                self._pauses[job.case] = min(4 * pause, _MAX_PAUSE_SECONDS)
                await asyncio.sleep(pause)
            self._observer.judged(job.case, await self._verdict(job.case))
        self._jobs.pop(job.case, None)
        self._perform()

    # A job that died would leave its deadlock unreported and `settle` waiting, so these two never raise.

    async def _verdict(self, case: Case) -> Verdict:
        try:
            return await confirm(case.cycle, self.sites, case.knot, self.effort)
        except Exception as error:
            log.exception("could not have a cycle confirmed")
            return unanswered(case.waits, f"its nodes could not be asked: {error!r}")

    async def _blocked(self, case: Case, pids: list[Pid]) -> tuple[Member, ...]:
        try:
            if self._find_crowd:
                return await self._find_crowd(case.members)
            return tuple(filter(None, await self.describe(pids)))
        except Exception:
            log.exception("could not have the processes behind a cycle described")
            return tuple(map(unknown_member, pids))

    async def _repeat(self) -> None:
        for round_ in itertools.count(1):
            await asyncio.sleep(REPEAT_SECONDS)
            self._observer.repeat(asyncio.get_running_loop().time(), everything=round_ % _EVERYTHING_EACH == 0)
            self._perform()
