"""Sends the events of `ddbridge run` wherever they were asked for: standard output, a log and a page."""

from __future__ import annotations

import dataclasses
import os
import re
from pathlib import Path

from bridge.model.errors import ConfigError
from bridge.model.events import Cycle, Event, Member, Step
from bridge.report.jsonl import to_line
from bridge.report.page import PageFile
from bridge.report.saved.logfile import LogFile, check_log
from bridge.report.wording import printable
from bridge.scenario.console import ManyRunsView, OneRunView
from bridge.scenario.model import Scenario
from bridge.scenario.runner import Outcome

_WORKER_LABEL = re.compile(r"(\d+)\.\d+")


def check_paths(file: Path, log: Path | None, report: Path | None) -> None:
    """Refuses a log that cannot be written, and any of the three paths that would overwrite another."""
    paths = [os.path.realpath(path) for path in (file, log, report) if path]
    if len(set(paths)) < len(paths):
        raise ConfigError("the scenario, --log and --report must be three different files")
    if log:
        check_log(log)


class Outputs:
    """The outputs of one command. Without a `view`, events go to standard output as JSON.

    The page shows one run: the first that deadlocked, or else the last.
    """

    def __init__(
        self, view: OneRunView | ManyRunsView | None, runs: int, log: Path | None, report: Path | None, file: Path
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
        # The log is opened this late so that a failure to connect does not empty an older log.
        if self._log_path and not self._log:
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
        """Finishes the outputs. Unless the runs are `complete`, the page is written only if it shows a deadlock."""
        if self._log:
            self._log.close()
        if self._page and (complete or self._page_is_final):
            self._page.write()
        if self._view:
            self._view.close()


def _by_number(event: Event) -> Event:
    """In JSON a member's name is the number of its service, so `4.1`, the first worker of 4, is `4`."""

    def renamed(members: tuple[Member, ...]) -> tuple[Member, ...]:
        found = ((member, _WORKER_LABEL.fullmatch(member.label)) for member in members)
        return tuple(dataclasses.replace(member, name=worker[1]) if worker else member for member, worker in found)

    if isinstance(event, Cycle):
        return dataclasses.replace(event, cycle=renamed(event.cycle), blocked=renamed(event.blocked))
    return event
