"""Shows how far the reading of a large crash dump has come, on a terminal only."""

from __future__ import annotations

import contextlib
import sys
import time
from collections.abc import Iterator
from typing import TYPE_CHECKING

from bridge.dump.files import Progress
from bridge.report.wording import printable

if TYPE_CHECKING:
    import rich.progress

_QUIET_SECONDS = 0.5  # Most dumps are read sooner than this, and a bar would only flicker.
_MAX_TITLE = 60  # Characters. The bar needs the rest of the line.


@contextlib.contextmanager
def progress_bar() -> Iterator[Progress]:
    """The bar is on standard error, and is gone before the report is printed."""
    began = time.monotonic()
    bar: rich.progress.Progress | None = None
    with contextlib.ExitStack() as shown:

        def show(doing: str, done: int, total: int | None) -> None:
            nonlocal bar
            if time.monotonic() - began < _QUIET_SECONDS or not sys.stderr.isatty():
                return
            bar = bar or shown.enter_context(_new_bar())
            title = printable(doing, _MAX_TITLE)
            for task in bar.tasks:
                if task.description != title:
                    bar.remove_task(task.id)
            bar.update(bar.task_ids[0] if bar.tasks else bar.add_task(title, total=total), completed=done)

        yield show


def _new_bar() -> rich.progress.Progress:
    from rich import progress
    from rich.console import Console

    columns = (progress.TextColumn("{task.description}", markup=False), progress.BarColumn())
    return progress.Progress(*columns, progress.TaskProgressColumn(), console=Console(stderr=True), transient=True)
