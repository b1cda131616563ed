"""Repeats the evaluation of Rowicki, Francalanza and Scalas (OOPSLA 2025, section 7.2), and saves what it measures."""

from __future__ import annotations

import csv
import importlib.util
import io
import logging
import statistics
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from bridge.model.errors import ConfigError
from bridge.report.files.writing import check_writable, replace_file
from bridge.report.wording import printable
from bridge.scenario import schema
from bridge.scenario.audience import progress_bar
from bridge.scenario.generator import generate
from bridge.scenario.model import Batch
from bridge.scenario.runner import Outcome, run_once
from bridge.scenario.venue import Setup, open_venue

BATCHES = (Batch(20, 16), Batch(20, 128), Batch(10, 1000), Batch(5, 4000), Batch(3, 11_000))
SWEEP_DELAYS_MS = (None, 0, 100, 1000)
"""None is the baseline with no monitors."""
SERIES_DELAYS_MS = (0, 1000, 5000)
SERIES_SIZE = 1000
SERIES_PACE_MS = 1000  # Many healthy locks then outlast the middle delay, and none the longest.
KINDS = ("calls", "replies", "casts", "probes", "proxy")
PLOTS = ("services", "probes", "all", "series")
_RUN_SECONDS = 600.0

BETWEEN_SERVICES = ("calls", "replies", "casts")


class Trial(NamedTuple):
    size: int
    delay_ms: int | None
    seed: int
    outcome: Outcome


def mode_name(delay_ms: int | None) -> str:
    if not delay_ms:
        return "unmonitored" if delay_ms is None else "eager"
    return f"{delay_ms} ms delay" if delay_ms % 1000 else f"{delay_ms // 1000} s delay"


def choose_batches(file: Path | None, runs: int | None, max_size: int | None) -> list[Batch]:
    source = schema.load(file) if file else list(BATCHES)
    if not isinstance(source, list):
        raise ConfigError(f"{printable(str(file))} has no {{bench, [...]}}; `ddbridge run` takes its sessions")
    batches = [Batch(runs or batch.runs, batch.size) for batch in source if batch.size <= (max_size or batch.size)]
    if not batches:
        raise ConfigError(f"--max-size leaves no system; the smallest has {min(each.size for each in source)} services")
    return batches


@dataclass
class Bench:
    """Every mode runs the same systems: those of the seeds from `seed` on."""

    batches: Sequence[Batch]
    place: str
    seed: int
    sweep: list[Trial] = field(default_factory=list)
    series: list[Trial] = field(default_factory=list)

    async def run(self, folder: Path, *, plots: bool) -> list[Path]:
        """Returns the files that it wrote. It first refuses whatever would keep it from writing them."""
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
        logging.getLogger("bridge.deadlock").disabled = True  # Deadlocks are the point here.
        total = len(SWEEP_DELAYS_MS) * sum(batch.runs for batch in self.batches) + len(SERIES_DELAYS_MS)
        try:
            with progress_bar(total) as advance:
                await self._sweep(advance)
                await self._series(advance)
        finally:  # An interrupted hour still leaves its figures.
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
            async with open_venue(self._setup(delay_ms)) as venue:
                for runs, size in self.batches:
                    for seed in range(self.seed, self.seed + runs):
                        outcome = await run_once(venue, generate(size, seed), seed, _RUN_SECONDS)
                        self.sweep.append(Trial(size, delay_ms, seed, outcome))
                        advance(f"{mode_name(delay_ms)}, {size:,} services")

    async def _series(self, advance: Callable[[str], None]) -> None:
        size = min(SERIES_SIZE, max(batch.size for batch in self.batches))
        system = generate(size, self.seed, SERIES_PACE_MS, ring_share=1)
        for delay_ms in SERIES_DELAYS_MS:
            async with open_venue(self._setup(delay_ms)) as venue:
                outcome = await run_once(venue, system, self.seed, _RUN_SECONDS)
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


def grouped(trials: Iterable[Trial]) -> dict[tuple[int, int | None], list[Outcome]]:
    groups: dict[tuple[int, int | None], list[Outcome]] = {}
    for trial in trials:
        groups.setdefault((trial.size, trial.delay_ms), []).append(trial.outcome)
    return groups


def mean_count(outcomes: Iterable[Outcome], kinds: Sequence[str]) -> float:
    return statistics.fmean(outcome.count(*kinds) for outcome in outcomes)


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
