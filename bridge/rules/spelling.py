"""Writes pids, frames and shapes as text for a report, as an Erlang or an Elixir programmer would."""

from __future__ import annotations

import re

from bridge.model.facts import HIDDEN, Pairs, Place, Ref, Shape
from bridge.term import Atom, Pid, format_term

MAX_NAME = 120
"""A name is text from the node and may be of any length, so a report has this many characters of it."""
_BARE_ELIXIR_ATOM = re.compile(r"[A-Za-z_][A-Za-z0-9_@]*[?!]?")


def pid_text(pid: Pid) -> str:
    """The pid as its own node prints it."""
    return f"<0.{pid.id}.{pid.serial}>"


def module_text(module: str) -> str:
    return module.removeprefix("Elixir.")


def place_text(place: Place) -> str:
    module, name, arity = place.function
    prefix = f"{module_text(module)}." if module.startswith("Elixir.") else f"{module}:"
    return f"{prefix}{name}/{arity}" + (f" ({place.file}:{place.line})" if place.file and place.line else "")


def shape_text(shape: Shape, limit: int = MAX_NAME, *, elixir: bool = False) -> str:
    """The shape with `_` for what is hidden, cut at `limit` characters."""
    text = _text(shape, elixir)
    return text if len(text) <= limit else text[: limit - 3] + "..."


def _text(shape: Shape, elixir: bool) -> str:
    comma = ", " if elixir else ","
    if shape is HIDDEN or isinstance(shape, Ref):
        return "_"
    if isinstance(shape, Pid):
        return pid_text(shape)
    if isinstance(shape, tuple | list):
        inside = comma.join(_text(part, elixir) for part in shape)
        return f"{{{inside}}}" if isinstance(shape, tuple) else f"[{inside}]"
    if isinstance(shape, Pairs):
        pairs = ("_" if pair is HIDDEN else " => ".join(_text(part, elixir) for part in pair) for pair in shape.items)
        return f"{'%' if elixir else '#'}{{{comma.join(pairs)}}}"
    if isinstance(shape, str) and not isinstance(shape, Atom):
        return f'~c"{shape}"' if elixir else f'"{shape}"'
    return _elixir_leaf(shape) if elixir else format_term(shape)


def _elixir_leaf(shape: Shape) -> str:
    if isinstance(shape, bytes):
        return f'"{shape.decode(errors="backslashreplace")}"'
    if shape is None or not isinstance(shape, Atom):
        return ":undefined" if shape is None else format_term(shape)
    if shape == "nil" or shape.startswith("Elixir."):
        return module_text(shape)
    return f":{shape}" if _BARE_ELIXIR_ATOM.fullmatch(shape) else f':"{shape}"'
