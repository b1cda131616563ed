"""The waits of one node's processes, as the sweep and the proxy tell of them, on their way to the monitors."""

from __future__ import annotations

import asyncio
import time

from bridge.beam.link import Poll
from bridge.detect.algorithm import Target, Wait
from bridge.detect.delay import Delay
from bridge.detect.detector import Detector
from bridge.term import Pid

_SWEEP_SECONDS = 0.1  # The agent tells only of waits that have lasted this long.

Entry = tuple[frozenset[Wait], tuple[Target, ...]]


class _Source:
    """One source's view, with the waits that the probe delay still holds back."""

    def __init__(self, delay: float) -> None:
        self.entries: dict[Pid, Entry] = {}
        self.delay: Delay[Pid] = Delay(max(0.0, delay))

    def ripe(self, pid: Pid) -> Entry | None:
        return None if pid in self.delay.held else self.entries.get(pid)


class Tracker:
    def __init__(self, detector: Detector, probe_delay: float) -> None:
        self._detector = detector
        self._watched = _Source(probe_delay - _SWEEP_SECONDS)
        self._proxied = _Source(probe_delay)
        self._timers: dict[_Source, asyncio.TimerHandle] = {}

    def update(self, poll: Poll, *, whole: bool = False) -> None:
        """Takes a poll's changes. A `whole` one also ends every wait that it does not list."""
        for pid in list(self._watched.entries.keys() - poll.changed.keys()) if whole else poll.gone:
            self._set(self._watched, pid, None)
        for pid, entry in poll.changed.items():
            self._set(self._watched, pid, entry)

    def lock(self, wait: Wait, known_as: tuple[Target, ...]) -> None:
        self._set(self._proxied, wait.caller, (frozenset([wait]), known_as))

    def unlock(self, pid: Pid, call: object = None) -> None:
        """Ends what the proxy said that `pid` waits for; with `call`, only that call."""
        entry = self._proxied.entries.get(pid)
        if entry and all(call in (None, wait.call) for wait in entry[0]):
            self._set(self._proxied, pid, None)

    def unswept(self) -> list[Wait]:
        """The lasting waits that only the proxy knows of. A timeout may have ended them unseen."""
        ripe = (entry for pid in self._proxied.entries if (entry := self._proxied.ripe(pid)))
        return [w for waits, _ in ripe for w in waits if w not in self._watched.entries.get(w.caller, ((),))[0]]

    def refuted(self, wait: Wait) -> bool:
        """Drops a wait that confirmation found ended. Returns whether the sweep had told of it."""
        self.unlock(wait.caller, wait.call)
        waits, known_as = self._watched.entries.get(wait.caller, (frozenset(), ()))
        if wait in waits:
            self._set(self._watched, wait.caller, (waits - {wait}, known_as) if len(waits) > 1 else None)
        return wait in waits

    def clear(self, why: str) -> None:
        pids = {*self._watched.entries, *self._proxied.entries}
        for source in (self._watched, self._proxied):
            source.entries.clear()
            source.delay.held.clear()
        while self._timers:
            self._timers.popitem()[1].cancel()
        for pid in pids:
            self._detector.set_waits(pid, frozenset(), why=why)

    def _set(self, source: _Source, pid: Pid, entry: Entry | None) -> None:
        old = source.entries.pop(pid, None)
        unseen = pid in source.delay.held
        if entry:
            source.entries[pid] = entry
        if not (old and entry and old[0] & entry[0]):
            source.delay.drop(pid)
            if entry and source.delay.seconds:
                source.delay.hold(pid, time.monotonic())
                self._wake_later(source)
        if (old and not unseen) or source.ripe(pid):
            self._apply(pid)

    def _apply(self, pid: Pid) -> None:
        entries = [entry for source in (self._watched, self._proxied) if (entry := source.ripe(pid))]
        waits = frozenset[Wait]().union(*(waits for waits, _ in entries))
        self._detector.set_waits(pid, waits, tuple(dict.fromkeys(name for _, names in entries for name in names)))

    def _wake_later(self, source: _Source) -> None:
        if source not in self._timers and (due := source.delay.next_due()) is not None:
            self._timers[source] = asyncio.get_running_loop().call_later(due - time.monotonic(), self._ripen, source)

    def _ripen(self, source: _Source) -> None:
        del self._timers[source]
        for pid in source.delay.take_due(time.monotonic()):
            self._apply(pid)
        self._wake_later(source)
