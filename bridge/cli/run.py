"""`ddbridge run`: the options of a scenario's runs. `bridge.scenario.runs` does the work."""

from __future__ import annotations

import random
from pathlib import Path
from typing import Any

import click

from bridge.cli import options, running
from bridge.cli.output import Output
from bridge.dist.settings import node_name
from bridge.scenario import schema
from bridge.scenario.model import MAX_RUNS
from bridge.scenario.outputs import check_paths
from bridge.scenario.placement import PLACES, Setup
from bridge.scenario.runs import Runs


@click.command(epilog=f"The examples that ship: {', '.join(schema.examples())}.")
@click.argument("file", type=options.PATH)
@click.option(
    "--place",
    type=click.Choice(PLACES),
    help="Where services live. By default on every --node, or else in Python, which needs no Erlang.",
)
@click.option("--seed", type=click.IntRange(0), metavar="N", help="Repeat the random choices of an earlier run.")
@click.option(
    "--repeat", type=click.IntRange(1, MAX_RUNS), default=1, metavar="N", help="Run N times and count the outcomes."
)
@click.option("--unmonitored", is_flag=True, help="Run with no monitors, as a baseline.")
@options.probe_delay(0)
@options.timeout("Give up on a run after this long.")
@options.output_format
@options.report
@click.option("--log", type=options.PATH, metavar="FILE", help="Also save the events, as .jsonl or .csv.")
@click.option("--node", "nodes", multiple=True, metavar="NODE", help="Use this running node. Repeatable.")
@click.option("--name", metavar="NAME@HOST", help="The runner's own node. By default ddbridge_run at this host.")
@options.connection
def run(
    file: Path,
    place: str | None,
    seed: int | None,
    repeat: int,
    unmonitored: bool,
    probe_delay: float,
    timeout: float,
    output_format: str,
    report: Path | None,
    log: Path | None,
    nodes: tuple[str, ...],
    name: str | None,
    **connection: Any,
) -> None:
    """Run a scenario, and show its calls, locks and probes.

    FILE is a scenario in DDMon's format, or the name of an example. The status is 0 if every session
    finished, 1 for a deadlock, and 2 at the time limit.

    \b
    Example:
      ddbridge run ring --place mixed
      ddbridge run proxies --repeat 100
    """

    async def work() -> int:
        check_paths(file, log, report)
        runs = Runs(file, schema.load(file), random.randrange(10**6) if seed is None else seed, repeat, timeout)
        cookie, network = options.reach(connection, peers=[*map(node_name, nodes)], port=0) if nodes else (None, None)
        setup = Setup(
            place=place,
            monitored=not unmonitored,
            probe_delay=probe_delay,
            nodes=nodes,
            name=name,
            cookie=cookie,
            network=network,
        )
        output = Output(output_format)
        return int(await runs.execute(setup, output.console if output.is_text else None, log, report))

    running.run(work())
