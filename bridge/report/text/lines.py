"""A line of a text report, and how it wraps in a narrow terminal."""

from __future__ import annotations

import functools
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from rich.console import Console
from rich.text import Text

from bridge.report.wording import printable

Part = str | tuple[str, str]
"""Some text, alone or with its style."""

# A part is at most a sentence about several atoms, which have up to 255 characters each.
_MAX_PART = 2000
# Narrower than this, wrapping would leave a word or less on each row.
_MIN_ROOM = 16


class Line(NamedTuple):
    """`lead` is the indentation, with any number or word that hangs in it. Further rows are indented by `hang`."""

    lead: Text
    body: Text
    hang: int | None  # None keeps the line whole, as a line to paste must be.


def line(*parts: Part, lead: Part = "", hang: int | None = 0) -> Line:
    """Builds a line from text that is never read as markup. Its further rows start `hang` columns after its first."""
    pairs = [(part, "") if isinstance(part, str) else part for part in parts]
    body = Text.assemble(*((printable(text, _MAX_PART), style) for text, style in pairs))
    start = Text.assemble(lead)
    # Only a headline starts in the first column, so that no name can be wrapped into a false one.
    return Line(start, body, None if hang is None else max(len(start) + hang, 2))


BLANK = line()


def rows(lines: Iterable[Line], width: int | None) -> Iterator[Text]:
    """Wraps the lines at `width` columns. Without a width, each line stays whole."""
    for lead, body, hang in lines:
        if width is None or hang is None or len(lead) + body.cell_len <= width:
            yield lead + body
            continue
        # rich wraps at one width, so the first row is given the same room as the others.
        for number, row in enumerate(body.wrap(_console(), max(width - hang, _MIN_ROOM), overflow="fold")):
            row.rstrip()
            yield (Text(" " * hang) if number else lead) + row


@functools.cache
def _console() -> Console:
    """rich asks for a console to wrap with, and prints nothing on it."""
    return Console()
