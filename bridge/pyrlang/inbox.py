"""The inbox of a process. It is used as an `asyncio.Queue`, and a message can also be chosen from it by a `Match`."""

from __future__ import annotations

import asyncio
from collections import deque
from collections.abc import Iterable
from typing import Any

from bridge.pyrlang.match import Match


class Inbox:
    """A subclass may keep the messages elsewhere, by overriding `put_nowait`, `qsize`, `_waiting` and `_remove`."""

    def __init__(self) -> None:
        self._messages: deque[Any] = deque()
        self._changed = asyncio.Event()
        self._closed = False

    def put_nowait(self, item: Any) -> None:
        self._messages.append(item)
        self._changed.set()

    async def put(self, item: Any) -> None:
        self.put_nowait(item)

    def get_nowait(self) -> Any:
        for message in self._waiting():
            self._remove(0)
            return message
        raise asyncio.QueueEmpty

    async def get(self) -> Any:
        return await self.take(Match())

    def qsize(self) -> int:
        return len(self._messages)

    def empty(self) -> bool:
        return not self.qsize()

    def task_done(self) -> None:
        """Programs call this after `get`. It has nothing to do, since an inbox cannot be joined."""

    async def take(self, match: Match) -> Any:
        """Waits for the oldest message that `match` takes, and returns its clause's result. The others stay."""
        while not self._closed:
            for index, message in enumerate(self._waiting()):
                if clause := match(message):
                    self._remove(index)
                    return clause.run(message)
            self._changed.clear()
            await self._changed.wait()
        raise asyncio.CancelledError

    def close(self) -> None:
        """Cancels each task that waits for a message, now or later, because the process has ended."""
        self._closed = True
        self._changed.set()

    def _waiting(self) -> Iterable[Any]:
        return self._messages

    def _remove(self, index: int) -> None:
        del self._messages[index]
