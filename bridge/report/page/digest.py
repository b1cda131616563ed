"""Folds any number of events into the bounded account that the page shows. It does no I/O."""

from __future__ import annotations

import copy
from collections import Counter, deque
from dataclasses import dataclass, replace

from bridge.model import events
from bridge.model.events import VERDICTS, Checked, Cycle, Deadlock, Event, Resolved, Stalled, Step
from bridge.report.explain.crowd import Crowd

# These keep an attach of months, and its page, to a size that a browser and a ticket take.
MAX_CYCLES = 50
MAX_MEMBERS = 5_000
MAX_LONG_WAITS = 50
MAX_NOTICES = 200
MAX_NODES = 500
FIRST_STEPS = 100
LAST_STEPS = 300


@dataclass(frozen=True)
class Incident:
    """A deadlock or a suspicion. Its `blocked` are folded into `crowd`."""

    report: Cycle
    crowd: Crowd
    resolved: Resolved | None = None

    @property
    def proved(self) -> bool:
        return isinstance(self.report, Deadlock)

    @property
    def urgency(self) -> int:
        return 0 if self.resolved else 2 if self.proved else 1

    @property
    def size(self) -> int:
        return len(self.report.cycle) + len(self.report.knot)


@dataclass(frozen=True)
class LongWait:
    """A `stalled` event, with its `blocked` folded into `crowd`."""

    stall: Stalled
    crowd: Crowd
    resolved: Resolved | None = None


@dataclass(frozen=True)
class Notice:
    """An entry in the log of other events."""

    event: Event
    crowd: Crowd | None = None


class Digest:
    """What the events so far amount to. The counts stay true when entries are dropped to keep within the limits."""

    def __init__(self) -> None:
        self.incidents: list[Incident] = []
        self.standing: dict[str, bool] = {}
        """Whether each standing cycle is proved, by id."""
        self.long_waits: list[LongWait] = []
        self._open_waits: set[str] = set()
        """The ids of the long waits that have not ended."""
        self._waits_without_id = 0
        self.notices: deque[Notice] = deque(maxlen=MAX_NOTICES)
        self.watched: dict[str, None] = {}
        self.unseen: dict[str, str] = {}
        """Why, for each node that is not inspected now."""
        self.more_unseen = False
        self.dumps: dict[str, events.DumpRead] = {}
        """The crash dumps that were read, by node."""
        self.first_steps: list[Step] = []
        self.last_steps: deque[Step] = deque()
        self.waiting_before_last: set[str] = set()
        """The services that are waiting when `last_steps` begins."""
        self.seen: Counter[str] = Counter()
        self.left_out: Counter[str] = Counter()
        self.checked: Checked | None = None
        """The worst verdict of `check`. A file may hold several checks, of different nodes."""
        self.run_verdict: str | None = None
        self.last_time = ""

    @property
    def standing_waits(self) -> int:
        return len(self._open_waits) + self._waits_without_id

    def snapshot(self) -> Digest:
        """Returns a copy that later events do not change."""
        other = Digest()
        vars(other).update({key: copy.copy(value) for key, value in vars(self).items()})
        return other

    def add(self, event: Event) -> None:
        self.seen[event.event] += 1
        self.last_time = event.time or self.last_time
        match event:
            case Step():
                self._add_step(event)
            case Cycle():
                self._add_cycle(event)
            case Stalled():
                self._add_long_wait(event)
            case Resolved():
                self._resolve(event)
            case Checked():
                self.checked = max(event, self.checked or event, key=_gravity)
            case events.DumpRead() if event.node in self.dumps or len(self.dumps) < MAX_NODES:
                self.dumps[event.node] = event
            case events.Finished():
                self.run_verdict = event.verdict
            case _:
                self._track_nodes(event)
                self._add_notice(event)

    def _add_cycle(self, report: Cycle) -> None:
        incident = Incident(replace(report, blocked=()), Crowd.of(report.blocked))
        if self.standing.get(report.id) and not incident.proved:
            return
        self.standing[report.id] = incident.proved
        if (at := self._find_incident(report.id)) is None:
            self.incidents.append(incident)
        else:
            self.incidents[at] = incident
        while len(self.incidents) > 1 and self._has_too_many_cycles():
            del self.incidents[min(range(len(self.incidents)), key=lambda at: self.incidents[at].urgency)]
            self.left_out["cycles"] += 1

    def _has_too_many_cycles(self) -> bool:
        return len(self.incidents) > MAX_CYCLES or sum(each.size for each in self.incidents) > MAX_MEMBERS

    def _add_long_wait(self, stall: Stalled) -> None:
        wait = LongWait(replace(stall, blocked=()), Crowd.of(stall.blocked))
        if stall.id is None:
            self._waits_without_id += 1
        else:
            self._open_waits.add(stall.id)
            if (at := self._find_long_wait(stall.id)) is not None:
                del self.long_waits[at]
        self.long_waits.append(wait)
        if len(self.long_waits) > MAX_LONG_WAITS:
            # The oldest one that has ended goes first, and else the one with the fewest callers.
            weights = [-1 if each.resolved else each.crowd.total for each in self.long_waits]
            del self.long_waits[weights.index(min(weights))]
            self.left_out["long waits"] += 1

    def _find_incident(self, wanted: str) -> int | None:
        found = (at for at, each in enumerate(self.incidents) if each.report.id == wanted and not each.resolved)
        return next(found, None)

    def _find_long_wait(self, wanted: str) -> int | None:
        found = (at for at, each in enumerate(self.long_waits) if each.stall.id == wanted and not each.resolved)
        return next(found, None)

    def _resolve(self, event: Resolved) -> None:
        self.standing.pop(event.id, None)
        self._open_waits.discard(event.id)
        if (at := self._find_incident(event.id)) is not None:
            self.incidents[at] = replace(self.incidents[at], resolved=event)
        elif (at := self._find_long_wait(event.id)) is not None:
            self.long_waits[at] = replace(self.long_waits[at], resolved=event)
        else:
            self._add_notice(event)

    def _track_nodes(self, event: Event) -> None:
        match event:
            case events.Attached():
                for node in event.nodes:
                    self._watch(node)
            case events.NodeUp():
                self._watch(event.node)
            case events.NodeDown() | events.Uninspected():
                self.watched.pop(event.node, None)
                if event.node in self.unseen or len(self.unseen) < MAX_NODES:
                    self.unseen[event.node] = event.reason
                else:
                    self.more_unseen = True

    def _watch(self, node: str) -> None:
        self.unseen.pop(node, None)
        if len(self.watched) < MAX_NODES:
            self.watched[node] = None

    def _add_notice(self, event: Event) -> None:
        self.left_out["notices"] += len(self.notices) == MAX_NOTICES
        if isinstance(event, events.Uninspected):
            self.notices.append(Notice(replace(event, blocked=()), Crowd.of(event.blocked)))
        else:
            self.notices.append(Notice(event))

    def _add_step(self, step: Step) -> None:
        """Keeps how a run began and how it ended, which is where its deadlock is."""
        if len(self.first_steps) < FIRST_STEPS:
            self.first_steps.append(step)
        else:
            self.last_steps.append(step)
            if len(self.last_steps) <= LAST_STEPS:
                return
            step = self.last_steps.popleft()
            self.left_out["steps"] += 1
        if step.action == "lock":
            self.waiting_before_last.add(step.service)
        elif step.action in ("unlock", "done"):
            self.waiting_before_last.discard(step.service)


def _gravity(checked: Checked) -> int:
    """A verdict that a later release has added counts as `unknown`."""
    return VERDICTS.index(checked.verdict if checked.verdict in VERDICTS else "unknown")
