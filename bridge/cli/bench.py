"""`ddbridge bench`: the options of the experiments. `bridge.scenario.experiments` does the work."""

from __future__ import annotations

from pathlib import Path

import click

from bridge.cli import options, running
from bridge.report.wording import printable
from bridge.scenario.experiments import Bench, choose_sizes
from bridge.scenario.model import MAX_RUNS
from bridge.scenario.placement import PLACES


@click.command()
@click.argument("file", type=options.PATH, required=False)
@click.option("--out", type=options.PATH, default="bench", show_default=True, metavar="FOLDER", help="For the results.")
@click.option(
    "--place",
    type=click.Choice(PLACES),
    default="beam",
    show_default=True,
    help="Where services live. The paper's are on the BEAM; python needs no Erlang.",
)
@click.option("--runs", type=click.IntRange(1, MAX_RUNS), metavar="N", help="Run this many systems of each size.")
@click.option("--max-size", type=click.IntRange(1), metavar="N", help="Leave out systems with more services.")
@click.option("--seed", type=click.IntRange(0), default=0, metavar="N", help="Generate other systems.")
@click.option("--no-plots", is_flag=True, help="Write the CSV files alone, which needs no matplotlib.")
def bench(
    file: Path | None, out: Path, place: str, runs: int | None, max_size: int | None, seed: int, no_plots: bool
) -> None:
    """Repeat the paper's experiments, and write CSV files and plots.

    It counts the messages of generated systems with no monitors, with eager probes and with delayed ones.
    They have 16 to 11,000 services, which takes some minutes, unless FILE has a {bench, [...]} of its own.

    \b
    Example:
      ddbridge bench --max-size 1000 --runs 3 --out results
    """

    async def work() -> int:
        experiments = Bench(choose_sizes(file, runs, max_size), place, seed)
        written = await experiments.run(out, plots=not no_plots)
        print(*experiments.summary(), sep="\n")
        print(f"Wrote {', '.join(path.name for path in written)} in {printable(str(out))}.")
        return 0

    running.run(work())
