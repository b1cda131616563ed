"""Reads the `=proc_stack` section of a process into frames, as erlang_src/agent/ddbridge_frames.erl reads a backtrace."""

from __future__ import annotations

import re
from collections.abc import Iterator
from typing import NamedTuple

from bridge.dump import printed
from bridge.dump.cells import Heap, Malformed
from bridge.dump.files import Text
from bridge.dump.index import Span
from bridge.dump.shapes import shape_of
from bridge.dump.terms import Value
from bridge.model.facts import HIDDEN, TRACE_DEPTH, Frame, Function, Place, Shape

_FRAMES_AT_EACH_END = 48  # A wait shows in the innermost frames, and a behaviour's request in the outermost.
_BYTES_AT_EACH_END = 1 << 17  # A runaway recursion leaves gigabytes of stack. This much holds hundreds of frames.
_TRACE_BYTES = 1 << 14
_SLOT_PARTS = 256  # The rules look for a tag, a pid and a reference near the top of a slot.
_WIDE_SLOT_PARTS = 100_000  # A rule may need a whole queue or table. A live node prints no more parts than this.
_WIDE_STACK_PARTS = 3 * _WIDE_SLOT_PARTS  # Many slots may hold the same table, so all wide ones share this many.
_PROLOGUE_BYTES = 32  # In compiled code, no call returns to this near the start of its function.

_RETURN = rb"\n0x[0-9A-Fa-f]+:SReturn addr 0x[0-9A-Fa-f]+ \(([^\n]*)\)(?=\n)"
_LINE = re.compile(_RETURN + rb"|\n(?:y\d+|0x[0-9A-Fa-f]+):(?!S)(?:A([0-9A-F]{1,3}):)?")
_RETURN_OR_ATOM = re.compile(_RETURN + rb"|\n(?:y\d+|0x[0-9A-Fa-f]+):A([0-9A-F]{1,3}):")
_OFFSET = re.compile(rb" \+ (\d{1,10})\Z")


class _Written(NamedTuple):
    """A frame as it is written: the text of its return address, and where each of its slots starts."""

    heading: bytes
    slots: list[int]


def trace(text: Text, span: Span | None, current: Function | None) -> tuple[Place, ...]:
    """The stack trace. As on a live node, a function that calls itself from one place is listed once."""
    lines = text.read(span.start, min(span.end, span.start + _TRACE_BYTES)) if span else b""
    functions, last = [current] if current else [], b""
    for function, (heading, _) in _named(list(_frames(lines, _RETURN_OR_ATOM))[1:]):
        if heading != last and len(functions) < TRACE_DEPTH:
            functions.append(function)
        last = heading
    return tuple(map(Place, functions))


def frames(text: Text, span: Span, heap: Heap, current: Function | None, wide: str, with_text: str) -> Iterator[Frame]:
    """The frames, innermost first. In those of the module `wide` slots are cut late; in `with_text`, text is kept."""
    if span.end - span.start <= 2 * _BYTES_AT_EACH_END:
        lines = text.read(*span)
    else:
        inner = text.read(span.start, span.start + _BYTES_AT_EACH_END)
        outer = text.read(span.end - _BYTES_AT_EACH_END, span.end)
        lines = inner[: inner.rfind(b"\n0x")] + outer[outer.find(b"\n0x") :]
    top, *below = _frames(lines, _LINE)
    named = list(_named(below))
    # A process that was caught while it took in new messages shows its current function twice.
    if current and (top.slots or not named or named[0][0] != current):
        named.insert(0, (current, top))
    del named[_FRAMES_AT_EACH_END:-_FRAMES_AT_EACH_END]

    wide_parts = _WIDE_STACK_PARTS
    for function, written in named:
        slots: list[Shape] = []
        for at in written.slots:
            value = _slot(heap, lines, at)
            parts = max(_SLOT_PARTS, min(wide_parts, _WIDE_SLOT_PARTS)) if function.module == wide else _SLOT_PARTS
            shape, left = shape_of(heap, value, parts, text=function.module == with_text, is_slot=True)
            if isinstance(shape, tuple) and shape[:1] in (("via",), ("global",)):
                shape, left = shape_of(heap, value, parts, text=True, is_slot=True)
            wide_parts -= parts - left
            slots.append(shape)
        yield Frame(function, tuple(slots))


def _slot(heap: Heap, lines: bytes, at: int) -> Value:
    try:
        return heap.element(lines, at)[0]
    except Malformed:
        heap.losses += 1
        return HIDDEN


def _frames(lines: bytes, pattern: re.Pattern[bytes]) -> Iterator[_Written]:
    """The first is the frame of the current function. An atom in a slot is skipped, since it may look like frames."""
    frame, at = _Written(b"", []), 0
    while line := pattern.search(lines, at):
        at = line.end()
        if line[1] is None:
            frame.slots.append(line.start(2) - 1 if line[2] else at)
            at += int(line[2] or b"0", 16)
        elif line[1] != b"invalid":  # With frame pointers, each frame has a second line, which names no function.
            yield frame
            frame = _Written(line[1], [])
    yield frame


def _named(written: list[_Written]) -> Iterator[tuple[Function, _Written]]:
    """Call tracing adds a frame of an unknown function, and after it one that points into a function's prologue."""
    follows_unknown = False
    for frame in written:
        function = printed.function(frame.heading)
        offset = _OFFSET.search(frame.heading) if follows_unknown else None
        if function and not (offset and int(offset[1]) <= _PROLOGUE_BYTES):
            yield function, frame
        follows_unknown = frame.heading == b"unknown function"
