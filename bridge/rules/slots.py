"""Small searches in frames. OTP promises no layout, so the rules match slots by shape and not by number."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

from bridge.model.facts import Frame, Ref, Shape, parts
from bridge.term import Pid


def slots_of(frames: Sequence[Frame], module: str, prefix: str = "") -> list[Shape]:
    """The slots that are in use, in every frame of `module` whose function's name starts with `prefix`."""
    return [
        slot
        for function, slots in frames
        if function.module == module and function.name.startswith(prefix)
        for slot in slots
        if slot != []
    ]


def refs(shapes: Iterable[Shape]) -> list[Ref]:
    """The references among `shapes` themselves, sorted and without repeats. Use `within` to look inside them."""
    return sorted({shape for shape in shapes if isinstance(shape, Ref)})


def pids(shapes: Iterable[Shape]) -> list[Pid]:
    return list(dict.fromkeys(shape for shape in shapes if isinstance(shape, Pid)))


def integers(shapes: Iterable[Shape]) -> list[int]:
    return [shape for shape in shapes if type(shape) is int]  # A bool is an int too, but here it is an atom.


def within(shapes: Iterable[Shape]) -> list[Shape]:
    return [part for shape in shapes for part in parts(shape)]


def timeout_in(slots: Sequence[Shape]) -> int | None:
    """The timeout of a frame whose only number is its timeout."""
    return None if "infinity" in slots else max(integers(slots), default=None)
