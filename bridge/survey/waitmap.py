"""Who may be waiting for whom, among all the processes that the sweeps have reported. No I/O.

Most waiters are known only by their leads, which come from cheap facts and may name too many targets but never too
few. A process that is on no cycle of leads is on no real cycle either, and is never read. A crowd of callers shares
one posture and is handled as one group, so the cost here follows the number of postures and not of processes.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from bridge.detect.monitors import Monitors
from bridge.detect.reduction import Needs, cyclic_components, stuck
from bridge.model.facts import Glance, Posture
from bridge.model.waits import Blocked, Target, node_of
from bridge.rules.kind import MUST_READ, Kind, Leads
from bridge.term import Atom, Pid

_ELSEWHERE: Target = (Atom(""), Atom(""))
"""Stands for all the processes on nodes that we cannot see. They may wait for whomever they monitor here."""


@dataclass(frozen=True)
class Reading:
    """What the rules found when they read one process. It is read again after `expires`, if that is set."""

    kind: Kind | None
    blocked: Blocked | None
    expires: float | None
    as_candidate: bool = False  # If not, more effort may still turn a guess into a proof.

    @property
    def leads(self) -> Leads:
        if not self.blocked:
            return Leads((), exact=True)
        targets = tuple(dict.fromkeys(wait.target for wait in self.blocked.waits))
        blocked = self.blocked
        return Leads(targets, not blocked.unread, blocked.any_one, blocked.routine, resource=blocked.resource)


class Group(NamedTuple):
    """Processes that wait for the same targets."""

    pids: Collection[Pid]
    leads: Leads


class WaitMap:
    """The swept waiters by posture, with their leads and readings.

    The detector's `monitors` add the waits that are known exactly: those of Python services and proxied servers.
    """

    def __init__(self, monitors: Monitors) -> None:
        self.glances: dict[Pid, Glance] = {}
        self.postures: dict[Posture, dict[Pid, None]] = {}
        self.leads: dict[Posture, tuple[Kind | None, Leads]] = {}
        self.readings: dict[Pid, Reading] = {}
        self._monitors = monitors
        self._owners: dict[Target, Pid] = {}
        self._monitored_from: dict[Pid, tuple[Atom, ...]] = {}
        self._with_mail: set[Pid] = set()

    def note(self, glance: Glance) -> None:
        self.remove(glance.pid)
        self.glances[glance.pid] = glance
        self.postures.setdefault(glance.posture, {})[glance.pid] = None
        for address in glance.addresses:
            self._owners[address] = glance.pid
        if glance.watched_from:
            self._monitored_from[glance.pid] = glance.watched_from
        if glance.queue:
            self._with_mail.add(glance.pid)

    def remove(self, pid: Pid) -> None:
        if (glance := self.glances.pop(pid, None)) is None:
            return
        self.readings.pop(pid, None)
        self._monitored_from.pop(pid, None)
        self._with_mail.discard(pid)
        for address in glance.addresses:
            if self._owners.get(address) == pid:
                del self._owners[address]
        del self.postures[glance.posture][pid]
        if not self.postures[glance.posture]:
            del self.postures[glance.posture]
            self.leads.pop(glance.posture, None)

    def clear(self) -> None:
        for table in (self.glances, self.postures, self.leads, self.readings, self._owners, self._monitored_from):
            table.clear()
        self._with_mail.clear()

    def resolve(self, target: Target) -> Target:
        """The pid of the waiting process at this address, or else the address itself."""
        return self._owners.get(target) or self._monitors.resolve(target) or target

    def is_known_wait(self, posture: Posture) -> bool:
        """Whether a posture is that of a known kind of wait, and no routine one. Its monitors may then matter."""
        kind, leads = self.leads.get(posture, (None, None))
        return bool(kind and kind.functions and not kind.ring_only and leads and not leads.routine)

    def kind_of(self, pid: Pid) -> Kind | None:
        if reading := self.readings.get(pid):
            return reading.kind
        return self.leads.get(self.glances[pid].posture, (None,))[0]

    def leads_of(self, pid: Target) -> Leads | None:
        """None for a process that is not known to wait."""
        if not isinstance(pid, Pid):
            return None
        if reading := self.readings.get(pid):
            return reading.leads
        if glance := self.glances.get(pid):
            _, leads = self.leads.get(glance.posture, (None, MUST_READ))
            if leads.may_be_self and glance.queue:
                return leads._replace(targets=(*leads.targets, pid), exact=False)
            return leads
        waits = self._monitors.waits_of(pid)
        return Leads(tuple({wait.target for wait in waits}), exact=True) if waits else None

    def groups(self) -> Iterator[Group]:
        """Every waiter once."""
        read_in: dict[Posture, set[Pid]] = {}
        for pid, reading in self.readings.items():
            read_in.setdefault(self.glances[pid].posture, set()).add(pid)
            yield Group((pid,), reading.leads)
        for posture, pids in self.postures.items():
            read = read_in.get(posture)
            if unread := [pid for pid in pids if pid not in read] if read else pids:
                yield Group(unread, self.leads.get(posture, (None, MUST_READ))[1])
        for pid in self._monitors.waiting:
            if pid not in self.glances and (leads := self.leads_of(pid)):
                yield Group((pid,), leads)

    def candidates(self, is_unseen: Callable[[Atom], bool]) -> dict[Pid, int]:
        """The processes that may be in a deadlock, each with the number of its leads that may be in it too."""
        awaited_from_unseen: dict[Target, None] = {}
        for pid, nodes in self._monitored_from.items():
            if any(map(is_unseen, nodes)):
                awaited_from_unseen[pid] = None
        awaited_from_unseen.update(dict.fromkeys(map(self.resolve, self._monitors.called_from_elsewhere())))
        # Nobody monitors the holder of a lock. So whoever waits for a lock may be a holder that an unseen node awaits.
        awaited_from_unseen.update(
            dict.fromkeys(pid for pid, reading in self.readings.items() if reading.kind and reading.kind.shared)
        )

        # Only a process that is waited for can be on a cycle, which leaves the crowds out.
        every_leads = [leads for _, leads in self.leads.values()] + [each.leads for each in self.readings.values()]
        awaited = {self.resolve(target) for leads in every_leads for target in leads.targets}
        awaited.update(self.resolve(wait.target) for state in self._monitors.waiting.values() for wait in state.waits)
        graph: dict[Target, Needs[Target]] = {_ELSEWHERE: Needs(list(awaited_from_unseen))}
        for vertex in awaited.union(awaited_from_unseen, self._with_mail):
            if leads := self.leads_of(vertex):
                targets = [_ELSEWHERE if is_unseen(node_of(each)) else self.resolve(each) for each in leads.targets]
                graph[vertex] = Needs(targets, leads.any_one and leads.exact)
        graph = stuck(graph)
        found = {}
        for component in cyclic_components(graph):
            inside = set(component)
            for vertex in component:
                if isinstance(vertex, Pid) and vertex in self.glances:
                    found[vertex] = len(inside.intersection(graph[vertex].targets))
        return found


class Waiters:
    """The reverse of some groups' waits, for finding who is behind a process."""

    def __init__(self, groups: Iterable[Group], resolve: Callable[[Target], Target]) -> None:
        self.of: dict[Target, list[Group]] = {}
        self._resolve = resolve
        for group in groups:
            for target in dict.fromkeys(map(resolve, group.leads.targets)):
                self.of.setdefault(target, []).append(group)

    def behind(self, ends: Sequence[Target], *, only_stuck: bool = False) -> list[Group]:
        """The groups that wait for `ends`, directly or not, nearest first. They may hold some of `ends` too.

        With `only_stuck`, a wait for any one of several counts only if all of those are among them.
        """
        order, reached = list(ends), set(ends)
        found: dict[int, Group] = {}
        hits: dict[int, int] = {}
        for target in order:
            for group in self.of.get(target, ()):
                hits[id(group)] = hits.get(id(group), 0) + 1
                needed = len(set(map(self._resolve, group.leads.targets))) if only_stuck and group.leads.any_one else 1
                if hits[id(group)] == needed:
                    found[id(group)] = group
                    awaited = [pid for pid in group.pids if pid in self.of and pid not in reached]
                    reached.update(awaited)
                    order += awaited
        return list(found.values())
