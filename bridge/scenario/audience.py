"""Sends the events of `ddbridge run` wherever they were asked for: standard output, a log and a page."""

from __future__ import annotations

import contextlib
import dataclasses
import os
import re
from collections.abc import Callable, Iterator
from pathlib import Path

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeElapsedColumn

from bridge.model.errors import ConfigError
from bridge.model.events import Cycle, Event, Member, Step
from bridge.report.jsonl import to_line
from bridge.report.page import PageFile
from bridge.report.saved.logfile import LogFile, check_log
from bridge.report.wording import printable
from bridge.scenario.model import Scenario
from bridge.scenario.runner import Outcome
from bridge.scenario.showing import ManyRuns, OneRun

_WORKER = re.compile(r"(\d+)\.\d+")


@contextlib.contextmanager
def progress_bar(total: int, *, shown: bool = True) -> Iterator[Callable[[str], None]]:
    """Gives a function to call after each run, with a remark. The bar is on standard error, if that is a terminal."""
    console = Console(stderr=True)
    columns = (BarColumn(), MofNCompleteColumn(), TimeElapsedColumn(), TextColumn("{task.description}", markup=False))
    hidden = not (shown and console.is_terminal)
    with Progress(*columns, console=console, transient=True, redirect_stdout=False, disable=hidden) as progress:
        task = progress.add_task("", total=total)
        yield lambda remark: progress.update(task, advance=1, description=remark)


def check_paths(file: Path, log: Path | None, report: Path | None) -> None:
    """Refuses what could not be written, or would overwrite another of the three."""
    paths = [os.path.realpath(path) for path in (file, log, report) if path]
    if len(set(paths)) < len(paths):
        raise ConfigError("the scenario, --log and --report must be three different files")
    if log:
        check_log(log)


class Audience:
    """`view` is None for JSON on standard output. Of many runs, the page shows the first deadlock, or else the last."""

    def __init__(
        self, view: OneRun | ManyRuns | None, runs: int, log: Path | None, report: Path | None, file: Path
    ) -> None:
        self._view = view
        self._prints_steps = runs == 1
        self._title = f"ddbridge run {printable(file.name)}"
        self._page = PageFile(report, title=self._title) if report else None
        self._page_is_final = False
        self._log_path = log
        self._log: LogFile | None = None
        self.wants_steps = bool(log or report) or (view.wants_steps if view else self._prints_steps)

    def began(self, scenario: Scenario, seed: int) -> None:
        if self._log_path and not self._log:  # Only now, so that a failure to connect leaves an older log alone.
            self._log = LogFile(self._log_path)
        if self._page and not self._page_is_final:
            self._page = PageFile(self._page.path, title=f"{self._title} --seed {seed}")
        if self._view:
            self._view.began(scenario)

    def add(self, event: Event) -> None:
        if self._page and not self._page_is_final:
            self._page.add(event)
        if self._log:
            self._log.add(event if self._log.is_table else _by_number(event))
        if self._view:
            self._view.add(event)
        elif self._prints_steps or not isinstance(event, Step):
            print(to_line(_by_number(event)), flush=True)

    def ended(self, scenario: Scenario, seed: int, outcome: Outcome) -> None:
        self._page_is_final |= outcome.verdict == "deadlock"
        if self._view:
            self._view.ended(scenario, seed, outcome)

    def close(self, *, complete: bool) -> None:
        if self._log:
            self._log.close()
        if self._page and (complete or self._page_is_final):
            self._page.write()
        if self._view:
            self._view.close()


def _by_number(event: Event) -> Event:
    """In JSON a member's name is the number of its service, so worker `4.1` is `4`. Its pid tells it apart."""

    def renamed(members: tuple[Member, ...]) -> tuple[Member, ...]:
        found = ((member, _WORKER.fullmatch(member.label)) for member in members)
        return tuple(dataclasses.replace(member, name=worker[1]) if worker else member for member, worker in found)

    if isinstance(event, Cycle):
        return dataclasses.replace(event, cycle=renamed(event.cycle), blocked=renamed(event.blocked))
    return event
