"""Runs one ddbridge's monitors: carries their messages, has alarms confirmed, and publishes events."""

from __future__ import annotations

import asyncio
import logging
from collections.abc import Callable, Sequence

from bridge.detect import graph
from bridge.detect.algorithm import Alarm, Called, Target, Wait
from bridge.detect.cases import Case, Cases
from bridge.detect.confirm import Verdict, confirm, routes, unknown_member
from bridge.detect.events import Cycle, Deadlock, Event, Member, Resolved, Suspected
from bridge.detect.monitors import Monitors
from bridge.detect.protocol import Site, probe_term, read_member, read_probe, read_wait
from bridge.dist.errors import CallError, ProtocolError
from bridge.term import Atom, Pid, Term

log = logging.getLogger("bridge.detect")

REPEAT_SECONDS = 1.0
"""How often waits and deadlocks that cross to another ddbridge are announced again, for late starters."""
_NOTICE_SECONDS = 5 * REPEAT_SECONDS
_DOUBT_SECONDS = 1.0  # A deferred reply that comes sooner is not worth a report.
_MAX_DOUBT_SECONDS = 300.0
_DESCRIBE_AT_ONCE = 2000  # Bounds the memory that one answer takes on a node.


class Detector:
    """`sites` are the nodes whose waits it is told of, through `set_waits`."""

    def __init__(self) -> None:
        self.sites: dict[str, Site] = {}
        self.monitors = Monitors(self.sites.__contains__)
        self.on_refuted: list[Callable[[Wait], None]] = []
        self._cases = Cases()
        self._examiners: dict[Case, asyncio.Task[None]] = {}
        self._subscribers: list[Callable[[Event], None]] = []
        self._changed = asyncio.Event()
        self._pump: asyncio.Handle | None = None
        self._repeater: asyncio.Task[None] | None = None

    def start(self) -> None:
        self._repeater = asyncio.create_task(self._repeat())

    async def close(self) -> None:
        self._subscribers.clear()
        self.sites.clear()
        tasks = [*self._examiners.values(), *filter(None, [self._repeater])]
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)

    # Events

    def subscribe(self, callback: Callable[[Event], None]) -> Callable[[], None]:
        """Has `callback` called with each event, until the returned function is called."""
        self._subscribers.append(callback)

        def unsubscribe() -> None:
            if callback in self._subscribers:
                self._subscribers.remove(callback)

        return unsubscribe

    def publish(self, event: Event) -> None:
        for callback in list(self._subscribers):
            try:
                callback(event)
            except Exception:
                log.exception("a subscriber failed on a %s event", event.event)

    @property
    def standing(self) -> list[Cycle]:
        return [case.report for case in self._cases.by_id.values() if case.report]

    async def settle(self) -> None:
        """Waits until every probe here is delivered and every alarm has its verdict."""
        while self._pump or not all(case.settled for case in self._cases.by_id.values()):
            self._changed.clear()
            await self._changed.wait()

    # Inputs

    def set_waits(
        self, pid: Pid, waits: frozenset[Wait], known_as: tuple[Target, ...] = (), why: str | None = None
    ) -> None:
        """`pid` now waits for `waits`. `why` says what ended its earlier ones, if that is known."""
        over = self.monitors.waits_of(pid) - waits
        self.monitors.set_waits(pid, waits, known_as)
        for wait in over:
            self._end(wait, why, tell=True)
        if waits:
            self._run_soon()

    def receive(self, message: Term) -> None:
        """Takes a cast that another ddbridge sent to the host of one of our sites."""
        try:
            match message:
                case ("probe", rank, hops):
                    self.monitors.probe(read_probe(rank, hops))
                case ("called", waits):
                    until = asyncio.get_running_loop().time() + _NOTICE_SECONDS
                    for wait in map(read_wait, waits):
                        if wait.target_node in self.sites:
                            self.monitors.notice(wait, until)
                case ("alarm", [_, *_] as waits):
                    self._claim(tuple(map(read_wait, waits)))
                case ("ended", wait, bytes() | None as why):
                    self._refuted(read_wait(wait), why.decode(errors="replace") if why else None, tell=False)
        except (ProtocolError, TypeError, ValueError, IndexError) as error:
            log.warning("ignored a malformed message from another monitor: %s", error)
        self._run_soon()

    async def describe(self, targets: Sequence[Target]) -> list[Member | None]:
        """What their hosts say of these processes: None for one that has gone."""
        by_node: dict[Atom, list[Target]] = {}
        for target in targets:
            by_node.setdefault(target.node if isinstance(target, Pid) else target[1], []).append(target)
        found: dict[Target, Member | None] = {}
        for node, theirs in by_node.items():
            for start in range(0, len(theirs), _DESCRIBE_AT_ONCE):
                some = theirs[start : start + _DESCRIBE_AT_ONCE]
                try:
                    _, rows = await self.sites[node].ask((), (Atom("describe"), some))
                    found.update(zip(some, [row and read_member(row) for row in rows], strict=True))
                except (KeyError, CallError, TypeError, ValueError):
                    found.update((target, unknown_member(target)) for target in some)
        return [found[target] for target in targets]

    # Probes

    def _run_soon(self) -> None:
        self._pump = self._pump or asyncio.get_running_loop().call_soon(self._run)

    def _run(self) -> None:
        notices: dict[tuple[Atom, Atom], list[Wait]] = {}
        for sender, effect in self.monitors.run():
            if isinstance(effect, Alarm):
                self._alarm(sender, effect.cycle)
            elif isinstance(effect, Called):
                notices.setdefault((sender.node, effect.wait.target_node), []).append(effect.wait)
            elif effect.path:
                self._tell(sender.node, effect.path.wait.caller.node, probe_term(effect))
        for (here, there), waits in notices.items():
            self._tell(here, there, (Atom("called"), waits))
        self._pump = None
        self._changed.set()

    def _tell(self, here: Atom, there: Atom, message: Term) -> None:
        if site := self.sites.get(here):
            site.tell((there,), message)

    def _tell_members(self, case: Case, message: Term) -> None:
        for site, route in routes(case.cycle, self.sites).values():
            site.tell(route, message)

    async def _repeat(self) -> None:
        while True:
            await asyncio.sleep(REPEAT_SECONDS)
            self.monitors.expire(asyncio.get_running_loop().time())
            self.monitors.repeat_notices()
            self._run_soon()
            for case in self._cases.by_id.values():
                if case.report:
                    self._share(case)

    def _share(self, case: Case) -> None:
        if any(wait.caller.node != wait.target_node for wait in case.cycle):
            self._tell_members(case, (Atom("alarm"), list(case.cycle)))

    # Cases

    def _alarm(self, raiser: Pid, cycle: tuple[Wait, ...]) -> None:
        if not self._holds(cycle):
            self.monitors.renew(raiser)
            return
        if not self._cases.sharing(cycle):
            self._claim(graph.representative(self.monitors, cycle))
        self._claim(cycle)

    def _holds(self, cycle: tuple[Wait, ...]) -> bool:
        ours = [wait for wait in cycle if wait.caller.node in self.sites]
        distinct = len({wait.caller for wait in cycle}) == len(cycle)
        return distinct and bool(ours) and all(wait in self.monitors.waits_of(wait.caller) for wait in ours)

    def _claim(self, cycle: tuple[Wait, ...]) -> None:
        if self._holds(cycle) and (case := self._cases.open(cycle)):
            self._examiners[case] = asyncio.create_task(self._examine(case))

    async def _examine(self, case: Case) -> None:
        pause = _DOUBT_SECONDS
        while True:
            verdict = await confirm(case.cycle, self.sites)
            if verdict.ended:
                self._refuted(verdict.ended if verdict.ended in case.cycle else case.cycle[0], None, tell=True)
                return
            if not verdict.doubt or case.doubtful:
                await self._report(case, verdict)
            case.doubtful = bool(verdict.doubt)
            if not verdict.doubt:
                return
            self._unshelve(case)
            await asyncio.sleep(pause)
            pause = min(4 * pause, _MAX_DOUBT_SECONDS)

    async def _report(self, case: Case, verdict: Verdict) -> None:
        proved = not verdict.doubt
        if self._cases.is_news(case, proved=proved):
            behind = graph.stuck_behind(self.monitors, [wait.caller for wait in case.cycle])
            blocked = tuple(filter(None, await self.describe(behind)))
            if self._cases.is_news(case, proved=proved):
                if verdict.doubt:
                    case.report = Suspected(id=case.id, cycle=verdict.members, blocked=blocked, reason=verdict.doubt)
                else:
                    case.report = Deadlock(id=case.id, cycle=verdict.members, blocked=blocked)
                self.publish(case.report)
                self._share(case)
        case.settled = True
        self._changed.set()

    def _refuted(self, wait: Wait, why: str | None, *, tell: bool) -> None:
        self._end(wait, why, tell=tell)
        for listener in self.on_refuted:
            listener(wait)

    def _end(self, wait: Wait, why: str | None, *, tell: bool) -> None:
        for case in self._cases.resting_on(wait):
            self._cases.close(case)
            self._examiners.pop(case).cancel()
            if tell and (case.report or wait.caller.node not in self.sites):
                self._tell_members(case, (Atom("ended"), wait, why))
            if case.report:
                member = case.report.cycle[case.cycle.index(wait)]
                timed = "" if member.timeout_ms is None else f"; its timeout was {member.timeout_ms} ms"
                self.publish(Resolved(id=case.id, reason=why or f"{member.label} no longer waits{timed}"))
            self._unshelve(case)
            for each in case.cycle:
                self.monitors.renew(each.caller)
            self._run_soon()

    def _unshelve(self, case: Case) -> None:
        shelved, case.shelved = case.shelved, {}
        for cycle in shelved.values():
            self._claim(cycle)
