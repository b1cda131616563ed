"""Shows the runs of `ddbridge run` to a person: the event log of one, or the outcomes of many."""

from __future__ import annotations

import contextlib
import os
import textwrap
from collections import Counter
from collections.abc import Callable, Iterator

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeElapsedColumn
from rich.text import Text

from bridge.model.events import Deadlock, Event, Finished, Step
from bridge.report.text import render
from bridge.report.text.eventlog import EventLog
from bridge.report.wording import count_of
from bridge.scenario.model import Scenario
from bridge.scenario.runner import Outcome

_PIPE_WIDTH = 120  # A pipe has no width of its own.
_MOST_OUTCOMES = 20  # This many rows fit on a screen. Rarer outcomes share one row.
_LONGEST_PATH = 12  # A cycle of more services is abridged, so that it fits on a line.


@contextlib.contextmanager
def progress_bar(total: int, *, shown: bool = True) -> Iterator[Callable[[str], None]]:
    """Gives a function to call after each run, with a remark. The bar is on standard error, if that is a terminal."""
    console = Console(stderr=True)
    columns = (BarColumn(), MofNCompleteColumn(), TimeElapsedColumn(), TextColumn("{task.description}", markup=False))
    hidden = not (shown and console.is_terminal)
    with Progress(*columns, console=console, transient=True, redirect_stdout=False, disable=hidden) as progress:
        task = progress.add_task("", total=total)
        yield lambda remark: progress.update(task, advance=1, description=remark)


def _width(console: Console) -> int:
    return console.width if console.is_terminal or "COLUMNS" in os.environ else _PIPE_WIDTH


class OneRunView:
    """Prints each step as it comes, and the cycles at the end."""

    wants_steps = True

    def __init__(self, console: Console, monitored: bool) -> None:
        self._console = console
        self._monitored = monitored
        self._deadlocks: list[Deadlock] = []

    def began(self, scenario: Scenario) -> None:
        services = [scenario.labels[actor] for actor in scenario.in_order()]
        sessions = [scenario.labels[actor] for actor in scenario.sessions]
        colour = self._console.color_system is not None and not self._console.no_color
        self._log = EventLog(services, sessions, _width(self._console), colour=colour)

    def add(self, event: Event) -> None:
        if isinstance(event, Step):  # Steps bypass rich, which takes ten times as long to print a line.
            print(*self._log.lines(event), sep="\n", file=self._console.file, flush=True)
        elif isinstance(event, Deadlock):
            self._deadlocks.append(event)
        elif not isinstance(event, Finished):
            self._console.print(render(event))

    def ended(self, scenario: Scenario, seed: int, outcome: Outcome) -> None:
        self._console.print()
        calls, probes = count_of(outcome.count("calls"), "call", "calls"), outcome.count("probes")
        again = f"; --seed {seed} repeats its random choices" if scenario.is_random else ""
        self._say(f"{calls} and {count_of(probes, 'probe', 'probes')} in {outcome.seconds:.2f} s{again}.", "dim")
        for deadlock in self._deadlocks:
            homes: dict[str, list[str]] = {}
            for member in deadlock.cycle:
                homes.setdefault(f"{member.node} ({member.runtime})", []).append(member.label)
            self._say("; ".join(f"{_names_or_count(labels)} on {home}" for home, labels in homes.items()) + ".", "dim")
        for cycle in outcome.cycles:
            self._say(f"{'DEADLOCK' if self._monitored else 'STUCK, and no monitor to say so'}: {cycle}", "bold red")
        if outcome.verdict == "terminated":
            self._say("TERMINATED: every session got its reply.", "bold green")
        elif outcome.verdict == "timeout":
            self._say("TIMEOUT: some sessions are unfinished.", "bold yellow")

    def close(self) -> None:
        """Does nothing, since every line has been printed."""

    def _say(self, line: str, style: str) -> None:
        # Only a terminal gets wrapped lines, so that grep finds a whole cycle in a pipe.
        lines = [line]
        if self._console.is_terminal:
            lines = textwrap.wrap(line, self._console.width, subsequent_indent="  ", break_on_hyphens=False)
        self._console.print(Text("\n".join(lines), style))


class ManyRunsView:
    """Prints how often each outcome occurred, with the first seed that gave it."""

    wants_steps = False

    def __init__(self, console: Console, generated: bool) -> None:
        self._console = console
        self._generated = generated
        self._counts: Counter[str] = Counter()
        self._seeds: dict[str, int] = {}

    def began(self, scenario: Scenario) -> None:
        """Does nothing, since this view prints only at the end."""

    def add(self, event: Event) -> None:
        """Does nothing, since this view counts only outcomes."""

    def ended(self, scenario: Scenario, seed: int, outcome: Outcome) -> None:
        if self._generated:  # Generated systems all differ, so they are grouped by size and not by cycle.
            what = f"{outcome.verdict}, {len(scenario.services):,} services"
        else:
            what = ": ".join(filter(None, (outcome.verdict, "; ".join(map(_abridged, outcome.cycles)))))
        self._counts[what] += 1
        self._seeds.setdefault(what, seed)

    def close(self) -> None:
        for line in self._lines() if self._counts else ():
            self._console.print(line)

    def _lines(self) -> Iterator[str]:
        total, width = self._counts.total(), max(len("seed"), *(len(str(seed)) for seed in self._seeds.values()))
        rows = list(self._counts.items()) if self._generated else self._counts.most_common(_MOST_OUTCOMES)
        yield f"{'runs':>7} {'share':>5} {'seed':>{width}}  outcome"
        for what, count in rows:
            yield f"{count:>7,} {count / total:>5.0%} {self._seeds[what]:>{width}}  {what}"
        if rest := total - sum(count for _, count in rows):
            yield f"{rest:>7,} {rest / total:>5.0%} {'':>{width}}  {len(self._counts) - len(rows):,} rarer outcomes"


def _names_or_count(labels: list[str]) -> str:
    return ", ".join(labels) if len(labels) <= _LONGEST_PATH else f"{len(labels):,} services"


def _abridged(path: str) -> str:
    names = path.split(" -> ")
    return path if len(names) <= _LONGEST_PATH else f"{' -> '.join(names[:3])} -> ... ({len(names) - 1:,} services)"
