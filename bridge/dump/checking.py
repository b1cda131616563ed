"""Checks crash dumps with the survey, the rules and the detector that check a live cluster."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterable, Iterator, Sequence

from bridge.detect.detector import Detector
from bridge.dump import gaps
from bridge.dump.context import Context
from bridge.dump.crossing import DumpSite, is_answered
from bridge.dump.files import Progress, open_text
from bridge.dump.nodes import Nodes
from bridge.dump.one_sided import half_cycles
from bridge.dump.processes import Dump, read_dump
from bridge.dump.queues import largest_queues
from bridge.dump.source import DumpSource
from bridge.dump.sweep import Sweep
from bridge.model.events import Caution, Cycle, DumpRead, Event, Member, Note, Suspected, Uninspected
from bridge.model.facts import Effort, Glance
from bridge.model.waits import Target
from bridge.rules.spelling import pid_text
from bridge.survey import crowds
from bridge.survey.long_waits import Chains, LongWaits
from bridge.survey.survey import Survey
from bridge.survey.verdict import CheckResult, conclude, unread_cycles
from bridge.term import Atom, Pid

_MAX_CAUTIONS = 10  # Waits that cannot be followed are named for this many different reasons.


async def check_dumps(paths: Sequence[str], progress: Progress | None = None) -> CheckResult:
    """Raises `ConfigError` if one of the files cannot be read, or is no crash dump."""
    progress = progress or (lambda *_: None)
    with contextlib.ExitStack() as opened:
        texts = [opened.enter_context(contextlib.closing(await open_text(p, progress))) for p in dict.fromkeys(paths)]
        dumps = [await read_dump(text, progress) for text in texts]
        events: list[Event] = [_introduction(dump) for dump in dumps]
        blind_spots: list[str] = []
        for dump in dumps:
            theirs = list(gaps.blind_spots(dump))
            blind_spots += theirs
            events += [Caution(node=str(dump.node), reason=reason) for reason in theirs]
            if text := gaps.harmless_cut(dump):
                events.append(Note(node=str(dump.node), text=text))
        apart = _clusters(dumps, Nodes.fits_with)
        checks = [_Check(cluster, [dump for dump in dumps if dump not in cluster], progress) for cluster in apart]
        for check in checks:
            await check.run()
            blind_spots += check.blind_spots
        found = [event for check in checks for event in check.events]
        if any(check.leads_elsewhere for check in checks):
            found = [*await _across_lost_connections(dumps, apart, progress), *found]
        events += _each_cycle_once(found)
    is_complete = not any(isinstance(event, Caution | Uninspected) for event in events)
    return conclude(list(dict.fromkeys(dump.node for dump in dumps)), events, is_complete, blind_spots)


def _introduction(dump: Dump) -> DumpRead:
    _, written, slogan, release = dump.heading
    return DumpRead(node=str(dump.node), file=dump.text.name, otp_release=release, written=written, slogan=slogan)


async def _across_lost_connections(dumps: Sequence[Dump], apart: list[list[Dump]], progress: Progress) -> list[Event]:
    """Finds the cycles that are still whole in dumps which were written just after their nodes lost each other.

    Such dumps cannot show that there was no cycle, but a process that had yet to hear of the loss is still in its wait.
    """
    reports: list[Event] = []
    for cluster in _clusters(dumps, Nodes.is_peer_of):
        if cluster not in apart:
            check = _Check(cluster, [], progress)
            await check.run()
            reports += [event for event in check.events if isinstance(event, Cycle) and _is_across_nodes(event)]
    return reports


def _is_across_nodes(report: Cycle) -> bool:
    return len({member.node for member in report.cycle}) > 1


def _each_cycle_once(events: Iterable[Event]) -> Iterator[Event]:
    """A cycle between nodes may be found whole, and by its half in each dump. The first report of it is the best."""
    seen: set[tuple[str, str]] = set()
    for event in events:
        if isinstance(event, Cycle) and _is_across_nodes(event):
            members = {(member.node, member.pid) for member in event.cycle}
            if members <= seen:
                continue
            seen |= members
        yield event


def _clusters(dumps: Sequence[Dump], fit: Callable[[Nodes, Nodes], bool]) -> list[list[Dump]]:
    """Dumps that do not fit together, such as two of one node, are checked apart."""
    clusters: list[list[Dump]] = []
    for dump in dumps:
        fitting = (each for each in clusters if all(fit(dump.nodes, other.nodes) for other in each))
        if cluster := next(fitting, None):
            cluster.append(dump)
        else:
            clusters.append([dump])
    return clusters


class _Check:
    """The check of dumps that belong together. Reading harms no node, so it goes as far as a verdict needs."""

    def __init__(self, dumps: Sequence[Dump], others: Sequence[Dump], progress: Progress) -> None:
        self.events: list[Event] = []
        self.blind_spots: list[str] = []
        self.leads_elsewhere = False  # A possible cycle leads through a node whose dump is not among `dumps`.
        self._dumps = {str(dump.node): dump for dump in dumps}
        self._others = others
        self._progress = progress
        contexts = [(dump, Context(dump)) for dump in dumps]
        self._sweeps = [Sweep(*each, progress) for each in contexts]
        self._sources = [DumpSource(*each) for each in contexts]
        self._detector = Detector(Effort.THOROUGH, is_still=True)
        self._survey = Survey(self._detector)
        self._detector.find_crowds_with(self._crowd_behind)
        for dump, source in zip(dumps, self._sources, strict=True):
            witness = self._survey.add_source(dump.node, source, is_answered)
            self._detector.sites[dump.node] = DumpSite(witness, self._survey.fetcher)

    async def run(self) -> None:
        try:
            await self._find_waits()
            await self._detector.settle()
            await self._report()
        finally:
            await self._detector.close()

    async def _find_waits(self) -> None:
        found = [glance for sweep in self._sweeps for glance in await sweep.everything()]
        self._progress("Looking for cycles", 0, None)
        while found:
            while found:
                self._survey.note(found)
                found = await self._follow(_monitored_by(found))
            await self._survey.update()
            found = await self._follow({target for source in self._sources for target in source.followed})

    async def _follow(self, targets: set[Target]) -> list[Glance]:
        return [glance for sweep in self._sweeps for glance in await sweep.follow(targets)]

    async def _crowd_behind(self, members: list[Pid]) -> tuple[Member, ...]:
        return await crowds.behind(self._survey, members)

    async def _report(self) -> None:
        long_waits = LongWaits(self._survey, seconds=0, sample_seconds=0)
        chains = await long_waits.chains()
        reports = self._detector.standing
        self.events += sorted(reports, key=lambda report: isinstance(report, Suspected))
        self.blind_spots += unread_cycles(self._detector)
        await self._report_missing_nodes(chains)
        await self._report_unfollowed_waits()
        self.events += await largest_queues(self._survey, long_waits, chains.ends, self._dumps)
        if chains.unexplained and not any(isinstance(report, Suspected) for report in reports):
            some = ", ".join(f"{pid_text(pid)} on {pid.node}" for pid in chains.unexplained[:3])
            self.blind_spots.append(f"{some} seem to wait in a cycle, which the dump does not confirm")

    async def _report_missing_nodes(self, chains: Chains) -> None:
        """A wait on such a node can be on a cycle only if something from such a node waits for the waiter in turn."""
        candidates = self._survey.map.candidates(lambda node: node not in self._dumps) if chains.out_of_sight else {}
        ours = [dump.nodes for dump in self._dumps.values()]
        later = {str(d.node): d for d in self._others if not any(nodes.knew_another_run_of(d.nodes) for nodes in ours)}
        in_reports = {pid for case in self._detector.cases if case.report for pid in case.members}
        self.events += await half_cycles(self._survey, [pid for pid in candidates if pid not in in_reports], later)
        for node, waiters in chains.out_of_sight.items():
            reason, blocked = self._why_missing(node), await crowds.describe(self._survey, waiters)
            self.events.append(Uninspected(node=str(node), reason=reason, blocked=blocked))
            if any(pid in candidates for pid in waiters):
                self.leads_elsewhere = True
                self.blind_spots.append(f"a possible cycle leads through {node}, and {reason}")

    def _why_missing(self, node: Atom) -> str:
        for other in (dump for dump in self._others if dump.node == node):
            misfit = next(filter(None, (dump.nodes.misfit_of(other.nodes) for dump in self._dumps.values())), None)
            return f"its dump, {other.text.name}, {misfit or 'does not fit with the others and is checked apart'}"
        return "its dump is not among the files"

    async def _report_unfollowed_waits(self) -> None:
        """These are the waits of which the dump does not show whom they are for, such as those for a lock."""
        alike: dict[tuple[Atom, str | None, str], list[Pid]] = {}
        for pid, reading in self._survey.map.readings.items():
            blocked = reading.blocked
            if blocked and blocked.unread and not blocked.waits and not blocked.routine:
                alike.setdefault((pid.node, blocked.resource, blocked.unread), []).append(pid)
        for (node, resource, unread), pids in sorted(alike.items(), key=lambda each: -len(each[1]))[:_MAX_CAUTIONS]:
            (first,) = await crowds.describe(self._survey, pids[:1])
            who = first.label + (f" (at {first.own_frame})" if first.own_frame else "")
            who += f" and {len(pids) - 1:,} more wait" if len(pids) > 1 else " waits"
            why = first.label.join(unread.replace("{callee}", "its target").split("{caller}"))
            text = f"{who} for {resource or 'something'}, and a deadlock could hide there: {why}"
            self.events.append(Caution(node=str(node), reason=text))
            self.blind_spots.append(f"on {node}, {text}")


def _monitored_by(waiters: Iterable[Glance]) -> set[Target]:
    return {target for posture in {glance.posture for glance in waiters} for target in posture.monitors}
