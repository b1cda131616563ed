"""Saves a scenario's events as JSON lines or as CSV."""

from __future__ import annotations

import csv
from collections.abc import Iterable
from pathlib import Path

from bridge.model.errors import ConfigError
from bridge.model.events import Cycle, Event, Finished, Step
from bridge.report.files.writing import check_writable
from bridge.report.jsonl import to_line
from bridge.report.wording import printable

_COLUMNS = ("run", "at_ms", "service", "action", "peer", "detail")


def check_log(path: Path) -> None:
    """Raises ConfigError unless a log can be saved at `path`. It changes nothing."""
    if path.suffix.lower() not in (".jsonl", ".csv"):
        raise ConfigError(f"the log {printable(str(path))} must end in .jsonl or .csv")
    check_writable(path, "the log")


def as_text(cell: object) -> object:
    """Puts an apostrophe before text that begins like a formula, which a spreadsheet would otherwise run."""
    return f"'{cell}" if isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@")) else cell


class LogFile:
    """The log is written as events come, so that an interrupted run leaves what it had."""

    def __init__(self, path: Path) -> None:
        self._file = path.open("w", encoding="utf-8", newline="")
        self.is_table = path.suffix.lower() == ".csv"
        self._table = csv.writer(self._file) if self.is_table else None
        self._run, self._at_ms = 1, 0.0
        self._row(_COLUMNS)

    def add(self, event: Event) -> None:
        if not self._table:
            self._file.write(to_line(event) + "\n")
        elif isinstance(event, Step):
            self._at_ms = event.at_ms
            self._row((self._run, event.at_ms, event.service, event.action, event.peer, event.detail))
        elif isinstance(event, Cycle):
            self._row((self._run, self._at_ms, None, event.event, None, event.path))
        elif isinstance(event, Finished):
            self._row((self._run, self._at_ms, None, event.event, None, event.verdict))
            self._run, self._at_ms = self._run + 1, 0.0

    def close(self) -> None:
        self._file.close()

    def _row(self, cells: Iterable[object]) -> None:
        if self._table:
            self._table.writerow(map(as_text, cells))
