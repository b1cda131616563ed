"""Shows how far the reading of a large crash dump has come, on a terminal only."""

from __future__ import annotations

import asyncio
import contextlib
import sys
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
    bar: rich.progress.Progress | None = None
    latest: tuple[str, int, int | None] = ("Reading", 0, None)

    def show(doing: str, done: int, total: int | None) -> None:
        nonlocal latest
        latest = doing, done, total
        if bar:
            title = printable(doing, _MAX_TITLE)
            for task in bar.tasks:
                if task.description != title:
                    bar.remove_task(task.id)
            bar.update(bar.task_ids[0] if bar.tasks else bar.add_task(title, total=total), completed=done)

    def start() -> None:
        nonlocal bar
        bar = shown.enter_context(_new_bar())
        show(*latest)

    with contextlib.ExitStack() as shown:
        if sys.stderr.isatty():
            shown.callback(asyncio.get_running_loop().call_later(_QUIET_SECONDS, start).cancel)
        yield show


def _new_bar() -> rich.progress.Progress:
    from rich import progress
    from rich.console import Console

    columns = (progress.TextColumn("{task.description}", markup=False), progress.BarColumn())
    return progress.Progress(*columns, progress.TaskProgressColumn(), console=Console(stderr=True), transient=True)
