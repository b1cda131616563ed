"""Chooses messages by predicates, as the clauses of a `receive` do by patterns."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import Any, Literal, TypeAlias

Function: TypeAlias = Callable[[Any], Any]


class Pattern:
    """One clause. Without `match_fun` it takes any message, and without `run_fun` its result is the message."""

    def __init__(self, match_fun: Function | None = None, run_fun: Function | None = None) -> None:
        for function in filter(None, (match_fun, run_fun)):
            if not callable(function):
                raise AttributeError(f"a pattern takes functions, not {function!r:.80}")  # Pyrlang raises this class.
        self._accepts, self._action = match_fun, run_fun

    def match(self, data: Any) -> Any:
        return self._accepts(data) if self._accepts else True

    def run(self, data: Any) -> Any:
        return self._action(data) if self._action else data


class Match:
    """Clauses in order, each a `Pattern` or its two arguments. With no clause, it takes any message."""

    def __init__(self, patterns: Iterable[Pattern | tuple[Function | None, Function | None]] | None = None) -> None:
        self._clauses = [each if isinstance(each, Pattern) else Pattern(*each) for each in patterns or [Pattern()]]

    def __call__(self, data: Any) -> Pattern | Literal[False]:
        """Returns the first clause that takes `data`."""
        return next((clause for clause in self._clauses if clause.match(data)), False)

    match = __call__
