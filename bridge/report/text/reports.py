"""Events as text for a terminal. Names and stacks are never read as markup."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Sequence

from rich.text import Text

from bridge.model import events
from bridge.model.events import Cycle, Event, Member
from bridge.report.wording import LANGUAGES, count_of, printable, stall_sentence, timeout_sentence, wait_sentence

_STACK_LINES = 3
_BLOCKED_LINES = 8
_PATH_MEMBERS = 12


def render(event: Event) -> Text:
    """The lines for `event`; none for a kind that has no text form."""
    return Text("\n").join(_lines(event))


def plain_text(event: Event) -> str:
    return render(event).plain


def _line(*parts: str | tuple[str, str]) -> Text:
    pairs = [(part, "") if isinstance(part, str) else part for part in parts]
    return Text.assemble(*((printable(text, 2000), style) for text, style in pairs))


def _lines(event: Event) -> Iterator[Text]:
    match event:
        case Cycle():
            yield from _cycle(event)
        case events.Resolved():
            yield _line(("RESOLVED", "bold green"), f" {event.id} at {event.time}: {event.reason}")
        case events.Attached():
            yield _line(f"Watching {', '.join(event.nodes)}")
        case events.NodeUp():
            yield _line(f"Now watching {event.node}")
        case events.NodeDown():
            yield _line(("Not watching ", "yellow"), f"{event.node}: {event.reason}")
        case events.Caution():
            yield _line(("WARNING", "bold yellow"), f" on {event.node}: {event.reason}")
        case events.Uninspected():
            yield _line(("NOT INSPECTED", "bold yellow"), f" {event.node}: {event.reason}")
            yield from _crowd("Waiting for something there", event.blocked)
        case events.Stalled():
            yield _line(("LONG WAIT", "bold yellow"), f" (no deadlock): {stall_sentence(event)}")
            yield _line("  ", *_who(event.end))
            yield from _stack(event.end, "     ")
            yield from _crowd("Waiting for it", event.blocked)
            yield Text()
        case events.Finished():
            yield _line(("Finished", "bold"), f": {event.verdict}")


def _cycle(report: Cycle) -> Iterator[Text]:
    size = len(report.cycle)
    suspected = isinstance(report, events.Suspected)
    title = ("SUSPECTED DEADLOCK", "bold yellow") if suspected else ("DEADLOCK", "bold red")
    path = report.path if size <= _PATH_MEMBERS else f"a cycle of {size:,} processes"
    yield _line(title, ": ", (path, "bold"))
    yield _line((f"id {report.id}, found at {report.time}", "dim"))
    if isinstance(report, events.Suspected):
        yield _line(f"Not proved: {report.reason}.")
    yield Text()
    width = len(str(size))
    for position, member in enumerate(report.cycle):
        timeout = "" if member.timeout_ms is None else f" (timeout {member.timeout_ms} ms)"
        indent = " " * (width + 4)
        yield _line(f"  {position + 1:>{width}}. ", *_who(member))
        yield _line(indent, wait_sentence(member, report.cycle[(position + 1) % size]), timeout)
        yield from _stack(member, indent, _STACK_LINES if size <= _PATH_MEMBERS else 1)
    yield Text()
    if not suspected or report.first_timeout:
        yield _line("  ", timeout_sentence(report))
    yield from _crowd("Stuck behind the cycle, not part of it", report.blocked)
    yield Text()


def _who(member: Member) -> list[str | tuple[str, str]]:
    pid = "" if member.name is None else f" {member.pid}"
    module = f", {member.module.removeprefix('Elixir.')}" if member.module else ""
    language = LANGUAGES.get(member.language, member.language)
    return [(member.label, "bold cyan"), f"{pid} on {member.node} ", (f"({language}{module})", "dim")]


def _stack(member: Member, indent: str, lines: int = _STACK_LINES) -> Iterator[Text]:
    for depth, frame in enumerate(member.stack[:lines]):
        yield _line(indent, (f"{'from' if depth else 'at'} {frame}", "dim" if depth else ""))


def _crowd(title: str, members: Sequence[Member]) -> Iterator[Text]:
    """Named processes one by one, the others counted by where they wait."""
    if not members:
        return
    yield _line("  ", (f"{title}: {count_of(len(members), 'process', 'processes')}", "yellow"))
    few = len(members) <= _BLOCKED_LINES
    groups = Counter((m.label if few else m.name and m.label, m.node, m.stack[:1]) for m in members)
    shown = groups.most_common(_BLOCKED_LINES)
    for (label, node, place), count in shown:
        who = count_of(count, "process", "processes")
        if label:
            who = label if count == 1 else f"{who} named {label}"
        yield _line(f"    {who} on {node}", (f" at {place[0]}" if place else "", "dim"))
    if rest := len(members) - sum(count for _, count in shown):
        yield _line(f"    and {rest:,} more")
