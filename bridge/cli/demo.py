"""`ddbridge demo`: prints the deadlock that `bridge.demo` causes and finds."""

from __future__ import annotations

import logging
from pathlib import Path

import click

from bridge.cli import options, running
from bridge.cli.output import Output
from bridge.demo import run_demo


@click.command()
@options.output_format
@options.report
def demo(output_format: str, report: Path | None) -> None:
    """Deadlock a local Erlang node and a Python node, and show the cycle.

    \b
    Example:
      ddbridge demo --report demo.html
    """

    async def work() -> int:
        output = Output(output_format, report, "ddbridge demo")
        logging.getLogger("bridge").setLevel(logging.CRITICAL)  # The Python node would log the deadlock too.
        output.add(await run_demo(output.say))
        output.write_page()
        return 0

    running.run(work())
