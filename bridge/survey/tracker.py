"""Hands the exact waits of one node's processes to the monitors, once they have outlasted the probe delay.

There are two sources. The survey reads the candidates that a sweep has found, or a Python node lists its own waits.
The proxy sees the calls of proxied servers begin, but does not always see them end.
"""

from __future__ import annotations

import asyncio
from collections.abc import Callable
from typing import NamedTuple, Protocol

from bridge.detect.delay import Delay
from bridge.model.waits import Target, Wait
from bridge.term import Pid

_SWEEP_SECONDS = 0.1  # A sweep tells only of waits that have lasted this long.


class Recipient(Protocol):
    """What a tracker needs of a `Detector`."""

    def set_waits(
        self,
        pid: Pid,
        waits: frozenset[Wait],
        known_as: tuple[Target, ...] = (),
        why: str | None = None,
        *,
        any_one: bool = False,
    ) -> None: ...


class Clock(Protocol):
    """What a tracker needs of an event loop."""

    def time(self) -> float: ...
    def call_at(self, when: float, callback: Callable[[_View], None], view: _View, /) -> asyncio.Handle: ...


class Entry(NamedTuple):
    """What one process waits for, and the other addresses by which its callers may know it."""

    waits: frozenset[Wait]
    known_as: tuple[Target, ...] = ()
    any_one: bool = False


class _View:
    """What one source says of each process. The probe delay still holds back the entries in `delay`."""

    def __init__(self, delay: float) -> None:
        self.entries: dict[Pid, Entry] = {}
        self.delay: Delay[Pid] = Delay(max(0.0, delay))

    def due(self, pid: Pid) -> Entry | None:
        return None if pid in self.delay.held else self.entries.get(pid)


class Tracker:
    """`is_swept` says whether a sweep has found a process waiting. `clock` defaults to the running event loop."""

    def __init__(
        self, detector: Recipient, probe_delay: float, is_swept: Callable[[Pid], bool], clock: Clock | None = None
    ) -> None:
        self._detector = detector
        self._is_swept = is_swept
        self._given_clock = clock
        self._watched = _View(probe_delay - _SWEEP_SECONDS)
        self._proxied = _View(probe_delay)
        self._timers: dict[_View, asyncio.Handle] = {}

    @property
    def _clock(self) -> Clock:
        return self._given_clock or asyncio.get_running_loop()

    @property
    def watched(self) -> list[Pid]:
        return list(self._watched.entries)

    def watch(self, pid: Pid, entry: Entry | None) -> None:
        """Takes what the survey or a Python node says that `pid` waits for. None means that it waits no more."""
        self._set(self._watched, pid, entry)

    def call_began(self, wait: Wait, known_as: tuple[Target, ...]) -> None:
        """Takes a call that the proxy has seen a server make."""
        self._set(self._proxied, wait.caller, Entry(frozenset([wait]), known_as))

    def call_ended(self, pid: Pid, call: object = None) -> None:
        """Ends the wait that the proxy reported for `pid`. If `call` is given, a wait for another call is kept."""
        entry = self._proxied.entries.get(pid)
        if entry and all(call in (None, wait.call) for wait in entry.waits):
            self._set(self._proxied, pid, None)

    def unswept(self) -> list[Wait]:
        """Returns the lasting waits that only the proxy knows of. A timeout may have ended them unseen."""
        due = (entry for pid in self._proxied.entries if not self._is_swept(pid) and (entry := self._proxied.due(pid)))
        return [wait for entry in due for wait in entry.waits]

    def refuted(self, wait: Wait) -> None:
        """Drops a wait that confirmation has found ended. The other alternatives of a wait for any one go with it."""
        self.call_ended(wait.caller, wait.call)
        entry = self._watched.entries.get(wait.caller)
        if entry and wait in entry.waits:
            rest = frozenset() if entry.any_one else entry.waits - {wait}
            self.watch(wait.caller, entry._replace(waits=rest) if rest else None)

    def clear(self, why: str) -> None:
        """Withdraws every wait, as when the node has gone."""
        pids = {*self._watched.entries, *self._proxied.entries}
        for view in (self._watched, self._proxied):
            view.entries.clear()
            view.delay.held.clear()
        while self._timers:
            self._timers.popitem()[1].cancel()
        for pid in pids:
            self._detector.set_waits(pid, frozenset(), why=why)

    def _set(self, view: _View, pid: Pid, entry: Entry | None) -> None:
        if view.entries.get(pid) == entry:
            return
        old = view.entries.pop(pid, None)
        was_held = pid in view.delay.held
        if entry:
            view.entries[pid] = entry
        # The delay begins again only if none of the earlier waits goes on.
        if not (old and entry and old.waits & entry.waits):
            view.delay.drop(pid)
            if entry and view.delay.seconds:
                view.delay.hold(pid, self._clock.time())
                self._wake_later(view)
        if (old and not was_held) or view.due(pid):
            self._apply(pid)

    def _apply(self, pid: Pid) -> None:
        entries = [entry for view in (self._watched, self._proxied) if (entry := view.due(pid))]
        if entries and entries[0].any_one:  # The proxy's calls may be among the alternatives, so they do not count.
            self._detector.set_waits(pid, entries[0].waits, entries[0].known_as, any_one=True)
            return
        waits = frozenset[Wait]().union(*(entry.waits for entry in entries))
        self._detector.set_waits(pid, waits, tuple(dict.fromkeys(name for entry in entries for name in entry.known_as)))

    def _wake_later(self, view: _View) -> None:
        if view not in self._timers and (due := view.delay.next_due()) is not None:
            self._timers[view] = self._clock.call_at(due, self._release, view)

    def _release(self, view: _View) -> None:
        del self._timers[view]
        for pid in view.delay.take_due(self._clock.time()):
            self._apply(pid)
        self._wake_later(view)
