"""Turns each kind of event into its text. `hangs` lays out the long ones."""

from __future__ import annotations

from collections.abc import Container, Iterator

from rich.text import Text

from bridge.model import events
from bridge.model.events import Event
from bridge.report.explain.crowd import Crowd
from bridge.report.explain.sentences import dump_sentence, verdict_sentence
from bridge.report.text.hangs import crowd_lines, cycle_lines, stall_lines
from bridge.report.text.lines import BLANK, Line, line, rows

_VERDICT_STYLES = {"clear": "green", "deadlock": "bold red"}


def render(event: Event, *, width: int | None = None, dumped: Container[str] = ()) -> Text:
    """Returns the text of `event`, which is empty for a kind that has no text form.

    Lines are wrapped at `width`, if there is one. `dumped` are the nodes that were read from crash dumps.
    """
    return Text("\n").join(rows(_lines(event, dumped), width))


def plain_text(event: Event, *, width: int | None = None, dumped: Container[str] = ()) -> str:
    return render(event, width=width, dumped=dumped).plain


def _lines(event: Event, dumped: Container[str]) -> Iterator[Line]:
    match event:
        case events.Cycle():
            yield from cycle_lines(event, dumped)
        case events.Stalled():
            yield from stall_lines(event, dumped)
        case events.Resolved():
            yield line(("RESOLVED", "bold green"), f" {event.id} at {event.time}: {event.reason}")
        case events.Attached():
            yield line(f"Watching {', '.join(event.nodes)}")
        case events.NodeUp():
            yield line(f"Now watching {event.node}")
        case events.NodeDown():
            yield line(("Not watching ", "yellow"), f"{event.node}: {event.reason}")
        case events.Caution():
            yield line(("WARNING", "bold yellow"), f" on {event.node}: {event.reason}")
        case events.Note():
            yield line(("NOTE", "bold"), f" on {event.node}: {event.text}")
        case events.Uninspected():
            yield line(("NOT INSPECTED", "bold yellow"), f" {event.node}: {event.reason}")
            yield from crowd_lines("Waiting for something there", Crowd.of(event.blocked))
        case events.DumpRead():
            yield line(("CRASH DUMP", "bold"), f" {dump_sentence(event)}")
            if event.slogan:
                yield line(event.slogan, lead="  Slogan: ")
            yield BLANK
        case events.Checked():
            yield line((verdict_sentence(event), _VERDICT_STYLES.get(event.verdict, "yellow")))
        case events.Finished():
            yield line(("Finished", "bold"), f": {event.verdict}")
