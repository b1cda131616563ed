"""Keeps all the monitors of one ddbridge, and delivers the messages among them. It does no I/O and has no clock."""

from __future__ import annotations

import hashlib
import heapq
import math
from collections import Counter, deque
from collections.abc import Callable, Iterable, Iterator
from itertools import chain, count

from bridge.detect import algorithm
from bridge.detect.algorithm import Alarm, Called, Effect, Input, MonitorState, NewWaits, Probe, Renew, in_order
from bridge.model.waits import Target, Wait
from bridge.term import Pid, encode


def fingerprint(parts: Iterable[object]) -> bytes:
    """Returns eight bytes that every observer computes alike from the same terms, in any order."""
    return hashlib.blake2b(b"".join(sorted(map(encode, parts))), digest_size=8).digest()


class Monitors:
    """`covers` says whether the monitors of a node's processes are here.

    Inputs are queued. `run` feeds them to `algorithm.step`, and yields what is meant for elsewhere.
    """

    def __init__(self, covers: Callable[[str], bool]) -> None:
        self.waiting: dict[Pid, MonitorState] = {}
        self.sent: Counter[str] = Counter()
        self.trace: Callable[[Pid, Input | Alarm], None] | None = None
        self._covers = covers
        self._waits_on: dict[Target, dict[Wait, float]] = {}  # Each wait has the time until which it is believed.
        self._overheard: dict[Wait, float] = {}  # Another monitor of their caller has announced these waits of ours.
        self._announced_once: set[Pid] = set()
        self._known_as: dict[Pid, tuple[Target, ...]] = {}
        self._owners: dict[Target, Pid] = {}
        self._queue: deque[tuple[Pid, Effect | Renew]] = deque()

    def set_waits(self, pid: Pid, waits: frozenset[Wait], known_as: tuple[Target, ...] = ()) -> list[Wait]:
        """Takes what `pid` now waits for, and returns the waits that are over. `known_as` are its other addresses."""
        old = self.waits_of(pid)
        if old == waits and self._known_as.get(pid, ()) == (known_as if waits else ()):
            return []
        over = in_order(old - waits)
        for wait in over:
            self._forget(wait)
        for address in self._known_as.pop(pid, ()):
            if self._owners.get(address) == pid:
                del self._owners[address]
        self._announced_once.discard(pid)
        for wait in in_order(waits):
            self._waits_on.setdefault(wait.target, {})[wait] = math.inf
            if not self._covers(wait.target_node):
                self._announced_once.add(pid)
        if waits and known_as:
            self._known_as[pid] = known_as
            self._owners.update(dict.fromkeys(known_as, pid))
        self._step(pid, NewWaits(pid, waits, int.from_bytes(fingerprint(waits)) if waits else 0))
        return over

    def notice(self, wait: Wait, until: float) -> None:
        """Takes the word of a monitor elsewhere that its process has called one of ours."""
        if self._covers(wait.caller.node):
            # That monitor needs the probes too, or two ddbridges that share only some nodes would each see half.
            self._overheard[wait] = until
        elif wait not in self.waits_of(wait.caller):
            self._waits_on.setdefault(wait.target, {})[wait] = until
        self._queue.append((wait.caller, Called(wait)))

    def probe(self, probe: Probe) -> None:
        if probe.path:
            self._step(probe.path.wait.caller, probe)

    def renew(self, pid: Pid) -> None:
        self._queue.append((pid, Renew()))

    def expire(self, now: float) -> None:
        """Forgets the calls from elsewhere that were not announced again in time."""
        for wait in [wait for waits in self._waits_on.values() for wait, until in waits.items() if until < now]:
            self._forget(wait)
        self._overheard = {wait: until for wait, until in self._overheard.items() if until >= now}

    def repeat_notices(self, *, everything: bool = False) -> None:
        """Announces again the waits that lead elsewhere, for monitors that came late.

        A process that nobody waits for is on no cycle, so it is mostly left out. But all the notices
        of a cycle can be lost, as when they are sent before the nodes have connected.
        """
        for pid, state in self.waiting.items():
            away = [wait for wait in in_order(state.waits) if not self._covers(wait.target_node)]
            if away and (everything or pid in self._announced_once or any(self.waiting_for(pid))):
                self._queue.extend((pid, Called(wait)) for wait in away)
        self._announced_once.clear()

    @property
    def busy(self) -> bool:
        """Whether `run` has anything to do."""
        return bool(self._queue)

    def run(self) -> Iterator[tuple[Pid, Effect]]:
        """Yields alarms, and the messages for monitors elsewhere, each with the pid whose monitor sent it."""
        for sender, message in self._best_probes_first():
            if isinstance(message, Renew):
                self._step(sender, message)
            elif isinstance(message, Called) and self._covers(message.wait.target_node):
                self._step(self.resolve(message.wait.target), message)
            elif isinstance(message, Probe) and message.path and self._covers(message.path.wait.caller.node):
                self.probe(message)
                if message.path.wait in self._overheard:
                    yield sender, message
            else:
                self.sent["notices"] += isinstance(message, Called)
                yield sender, message

    def waits_of(self, pid: Pid) -> frozenset[Wait]:
        state = self.waiting.get(pid)
        return state.waits if state else frozenset()

    def waiting_for(self, pid: Pid) -> Iterator[Wait]:
        return chain.from_iterable(self._waits_on.get(address, ()) for address in (pid, *self._known_as.get(pid, ())))

    def called_from_elsewhere(self) -> list[Target]:
        """Returns the addresses here that a monitor elsewhere has announced a call to."""
        announced = (wait for waits in self._waits_on.values() for wait, until in waits.items() if until < math.inf)
        return [wait.target for wait in announced]

    def resolve(self, target: Target) -> Pid | None:
        """Returns the waiting process at this address, if there is one."""
        return target if isinstance(target, Pid) and target in self.waiting else self._owners.get(target)

    def _best_probes_first(self) -> Iterator[tuple[Pid, Effect | Renew]]:
        """Empties the queue. When many waits arrive at once, a probe that goes first spares those that it outranks."""
        probes: list[tuple[int, int, int, Pid, Probe]] = []
        order = count()
        while self._queue or probes:
            if not self._queue:
                yield heapq.heappop(probes)[3:]
                continue
            sender, message = self._queue.popleft()
            if isinstance(message, Probe):
                heapq.heappush(probes, (-message.rank[0], -message.rank[1], next(order), sender, message))
            else:
                yield sender, message

    def _forget(self, wait: Wait) -> None:
        waits = self._waits_on[wait.target]
        del waits[wait]
        if not waits:
            del self._waits_on[wait.target]

    def _step(self, pid: Pid | None, event: Input) -> None:
        if pid is None:
            return
        state, effects = algorithm.step(self.waiting.get(pid), event, self.waiting_for(pid))
        if state:
            self.waiting[pid] = state
        else:
            self.waiting.pop(pid, None)
        if self.trace:
            self.trace(pid, event)
        for effect in effects:
            self.sent["probes"] += isinstance(effect, Probe)
            self._queue.append((pid, effect))
            if self.trace and isinstance(effect, Alarm):
                self.trace(pid, effect)
