"""Writes a shape as text, for the names and keys in a report."""

from __future__ import annotations

from bridge.model.facts import HIDDEN, Pairs, Ref, Shape
from bridge.term import Atom, Pid, format_term


def shape_text(shape: Shape, limit: int) -> str:
    """The shape in Erlang's syntax, with `_` for what is hidden, cut at `limit` characters."""
    text = _text(shape)
    return text if len(text) <= limit else text[: limit - 3] + "..."


def _text(shape: Shape) -> str:
    if shape is HIDDEN or isinstance(shape, Ref):
        return "_"
    if isinstance(shape, Pid):
        return f"<0.{shape.id}.{shape.serial}>"
    if isinstance(shape, tuple):
        return "{" + ",".join(map(_text, shape)) + "}"
    if isinstance(shape, list):
        return "[" + ",".join(map(_text, shape)) + "]"
    if isinstance(shape, Pairs):
        return "#{" + ",".join("_" if pair is HIDDEN else " => ".join(map(_text, pair)) for pair in shape.items) + "}"
    if isinstance(shape, str) and not isinstance(shape, Atom):
        return f'"{shape}"'
    return format_term(shape)
