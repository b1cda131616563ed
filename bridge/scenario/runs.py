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
from bridge.scenario.console import ManyRunsView, OneRunView, progress_bar
from bridge.scenario.generator import generate
from bridge.scenario.model import GeneratedRuns, Scenario
from bridge.scenario.outputs import Outputs
from bridge.scenario.placement import Setup, open_placement
from bridge.scenario.runner import run_once


@dataclass(frozen=True)
class Runs:
    """The runs of one command. Their seeds count up from `seed`, so that any one of them can be repeated alone."""

    file: Path
    source: Scenario | list[GeneratedRuns]
    seed: int
    repeat: int
    timeout: float

    def __len__(self) -> int:
        return self.repeat * (1 if isinstance(self.source, Scenario) else sum(entry.runs for entry in self.source))

    def __iter__(self) -> Iterator[tuple[Scenario, int]]:
        if isinstance(self.source, Scenario):
            yield from ((self.source, self.seed + run) for run in range(self.repeat))
            return
        for entry in self.source:
            seeds = range(self.seed, self.seed + entry.runs * self.repeat)
            yield from ((generate(entry.size, seed), seed) for seed in seeds)

    async def execute(self, setup: Setup, console: Console | None, log: Path | None, report: Path | None) -> bool:
        """Does the runs, and prints text on `console`, or else JSON.

        Returns whether any run deadlocked. Raises `BridgeError` if none did and one timed out.
        """
        written = self.source if isinstance(self.source, Scenario) else None
        view: OneRunView | ManyRunsView | None = None
        if console:
            view = (
                OneRunView(console, setup.monitored)
                if written and len(self) == 1
                else ManyRunsView(console, not written)
            )
        outputs = Outputs(view, len(self), log, report, self.file)
        if not console and (not written or written.is_random):
            print(f"ddbridge: running with --seed {self.seed}", file=sys.stderr)
        logging.getLogger("bridge.deadlock").disabled = True  # The node would log each deadlock a second time.
        verdicts: list[str] = []
        try:
            async with open_placement(setup, written.pins.values() if written else ()) as placement:
                with progress_bar(len(self), shown=isinstance(view, ManyRunsView)) as advance:
                    for scenario, seed in self:
                        outputs.began(scenario, seed)
                        outcome = await run_once(
                            placement, scenario, seed, self.timeout, outputs.add, steps=outputs.wants_steps
                        )
                        outputs.add(Finished(verdict=outcome.verdict))
                        outputs.ended(scenario, seed, outcome)
                        verdicts.append(outcome.verdict)
                        advance(outcome.verdict)
        finally:
            outputs.close(complete=len(verdicts) == len(self))
        if "timeout" in verdicts and "deadlock" not in verdicts:
            raise BridgeError(f"no verdict within {self.timeout:g} s; raise --timeout")
        return "deadlock" in verdicts
