"""`ddbridge report` draws saved events as a page."""

from __future__ import annotations

import sys
from pathlib import Path

import click

from bridge.cli import options, running
from bridge.model.errors import ConfigError
from bridge.model.events import Caution
from bridge.report.page import PageFile
from bridge.report.saved import read_events
from bridge.report.wording import count_of, printable


@click.command()
@click.argument("events", type=options.PATH, metavar="EVENTS.jsonl")
@click.option(
    "-o", "--output", "--report", type=options.PATH, metavar="FILE.html", help="By default EVENTS with .html."
)
def report(events: Path, output: Path | None) -> None:
    """Render saved events as a self-contained page.

    EVENTS.jsonl is what --format json printed, or - for standard input. A damaged line is named and left out.

    \b
    Example:
      ddbridge report events.jsonl -o hang.html
    """
    with running.failing_plainly():
        output = output or (Path("report.html") if events.name in ("-", "") else events.with_suffix(".html"))
        if output.exists() and events.exists() and output.samefile(events):
            raise ConfigError(f"the page would overwrite {events}; choose another name with -o")
        page = PageFile(output, title=f"ddbridge report {events.name}")
        found, damage = read_events(events)
        for problem in damage:
            print(f"ddbridge: {printable(problem, 2000)}", file=sys.stderr)
        if damage and not found:
            raise ConfigError(f"{events} holds no event that can be read")
        for event in (*found, *(Caution(node=events.name, reason=problem, time="") for problem in damage)):
            page.add(event)
        page.write()
        print(f"Wrote {printable(str(output))} from {count_of(len(found), 'event', 'events')}.", file=sys.stderr)
