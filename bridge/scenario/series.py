"""What `ddbridge run` does: one run of a scenario, or many."""

from __future__ import annotations

import logging
import sys
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from rich.console import Console

from bridge.model.errors import BridgeError
from bridge.model.events import Finished
from bridge.scenario.audience import Audience, progress_bar
from bridge.scenario.generator import generate
from bridge.scenario.model import Batch, Scenario
from bridge.scenario.runner import run_once
from bridge.scenario.showing import ManyRuns, OneRun
from bridge.scenario.venue import Setup, open_venue


@dataclass(frozen=True)
class Series:
    """The seeds of its runs count up from `seed`, so that any one of them can be run again alone."""

    file: Path
    source: Scenario | list[Batch]
    seed: int
    repeat: int
    timeout: float

    def __len__(self) -> int:
        return self.repeat * (1 if isinstance(self.source, Scenario) else sum(batch.runs for batch in self.source))

    def __iter__(self) -> Iterator[tuple[Scenario, int]]:
        if isinstance(self.source, Scenario):
            yield from ((self.source, self.seed + run) for run in range(self.repeat))
            return
        for batch in self.source:
            seeds = range(self.seed, self.seed + batch.runs * self.repeat)
            yield from ((generate(batch.size, seed), seed) for seed in seeds)

    async def show(self, setup: Setup, console: Console | None, log: Path | None, report: Path | None) -> bool:
        """Prints text on `console`, or else JSON. Returns whether any run deadlocked; raises if one timed out."""
        written = self.source if isinstance(self.source, Scenario) else None
        view: OneRun | ManyRuns | None = None
        if console:
            view = OneRun(console, setup.monitored) if written and len(self) == 1 else ManyRuns(console, not written)
        audience = Audience(view, len(self), log, report, self.file)
        if not console and (not written or written.is_random):
            print(f"ddbridge: running with --seed {self.seed}", file=sys.stderr)
        logging.getLogger("bridge.deadlock").disabled = True  # The events are printed.
        verdicts: list[str] = []
        try:
            async with open_venue(setup, written.pins.values() if written else ()) as venue:
                with progress_bar(len(self), shown=isinstance(view, ManyRuns)) as advance:
                    for scenario, seed in self:
                        audience.began(scenario, seed)
                        outcome = await run_once(
                            venue, scenario, seed, self.timeout, audience.add, steps=audience.wants_steps
                        )
                        audience.add(Finished(verdict=outcome.verdict))
                        audience.ended(scenario, seed, outcome)
                        verdicts.append(outcome.verdict)
                        advance(outcome.verdict)
        finally:
            audience.close(complete=len(verdicts) == len(self))
        if "timeout" in verdicts and "deadlock" not in verdicts:
            raise BridgeError(f"no verdict within {self.timeout:g} s; raise --timeout")
        return "deadlock" in verdicts
