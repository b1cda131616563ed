"""Reads what an asyncio task is blocked on, where, and until when.

asyncio has no public way to ask, so every attribute is optional: what cannot be read counts as no wait.
"""

from __future__ import annotations

import asyncio
import gc
import inspect
import os
import sysconfig
from collections.abc import Iterable, Iterator
from types import FrameType, MethodType
from typing import Any

_PLUMBING = ("asyncio.", "bridge.dist.", "bridge.hosting.", "bridge.pyrlang.")
_STANDARD_LIBRARY = sysconfig.get_path("stdlib") + os.sep
_LIBRARY_FOLDERS = {"site-packages", "dist-packages"}


def frames(task: asyncio.Task[Any]) -> list[FrameType]:
    """The suspended coroutines of `task`, innermost first."""
    return [coroutine.cr_frame for coroutine in _coroutines(task)][::-1]


def _coroutines(task: asyncio.Task[Any]) -> Iterator[Any]:
    coroutine: Any = task.get_coro()
    while getattr(coroutine, "cr_frame", None):
        yield coroutine
        coroutine = coroutine.cr_await


def is_plumbing(frame: FrameType) -> bool:
    """Whether `frame` is asyncio's or our own, and so tells the user nothing."""
    return str(frame.f_globals.get("__name__")).startswith(_PLUMBING)


def is_library(frame: FrameType, own_package: str) -> bool:
    """Whether `frame` is of an installed library. The program, which is `own_package`, may be installed too."""
    package, path = str(frame.f_globals.get("__name__")).partition(".")[0], frame.f_code.co_filename
    installed = path.startswith(_STANDARD_LIBRARY) or not _LIBRARY_FOLDERS.isdisjoint(path.split(os.sep))
    return package != own_package and (installed or package == "bridge")


def frame_text(frame: FrameType) -> str:
    return f"{frame.f_code.co_qualname} ({os.path.basename(frame.f_code.co_filename)}:{frame.f_lineno})"


def needs(task: asyncio.Task[Any]) -> dict[asyncio.Future[Any], asyncio.Future[Any]]:
    """The futures that must all finish before `task` goes on, each with the future that awaits it.

    A wait for any one of several needs none of them.
    """
    found: dict[asyncio.Future[Any], asyncio.Future[Any]] = {}
    todo: list[asyncio.Future[Any]] = [task]
    while todo:
        awaiter = todo.pop()
        fresh = [future for future in _parts(awaiter) if future not in found and not future.done()]
        found.update(dict.fromkeys(fresh, awaiter))
        todo += fresh
    return found


def _parts(future: asyncio.Future[Any]) -> Iterator[asyncio.Future[Any]]:
    """The futures that `future` itself waits for."""
    yield from getattr(future, "_children", ())  # The future of `gather` has these.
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


def tasks_between(task: asyncio.Task[Any], future: asyncio.Future[Any]) -> list[asyncio.Task[Any]]:
    """The tasks through which `task` awaits `future`, innermost first. The last is `task` itself."""
    awaiter_of, found = needs(task), []
    while (awaiter := awaiter_of.pop(future, task)) is not task:
        if isinstance(awaiter, asyncio.Task):
            found.append(awaiter)
        future = awaiter
    return [*found, task]


def deadlines(task: asyncio.Task[Any]) -> Iterator[float]:
    """The times, on the loop's clock, at which `wait_for`, `wait` or `timeout` will end the wait of `task`."""
    for coroutine in _coroutines(task):
        frame = coroutine.cr_frame
        if frame.f_globals.get("__name__") == "asyncio.tasks":
            handle = frame.f_locals.get("timeout_handle")
            if hasattr(handle, "when") and not handle.cancelled():
                yield handle.when()
        for timeout in _timeouts(gc.get_referents(coroutine), set()):
            in_force = getattr(getattr(timeout, "_state", None), "name", None) == "ENTERED"
            if in_force and getattr(timeout, "_task", None) is task and (when := timeout.when()) is not None:
                yield when


def _timeouts(values: Iterable[Any], seen: set[int]) -> Iterator[asyncio.Timeout]:
    """The timeouts among `values`, and within those of them that are context managers of `contextlib`.

    A `with` block keeps its manager on the frame's value stack and in no variable. Only the garbage collector
    shows that stack, where the manager is the owner of a bound `__aexit__`.
    """
    for each in values:
        value: Any = each.__self__ if type(each) is MethodType else each
        if id(value) in seen:
            continue
        seen.add(id(value))
        if issubclass(type(value), asyncio.Timeout):  # `isinstance` could run the code of a lazy proxy.
            yield value
        elif type(value).__module__ == "contextlib":
            yield from _timeouts(gc.get_referents(getattr(value, "gen", None)), seen)
            yield from _timeouts([callback for _, callback in getattr(value, "_exit_callbacks", ())], seen)
