"""The terms of a dump while they are being read, and before they are reduced to shapes."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, TypeAlias

MAX_TEXT_BYTES = 200  # Names and keys are shorter than this. Longer text is data.

Value: TypeAlias = Any
"""A `Pointer`, `Cons`, `MapNode`, `NIL`, a tuple of values, bytes, an integer, or a shape that holds no other."""

NIL = object()


class Pointer(bytes):
    """The address of a cell that has not been read yet."""

    __slots__ = ()


@dataclass(slots=True)
class Cons:
    head: Value
    tail: Value


@dataclass(slots=True)
class MapNode:
    """A small map has a tuple of `keys`, and its values as `children`.

    A large map is a tree, with no `keys`. Each of its children is a further node, or a `Cons` of a key and a value.
    """

    keys: Value
    children: list[Value]
