"""Sends a command's events to standard output, and to a page if one was asked for."""

from __future__ import annotations

import functools
import os
import sys
from pathlib import Path
from typing import TYPE_CHECKING

from bridge.model.events import DumpRead, Event
from bridge.report.jsonl import line_pieces

if TYPE_CHECKING:
    from rich.console import Console


class Output:
    """Raises at once if the page could not be written. rich and the page are imported only when needed."""

    def __init__(self, output_format: str, report: Path | None = None, title: str = "") -> None:
        self.is_text = output_format == "text"
        self._dumped: set[str] = set()
        self._page = None
        if report:
            from bridge.report.page import PageFile

            self._page = PageFile(report, title=title)

    @functools.cached_property
    def console(self) -> Console:
        from rich.console import Console

        class Plain(Console):
            def on_broken_pipe(self) -> None:
                raise BrokenPipeError  # rich would exit with 1, which means a deadlock here.

        console = Plain(highlight=False, markup=False, emoji=False, soft_wrap=True)
        if reconfigure := getattr(console.file, "reconfigure", None):
            reconfigure(errors="backslashreplace")  # A name must not fail a terminal that is not UTF-8.
        return console

    def add(self, event: Event) -> None:
        self.keep(event)
        if not self.is_text:
            sys.stdout.writelines(line_pieces(event))
            print(flush=True)
            return
        from bridge.report.text import render

        if isinstance(event, DumpRead):
            self._dumped.add(event.node)
        # A pipe gets each line whole, for grep.
        wraps = self.console.is_terminal or "COLUMNS" in os.environ
        if text := render(event, width=self.console.width if wraps else None, dumped=self._dumped):
            self.console.print(text)

    def keep(self, event: Event) -> None:
        """Puts `event` on the page alone."""
        if self._page:
            self._page.add(event)

    def say(self, line: str) -> None:
        """Prints a remark for a person. JSON output leaves it out."""
        if self.is_text:
            self.console.print(line)

    def write_page(self) -> None:
        if self._page:
            self._page.write()
