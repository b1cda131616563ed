"""Repeats the evaluation of Rowicki, Francalanza and Scalas (OOPSLA 2025, section 7.2), and saves what it measures.

The sweep counts messages for each size of system and each probe delay. The time series follows one system that
deadlocks, once for each delay.
"""

from __future__ import annotations

import csv
import importlib.util
import io
import logging
import statistics
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from bridge.model.errors import ConfigError
from bridge.report.files.writing import check_writable, replace_file
from bridge.report.wording import printable
from bridge.scenario import schema
from bridge.scenario.console import progress_bar
from bridge.scenario.generator import generate
from bridge.scenario.model import GeneratedRuns
from bridge.scenario.placement import Setup, open_placement
from bridge.scenario.runner import run_once
from bridge.scenario.trials import BETWEEN_SERVICES, KINDS, Trial, grouped, mean_count, mode_name

DEFAULT_SIZES = (
    GeneratedRuns(20, 16),
    GeneratedRuns(20, 128),
    GeneratedRuns(10, 1000),
    GeneratedRuns(5, 4000),
    GeneratedRuns(3, 11_000),
)
SWEEP_DELAYS_MS = (None, 0, 100, 1000)
"""None is the baseline with no monitors."""
SERIES_DELAYS_MS = (0, 1000, 5000)
SERIES_SIZE = 1000
SERIES_PACE_MS = 1000  # At this pace many healthy waits outlast the middle delay, and none outlasts the longest.
PLOTS = ("services", "probes", "all", "series")
_RUN_SECONDS = 600.0  # The largest default system takes about 15 s, so only a stuck run meets this limit.


def choose_sizes(file: Path | None, runs: int | None, max_size: int | None) -> list[GeneratedRuns]:
    """The sizes of system to run, and how often: those of a bench `file` or the default ones, as the options allow."""
    source = schema.load(file) if file else list(DEFAULT_SIZES)
    if not isinstance(source, list):
        raise ConfigError(f"{printable(str(file))} has no {{bench, [...]}}; `ddbridge run` takes its sessions")
    sizes = [
        GeneratedRuns(runs or entry.runs, entry.size) for entry in source if entry.size <= (max_size or entry.size)
    ]
    if not sizes:
        raise ConfigError(f"--max-size leaves no system; the smallest has {min(each.size for each in source)} services")
    return sizes


@dataclass
class Bench:
    """The experiments and their results. Every mode runs the same systems, whose seeds count up from `seed`."""

    sizes: Sequence[GeneratedRuns]
    place: str
    seed: int
    sweep: list[Trial] = field(default_factory=list)
    series: list[Trial] = field(default_factory=list)

    async def run(self, folder: Path, *, plots: bool) -> list[Path]:
        """Runs the experiments, and returns the files that it wrote. It checks first that it can write them."""
        if plots and not importlib.util.find_spec("matplotlib"):
            raise ConfigError("plots need matplotlib; pip install matplotlib, or give --no-plots")
        tables = [folder / "runs.csv", folder / "series.csv"]
        pictures = [folder / f"bench-{name}.png" for name in PLOTS if plots]
        try:
            folder.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise ConfigError(f"cannot make the folder {printable(str(folder))}: {error.strerror}") from None
        for path in (*tables, *pictures):
            check_writable(path)
        logging.getLogger(
            "bridge.deadlock"
        ).disabled = True  # The deadlocks are expected, so the node need not log them.
        total = len(SWEEP_DELAYS_MS) * sum(entry.runs for entry in self.sizes) + len(SERIES_DELAYS_MS)
        try:
            with progress_bar(total) as advance:
                await self._sweep(advance)
                await self._series(advance)
        finally:  # An interrupted bench still saves what it has measured.
            for path, trials, rows in zip(tables, (self.sweep, self.series), (_run_rows, _series_rows), strict=True):
                if trials:
                    _write_table(path, rows(trials))
        if plots:
            from bridge.scenario import plots as drawing

            for path, picture in zip(pictures, drawing.draw(self.sweep, self.series, self.place), strict=True):
                replace_file(path, picture)
        return [*tables, *pictures]

    def _setup(self, delay_ms: int | None) -> Setup:
        return Setup(place=self.place, monitored=delay_ms is not None, probe_delay=(delay_ms or 0) / 1000)

    async def _sweep(self, advance: Callable[[str], None]) -> None:
        for delay_ms in SWEEP_DELAYS_MS:
            async with open_placement(self._setup(delay_ms)) as placement:
                for runs, size in self.sizes:
                    for seed in range(self.seed, self.seed + runs):
                        outcome = await run_once(placement, generate(size, seed), seed, _RUN_SECONDS)
                        self.sweep.append(Trial(size, delay_ms, seed, outcome))
                        advance(f"{mode_name(delay_ms)}, {size:,} services")

    async def _series(self, advance: Callable[[str], None]) -> None:
        size = min(SERIES_SIZE, max(entry.size for entry in self.sizes))
        system = generate(size, self.seed, SERIES_PACE_MS, ring_share=1)
        for delay_ms in SERIES_DELAYS_MS:
            async with open_placement(self._setup(delay_ms)) as placement:
                outcome = await run_once(placement, system, self.seed, _RUN_SECONDS)
                self.series.append(Trial(size, delay_ms, self.seed, outcome))
                advance(f"time series, {mode_name(delay_ms)}")

    def summary(self) -> Iterator[str]:
        """The means of each size and mode, and then each time series, as lines of text."""
        layout = "{:>8}  {:<13}{:>10}{:>10}{:>9}{:>10}{:>9}"
        yield layout.format("services", "mode", "deadlocks", "messages", "probes", "all", "seconds")
        for (size, delay_ms), outcomes in sorted(grouped(self.sweep).items(), key=lambda group: group[0][0]):
            means = (mean_count(outcomes, kinds) for kinds in (BETWEEN_SERVICES, ("probes",), KINDS))
            deadlocks = f"{sum(each.verdict == 'deadlock' for each in outcomes)}/{len(outcomes)}"
            seconds = f"{statistics.fmean(each.seconds for each in outcomes):.2f}"
            yield layout.format(f"{size:,}", mode_name(delay_ms), deadlocks, *(f"{m:,.0f}" for m in means), seconds)
        yield ""
        for _, delay_ms, _, outcome in self.series:
            found = [f"reported {report - closed:,.0f} ms after it formed" for closed, report in outcome.detections]
            yield f"{mode_name(delay_ms)}: {outcome.count('probes'):,} probes; deadlock {(found or ['none'])[0]}"
        monitored = [trial.outcome for trial in (*self.sweep, *self.series) if trial.delay_ms is not None]
        yield f"False or missed reports in {len(monitored):,} monitored runs: {sum(o.mistakes for o in monitored)}"


def _run_rows(trials: Iterable[Trial]) -> Iterator[Sequence[object]]:
    yield ("services", "probe_delay_ms", "seed", "verdict", "seconds", *KINDS, "formed_ms", "reported_ms", "mistakes")
    for size, delay_ms, seed, outcome in trials:
        times = [round(at_ms, 1) for at_ms in outcome.detections[0]] if outcome.detections else [None, None]
        counts = map(outcome.count, KINDS)
        yield (size, delay_ms, seed, outcome.verdict, round(outcome.seconds, 3), *counts, *times, outcome.mistakes)


def _series_rows(trials: Iterable[Trial]) -> Iterator[Sequence[object]]:
    yield ("probe_delay_ms", "at_ms", "what", "count")
    for _, delay_ms, _, outcome in trials:
        rows = [(at_ms, kind, count) for (at_ms, kind), count in outcome.traffic.items()]
        for closed, reported in outcome.detections:
            rows += [(round(closed), "formed", 1), (round(reported), "reported", 1)]
        yield from ((delay_ms, *row) for row in sorted(rows))


def _write_table(path: Path, rows: Iterable[Sequence[object]]) -> None:
    text = io.StringIO()
    csv.writer(text).writerows(rows)
    replace_file(path, text.getvalue().encode())
