"""The probe delay keeps a wait from its monitor until it has lasted, so short calls cost no probes."""

from __future__ import annotations

from collections import OrderedDict
from collections.abc import Hashable
from typing import Generic, TypeVar

Key = TypeVar("Key", bound=Hashable)


class Delay(Generic[Key]):
    """Holds waits back for `seconds`. With 0, each is due as it begins. The time is passed in."""

    def __init__(self, seconds: float) -> None:
        self.seconds = seconds
        self.held: OrderedDict[Key, float] = OrderedDict()

    def hold(self, key: Key, now: float) -> None:
        self.held[key] = now + self.seconds

    def drop(self, key: Key) -> bool:
        """Returns whether the wait ended before it was due, so that no monitor ever knew of it."""
        return self.held.pop(key, None) is not None

    def next_due(self) -> float | None:
        return next(iter(self.held.values()), None)

    def take_due(self, now: float) -> list[Key]:
        due = []
        while (when := self.next_due()) is not None and when <= now:
            due.append(self.held.popitem(last=False)[0])
        return due
