"""Where the events of `exec` go: standard error, and the files that were asked for."""

from __future__ import annotations

import contextlib
import logging
import os
import select
import sys
import termios
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from bridge.model.errors import BridgeError, ConfigError
from bridge.model.events import Event, NodeUp
from bridge.report.jsonl import line_pieces
from bridge.report.wording import printable

_STDERR = 2


class Reporter:
    """Raises `ConfigError` at once if a file cannot be written. A later failure is said, and harms nothing else.

    It writes in a thread of its own, so that a reader that stalls does not stall the watch. rich and the page are
    imported only when needed, since the command waits for our start.
    """

    def __init__(self, events: Path | None, report: Path | None, title: str) -> None:
        self._page = None
        if report:
            from bridge.report.page import PageFile

            self._page = PageFile(report, title=title)
        try:
            self._events = events.open("w", encoding="ascii") if events else None
        except OSError as error:
            raise ConfigError(f"cannot write the events to {events}: {error.strerror}") from None
        self._thread = ThreadPoolExecutor(1, "ddbridge-reporter")

    def add(self, event: Event) -> None:
        self._later(self._save, event)
        if not isinstance(event, NodeUp):  # A run without a deadlock shows only the command's own output.
            self._later(_show, event)
            self._later(self._write_page)

    def say(self, line: str) -> None:
        self._later(_say, line)

    def flush(self) -> None:
        self._thread.submit(lambda: None).result()

    def close(self) -> None:
        self._thread.shutdown()
        self._write_page()
        if self._events:
            self._events.close()

    def _later(self, work: Callable[..., None], *arguments: object) -> None:
        def logging_failure() -> None:
            try:
                work(*arguments)
            except Exception:
                logging.getLogger("bridge.executing").exception("this is a bug in ddbridge")

        self._thread.submit(logging_failure)

    def _save(self, event: Event) -> None:
        if self._page:
            self._page.add(event)
        if file := self._events:
            try:
                file.writelines(line_pieces(event))
                print(file=file, flush=True)
            except OSError as error:
                _say(f"cannot write the events to {file.name}: {error.strerror}")
                self._events = None
                with contextlib.suppress(OSError):
                    file.close()

    def _write_page(self) -> None:
        try:
            if self._page:
                self._page.write()
        except BridgeError as error:
            _say(str(error))


def _say(line: str) -> None:
    _write(f"ddbridge: {printable(line, 2000)}\n")


def _show(event: Event) -> None:
    from rich.console import Console

    from bridge.report.text import render

    console = Console(stderr=True, highlight=False, markup=False, emoji=False, soft_wrap=True)
    # A pipe gets each line whole, for grep.
    if text := render(event, width=console.width if console.is_terminal else None):
        with console.capture() as captured:
            console.print(text)
        _write("\n" + captured.get())  # The command may be in the middle of a line.


def _write(text: str) -> None:
    """The command shares standard error, and may have made it raw or non-blocking."""
    with contextlib.suppress(termios.error):
        raw = ~termios.tcgetattr(_STDERR)[1] & (termios.OPOST | termios.ONLCR)
        text = text.replace("\n", "\r\n") if raw else text
    if not sys.stderr:  # It was closed when we started, so its number may be another file's by now.
        return
    data = memoryview(text.encode(sys.stderr.encoding, "backslashreplace"))
    with contextlib.suppress(OSError):
        while data:
            try:
                data = data[os.write(_STDERR, data) :]
            except BlockingIOError:
                select.select([], [_STDERR], [])
