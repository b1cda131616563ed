"""Shows a scenario's steps as text: in a column for each service if those fit, and else in one plain row a step."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

from rich.cells import cell_len, set_cell_size
from rich.color import ColorSystem
from rich.style import Style

from bridge.model.events import Step
from bridge.report.wording import printable

# The width of the column of times, which holds 99999.99 ms.
_TIME = 8
# A longer name is cut, so that one service cannot widen every column.
_LONGEST_NAME = 12
# The header is repeated after this many rows, so that one is usually on the screen.
_HEADER_EACH = 40
_STYLES = {
    "call": "cyan",
    "reply": "green",
    "lock": "yellow",
    "unlock": "yellow",
    "probe": "magenta",
    "alarm": "bold red",
    "done": "bold",
    "header": "bold",
    "line": "dim",
}


class EventLog:
    """Sessions share the first column. Under each service runs `.` while it is free and `|` while it waits."""

    def __init__(self, services: Sequence[str], sessions: Sequence[str], width: int, *, colour: bool) -> None:
        self._width = width
        self._colour = colour
        self._columns = {service: at for at, service in enumerate(services)}
        service, session = (min(max(map(cell_len, names), default=1), _LONGEST_NAME) for names in (services, sessions))
        self._name = max(service, session, len("who"))
        self._first = max(len("sessions"), session + len(" call ") + service) + 1
        least, roomy = len("probe ") + service + 1, len("reply ") + max(service, session) + 2
        self._cell = min(roomy, (width - _TIME - 1 - self._first) // max(1, len(services)))
        self._has_columns = self._cell >= least
        self._waiting: set[str] = set()
        self._rows = 0

    def lines(self, step: Step) -> Iterator[str]:
        if not self._rows or (self._has_columns and not self._rows % _HEADER_EACH):
            yield self._paint("header", self._header())
        self._rows += 1
        when = f"{step.at_ms:{_TIME}.2f} " if step.at_ms < 1e5 else f"{step.at_ms:{_TIME}.0f} "
        yield when + (self._in_columns(step) if self._has_columns else self._in_a_row(step))

    def _header(self) -> str:
        if not self._has_columns:
            return f"{'ms':>{_TIME}} {'who':<{self._name}} does"
        names = "".join(_fit(name, self._cell) for name in self._columns)
        return f"{'ms':>{_TIME}} {_fit('sessions', self._first)}{names}".rstrip()

    def _in_columns(self, step: Step) -> str:
        if step.action in ("lock", "unlock"):
            (self._waiting.add if step.action == "lock" else self._waiting.discard)(step.service)
        own = self._columns.get(step.service)
        # A cell's words may run on over the lines to its right.
        words = _words(step) if own is not None else f"{step.service} {_words(step)}"
        start = 0 if own is None else self._first + own * self._cell
        marks = ("|" if name in self._waiting else "." for name in self._columns)
        lines = " " * self._first + "".join(mark.ljust(self._cell) for mark in marks)
        words = _fit(words, min(cell_len(words), self._width - _TIME - 1 - start) + 1).rstrip()
        end = start + cell_len(words)
        rest = (" " + lines[end + 1 :]).rstrip()
        return self._paint("line", lines[:start]) + self._paint(step.action, words) + self._paint("line", rest)

    def _in_a_row(self, step: Step) -> str:
        words = _words(step)
        if step.action == "alarm":
            words += f" {step.detail}"
        elif step.action in ("call", "reply", "cast") and step.detail not in (step.service, step.peer):
            words += f" ({step.detail})"
        room = max(self._width - _TIME - self._name - 2, len("unlock"))
        return _fit(step.service, self._name + 1) + self._paint(step.action, _fit(words, room + 1).rstrip())

    def _paint(self, kind: str, text: str) -> str:
        if not (self._colour and kind in _STYLES):
            return text
        return Style.parse(_STYLES[kind]).render(text, color_system=ColorSystem.STANDARD)


def _words(step: Step) -> str:
    if step.action == "alarm":
        return "ALARM"
    if step.action == "wait":
        return f"wait {(step.detail or '').removesuffix(' ms')}"
    return step.action if step.peer is None else f"{step.action} {step.peer}"


def _fit(text: str, width: int) -> str:
    """Pads or cuts `text` to exactly `width` cells, of which the last is blank. `~` marks a cut."""
    text = printable(text)
    if cell_len(text) >= width:
        text = set_cell_size(text, width - 2) + "~"
    return set_cell_size(text, width)
