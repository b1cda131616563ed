"""The decorators that make a method of a `GenServer` the handler of some calls, casts or other messages."""

from __future__ import annotations

import functools
import inspect
from collections.abc import Awaitable, Callable
from typing import Any, NamedTuple, TypeAlias

from bridge.pyrlang.match import Function, Pattern

Method: TypeAlias = Callable[[Any, Any], Any]
AsyncMethod: TypeAlias = Callable[[Any, Any], Awaitable[Any]]

_DEFAULT_ORDER = 999  # Pyrlang gives this order to a handler that names none.


class Handler(NamedTuple):
    kind: str
    order: float
    pattern: Pattern
    method: AsyncMethod


def call(order: float | Function, pattern: Function | None = None) -> Callable[[Method], AsyncMethod]:
    """The method answers the calls that `pattern` accepts. Handlers are tried from the lowest `order` up."""
    return _decorator("call", order, pattern)


def cast(order: float | Function, pattern: Function | None = None) -> Callable[[Method], AsyncMethod]:
    """As `call`, for casts."""
    return _decorator("cast", order, pattern)


def info(order: float | Function, pattern: Function | None = None) -> Callable[[Method], AsyncMethod]:
    """As `call`, for any other message."""
    return _decorator("info", order, pattern)


def handlers_of(kind: type) -> list[Handler]:
    """Returns the handlers of a class in the order to try them: its own, and then those that it inherits."""
    found: list[Handler] = []
    names: set[str] = set()
    for base in kind.__mro__:
        methods = [each for name, each in vars(base).items() if name not in names and inspect.isfunction(each)]
        handlers = [handler for method in methods for handler in getattr(method, "_pyrlang_handlers", ())]
        found += sorted(handlers, key=lambda handler: handler.order)
        names.update(vars(base))
    return found


def _decorator(kind: str, order: float | Function, accepts: Function | None) -> Callable[[Method], AsyncMethod]:
    rank = _DEFAULT_ORDER if callable(order) else order
    accepts = order if callable(order) else accepts
    if accepts is None:
        raise AttributeError(f"@{kind} needs a function that accepts messages, such as `lambda msg: True`")
    pattern = Pattern(accepts)

    def decorate(method: Method) -> AsyncMethod:
        method = method if inspect.iscoroutinefunction(method) else _made_async(method)
        vars(method).setdefault("_pyrlang_handlers", []).append(Handler(kind, rank, pattern, method))
        return method

    return decorate


def _made_async(method: Method) -> AsyncMethod:
    """Pyrlang makes every handler async, so a program that calls one directly awaits it."""

    @functools.wraps(method)
    async def handler(*args: Any, **kwargs: Any) -> Any:
        return method(*args, **kwargs)

    return handler
