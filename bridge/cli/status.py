"""Keeps a live line of counts under the reports of `attach`, on a terminal only."""

from __future__ import annotations

import contextlib
import sys
import time
from collections.abc import Iterator
from datetime import timedelta

from bridge.beam.watcher import Watcher, statistics_of
from bridge.cli.output import Output
from bridge.model.events import Event
from bridge.report.wording import count_of


@contextlib.contextmanager
def status_line(output: Output, watcher: Watcher) -> Iterator[None]:
    if not (output.is_text and sys.stdout.isatty()):
        yield
        return
    from rich.live import Live
    from rich.text import Text

    began, deadlocks = time.monotonic(), 0

    # rich draws the line in a thread of its own, so the deadlocks are counted here, in the watcher's thread.
    def count_deadlocks(_: Event) -> None:
        nonlocal deadlocks
        deadlocks = len(watcher.deadlocks)

    watcher.subscribe(count_deadlocks)

    def line() -> Text:
        now = statistics_of(watcher)
        parts = [
            count_of(len(now.attached), "node", "nodes") + (f" ({len(now.lost)} out of reach)" if now.lost else ""),
            count_of(sum(now.processes.values()), "process", "processes"),
            *([f"{now.proxied} proxied"] if now.proxied else []),
            str(timedelta(seconds=int(time.monotonic() - began))),
            "Ctrl-C to leave",
        ]
        style = "bold red" if deadlocks else "yellow" if now.lost else "green"
        verdict = (count_of(deadlocks, "deadlock", "deadlocks"), style)
        return Text.assemble(verdict, (" | " + " | ".join(parts), "dim"), no_wrap=True, overflow="ellipsis")

    with Live(console=output.console, get_renderable=line, refresh_per_second=2, transient=True):
        yield
