"""Reads what an asyncio task is blocked on, and where.

asyncio has no public way to ask, so every attribute is optional: what cannot be read counts as no wait.
"""

from __future__ import annotations

import asyncio
import inspect
import os
from collections.abc import Iterator
from types import FrameType
from typing import Any

_PLUMBING = ("asyncio.", "bridge.dist.", "bridge.hosting.")


def frames(task: asyncio.Task[Any]) -> list[FrameType]:
    """The suspended coroutines of `task`, innermost first."""
    found = []
    coroutine: Any = task.get_coro()
    while frame := getattr(coroutine, "cr_frame", None):
        found.append(frame)
        coroutine = coroutine.cr_await
    return found[::-1]


def stack(task: asyncio.Task[Any]) -> list[str]:
    """The program's own frames, innermost first."""
    return [
        f"{frame.f_code.co_qualname} ({os.path.basename(frame.f_code.co_filename)}:{frame.f_lineno})"
        for frame in frames(task)
        if not frame.f_globals.get("__name__", "").startswith(_PLUMBING)
    ]


def needs(task: asyncio.Task[Any]) -> set[asyncio.Future[Any]]:
    """The futures that must all finish before `task` goes on. A wait for any one of several needs none."""
    found: set[asyncio.Future[Any]] = set()
    todo: list[asyncio.Future[Any]] = [task]
    while todo:
        fresh = [future for future in _parts(todo.pop()) if future not in found and not future.done()]
        found.update(fresh)
        todo += fresh
    return found


def _parts(future: asyncio.Future[Any]) -> Iterator[asyncio.Future[Any]]:
    yield from getattr(future, "_children", ())  # gather
    for callback, _ in getattr(future, "_callbacks", None) or ():
        if getattr(callback, "__qualname__", "") == "shield.<locals>._outer_done_callback":
            yield from filter(asyncio.isfuture, [inspect.getclosurevars(callback).nonlocals.get("inner")])
    waiter = getattr(future, "_fut_waiter", None)
    if not isinstance(future, asyncio.Task) or not isinstance(waiter, asyncio.Future) or waiter.done():
        return
    yield waiter
    for frame in frames(future)[:1]:
        local = frame.f_locals
        match frame.f_globals.get("__name__"), frame.f_code.co_name:
            case "asyncio.tasks", "wait_for" if isinstance(local.get("fut"), asyncio.Future):
                yield local["fut"]
            case "asyncio.tasks", "_wait":
                parts = local.get("fs", ())
                if len(parts) == 1 or local.get("return_when") != asyncio.FIRST_COMPLETED:
                    yield from parts
            case "asyncio.taskgroups", _:
                yield from getattr(local.get("self"), "_tasks", ())
