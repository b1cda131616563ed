"""Folds any number of events into the bounded account that the page shows. No I/O."""

from __future__ import annotations

import copy
from collections import Counter, deque
from collections.abc import Sequence
from dataclasses import dataclass, replace

from bridge.model import events
from bridge.model.events import Cycle, Deadlock, Event, Member, Resolved, Step

# These keep an attach of months, and its page, to a size that a browser and a ticket take.
MAX_CYCLES = 50
MAX_MEMBERS = 5_000
MAX_NOTICES = 200
MAX_NODES = 500
MAX_GROUPS = 20
FIRST_STEPS = 100
LAST_STEPS = 300
_SAMPLES = 8


@dataclass(frozen=True)
class Group:
    """Blocked processes on one node that wait at the same place."""

    count: int
    samples: tuple[Member, ...]


@dataclass(frozen=True)
class Crowd:
    total: int
    by_node: Counter[str]
    groups: tuple[Group, ...]

    @classmethod
    def of(cls, members: Sequence[Member]) -> Crowd:
        places: dict[object, list[Member]] = {}
        for member in members:
            places.setdefault((member.node, member.language, member.stack[:1]), []).append(member)
        # A stuck registered server says more than any one of its callers, so names come first.
        groups = [Group(len(each), tuple(sorted(each, key=_nameless)[:_SAMPLES])) for each in places.values()]
        groups.sort(key=lambda group: (-group.count, _nameless(group.samples[0])))
        return cls(len(members), Counter(member.node for member in members), tuple(groups[:MAX_GROUPS]))


def _nameless(member: Member) -> bool:
    return member.name is None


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


@dataclass(frozen=True)
class Notice:
    event: Event
    crowd: Crowd | None = None


class Digest:
    def __init__(self) -> None:
        self.incidents: list[Incident] = []
        self.standing: dict[str, bool] = {}
        """Whether each standing cycle is proved, by id. It outlives `incidents`, so the headline stays true."""
        self.notices: deque[Notice] = deque(maxlen=MAX_NOTICES)
        self.watched: dict[str, None] = {}
        self.unseen: dict[str, str] = {}
        """Why, for each node that is not inspected now."""
        self.more_unseen = False
        self.first_steps: list[Step] = []
        self.last_steps: deque[Step] = deque()
        self.waiting_before_last: set[str] = set()
        """The services that are locked when `last_steps` begins."""
        self.seen: Counter[str] = Counter()
        self.left_out: Counter[str] = Counter()
        self.verdict: str | None = None
        self.last_time = ""

    def snapshot(self) -> Digest:
        """A copy that later events do not change."""
        other = Digest()
        vars(other).update({key: copy.copy(value) for key, value in vars(self).items()})
        return other

    def add(self, event: Event) -> None:
        self.seen[event.event] += 1
        self.last_time = event.time or self.last_time
        match event:
            case Step():
                self._step(event)
            case Cycle():
                self._cycle(event)
            case Resolved():
                self._resolve(event)
            case events.Finished():
                self.verdict = event.verdict
            case _:
                self._nodes(event)
                self._notice(event)

    def _cycle(self, report: Cycle) -> None:
        incident = Incident(replace(report, blocked=()), Crowd.of(report.blocked))
        if self.standing.get(report.id) and not incident.proved:
            return
        self.standing[report.id] = incident.proved
        if (at := self._find(report.id)) is None:
            self.incidents.append(incident)
        else:
            self.incidents[at] = incident
        while len(self.incidents) > 1 and self._too_many():
            del self.incidents[min(range(len(self.incidents)), key=lambda at: self.incidents[at].urgency)]
            self.left_out["cycles"] += 1

    def _too_many(self) -> bool:
        return len(self.incidents) > MAX_CYCLES or sum(len(each.report.cycle) for each in self.incidents) > MAX_MEMBERS

    def _find(self, wanted: str) -> int | None:
        found = (at for at, each in enumerate(self.incidents) if each.report.id == wanted and not each.resolved)
        return next(found, None)

    def _resolve(self, event: Resolved) -> None:
        self.standing.pop(event.id, None)
        if (at := self._find(event.id)) is None:
            self._notice(event)
        else:
            self.incidents[at] = replace(self.incidents[at], resolved=event)

    def _nodes(self, event: Event) -> None:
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

    def _notice(self, event: Event) -> None:
        self.left_out["notices"] += len(self.notices) == MAX_NOTICES
        if isinstance(event, events.Stalled | events.Uninspected):
            self.notices.append(Notice(replace(event, blocked=()), Crowd.of(event.blocked)))
        else:
            self.notices.append(Notice(event))

    def _step(self, step: Step) -> None:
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
