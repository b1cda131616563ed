"""One look at a live cluster, for the deadlocks and long waits that stand now."""

from __future__ import annotations

import asyncio
import contextlib
from collections.abc import Callable, Sequence

from bridge.beam.channel import Channel
from bridge.beam.cluster import Cluster
from bridge.detect.detector import Detector
from bridge.detect.observer import REPEAT_SECONDS
from bridge.model.errors import BridgeError, Exit
from bridge.model.events import Caution, Cycle, Deadlock, Event, Suspected
from bridge.model.facts import Effort
from bridge.model.waits import node_of
from bridge.rules.spelling import pid_text
from bridge.survey.long_waits import Chains, LongWaits
from bridge.survey.verdict import CheckResult, conclude, unread_cycles
from bridge.term import Atom, format_term

_LONG_SECONDS = 1.0  # A wait that is seen twice, this far apart, is a long one.
_HEARING_SECONDS = 2.2 * REPEAT_SECONDS  # Other ddbridges announce what they know within two repeats.


async def check_nodes(
    named: Sequence[Atom],
    new_channel: Callable[[Atom], Channel],
    *,
    follow: bool,
    thorough: bool,
    on_proved: Callable[[Cycle], None] | None = None,
) -> CheckResult:
    """Raises `BridgeError` if no node can be inspected. `on_proved` hears of each deadlock at once, without its crowd."""
    detector = Detector(Effort.THOROUGH if thorough else Effort.NORMAL)
    detector.on_proved += filter(None, [on_proved])
    cluster = Cluster(named, detector, new_channel, follow=follow)
    try:
        return await _Check(cluster, detector).run()
    finally:
        await cluster.stop()
        await detector.close()
        await cluster.close()


class _Check:
    def __init__(self, cluster: Cluster, detector: Detector) -> None:
        self._cluster, self._survey, self._detector = cluster, cluster.survey, detector
        self._long_waits = LongWaits(cluster.survey, _LONG_SECONDS)
        self._deadlocks: dict[str, Deadlock] = {}  # One that a timeout ends during the check is still reported.
        self._found = asyncio.Event()
        detector.subscribe(self._note)

    async def run(self) -> CheckResult:
        cluster = self._cluster
        self._detector.start()
        cluster.start()
        await cluster.join(cluster.named)
        await self._settle()
        if not cluster.attached:
            raise cluster.watches[cluster.named[0]].error or BridgeError("no node could be inspected")
        if groups := await self._long_waits.unreported(lasting=False):
            targets = (target for group in groups for target in group.leads.targets)
            await self._let_time_pass(any(node_of(target) not in self._detector.sites for target in targets))
            await asyncio.gather(*(watch.look_again() for watch in cluster.watches.values()))
            await self._settle()
        try:
            return await self._result(await self._long_waits.chains())
        except Exit as error:
            if self._deadlocks:
                return conclude(cluster.attached, list(self._deadlocks.values()), False, ())
            raise BridgeError(f"a node stopped answering during the check: {format_term(error.reason, 200)}") from None

    async def _settle(self) -> None:
        """Follows the cluster as far as it goes, and waits until every candidate has its verdict."""
        known = None
        while known != self._cluster.watches.keys():
            await self._cluster.join_the_rest()
            known = set(self._cluster.watches)
            await self._survey.update(afresh=True)
            await self._cluster.join_the_rest()
        await self._detector.settle()

    async def _let_time_pass(self, others_may_know: bool) -> None:
        self._found.clear()
        await asyncio.sleep(_LONG_SECONDS)
        if others_may_know:
            with contextlib.suppress(TimeoutError):
                await asyncio.wait_for(self._found.wait(), _HEARING_SECONDS - _LONG_SECONDS)

    async def _result(self, chains: Chains) -> CheckResult:
        cluster = self._cluster
        gaps = await cluster.gaps(chains.out_of_sight)
        cautions = [Caution(node=str(n), reason=w.blind_spot) for n, w in cluster.watches.items() if w.blind_spot]
        others: list[Event] = [await cluster.report_gap(node, gap) for node, gap in gaps.items()]
        others += cautions
        others += [stall for _, stall in await self._long_waits.stalls(chains.ends)]
        others += [note for note in cluster.notes() if note.node not in gaps]
        await self._detector.settle()
        suspicions = [report for report in self._detector.standing if isinstance(report, Suspected)]

        failures = [gap.reason for gap in gaps.values() if gap.failed]
        blind_spots = [
            *failures,
            *(f"on {each.node}, {each.reason}" for each in cautions),
            *unread_cycles(self._detector),
        ]
        if trouble := self._survey.trouble:
            blind_spots.append(f"a node did not give the facts of its waiting processes: {trouble}")
        if chains.unexplained and not suspicions:
            some = ", ".join(f"{pid_text(pid)} on {pid.node}" for pid in chains.unexplained[:3])
            blind_spots.append(f"{some} seem to wait in a cycle, which could not be confirmed; check again")
        events = [*self._deadlocks.values(), *suspicions, *others]
        return conclude(cluster.attached, events, not failures, blind_spots, waits_elsewhere=bool(chains.out_of_sight))

    def _note(self, event: Event) -> None:
        if isinstance(event, Deadlock):
            self._deadlocks[event.id] = event
            self._found.set()
