"""The page's account of one cycle, and its log of everything else."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from xml.etree.ElementTree import Element

from bridge.model import events
from bridge.model.events import Cycle, Member
from bridge.report.page import picture
from bridge.report.page.digest import Crowd, Group, Incident, Notice
from bridge.report.page.markup import Child, language_badge, name, tag
from bridge.report.wording import count_of, printable, timeout_sentence, wait_sentence

# Past these, a page is slow to open and nobody reads on. The events themselves keep everything.
MAX_FOLDED = 500
MAX_FRAMES = 40
_PATH_MEMBERS = 6
_TIME_CHARS = 40


def state(incident: Incident) -> tuple[str, str]:
    """The style of `incident`, and the words for it."""
    if incident.resolved:
        return "over", "Resolved deadlock" if incident.proved else "Resolved suspicion"
    return ("bad", "Deadlock") if incident.proved else ("doubt", "Suspected deadlock")


def heading(incident: Incident) -> list[Child]:
    style, words = state(incident)
    cycle = incident.report.cycle
    parts: list[Child] = [tag(f"span.pill.{style}", words), " "]
    if len(cycle) > _PATH_MEMBERS or not cycle:
        nodes = count_of(len({member.node for member in cycle}), "node", "nodes")
        return [*parts, f"A cycle of {len(cycle):,} processes on {nodes}"]
    for member in cycle:
        parts += [name(printable(member.label, 60)), " → "]
    return [*parts, name(printable(cycle[0].label, 60))]


def incident_section(incident: Incident, anchor: str) -> Element:
    report, resolved = incident.report, incident.resolved
    facts: list[Child] = [tag("p.note", "id ", name(report.id, "code"), _at(", found", report.time))]
    if isinstance(report, events.Suspected):
        facts.append(tag("p", tag("strong", "Not proved: "), report.reason))
    if resolved:
        facts.append(tag("p", tag("strong", "Resolved", _at("", resolved.time), ": "), resolved.reason))
    elif incident.proved or report.first_timeout:
        facts.append(tag("p", timeout_sentence(report)))
    legend = "Each arrow leads from a process to the one that it waits for. Click a process for its stack."
    body: list[Child] = [
        tag("figure", picture.draw(incident, anchor), tag("figcaption.note", legend)) if report.cycle else None,
        tag("h3", "In the cycle"),
        *_members(report, anchor),
        _crowd("Stuck behind the cycle, not part of it", incident.crowd, id=f"{anchor}-blocked"),
    ]
    if resolved:
        body = [tag("details.past", tag("summary", "Show the cycle as it stood"), *body)]
    return tag(f"section.incident.{state(incident)[0]}", tag("h2", *heading(incident)), *facts, *body, id=anchor)


def _at(words: str, time: str) -> str:
    """Saved events may have no time."""
    return time and f"{words} at {printable(time, _TIME_CHARS)}"


def _members(report: Cycle, anchor: str) -> Iterator[Element]:
    size = len(report.cycle)
    folded = [position for position in range(size) if picture.is_folded(position, size)]
    for position in range(size):
        if not picture.is_folded(position, size):
            yield _member(report, position, anchor)
        elif position == folded[0]:
            rows = [_member(report, each, anchor) for each in folded[:MAX_FOLDED]]
            summary = tag("summary", f"{len(folded):,} more members, #{folded[0] + 1} to #{folded[-1] + 1}")
            yield tag("details.row.more", summary, *rows, _rest(len(folded) - len(rows), "member", "members"))


def _member(report: Cycle, position: int, anchor: str) -> Element:
    member = report.cycle[position]
    times = [] if member.waited_ms is None else [f"waited {_duration(member.waited_ms)}"]
    times += [] if member.timeout_ms is None else [f"timeout {member.timeout_ms:,} ms"]
    sentence = wait_sentence(member, report.cycle[(position + 1) % len(report.cycle)])
    summary = tag(
        "summary",
        tag("span.number", picture.number_of(position, len(report.cycle))),
        " ",
        *_who(member),
        tag("span.does", name(sentence), tag("span.note", f" ({', '.join(times)})") if times else None),
    )
    # The link's target is inside, since a browser opens the details around a target.
    return tag("details.row.member", summary, _stack(member, id=f"{anchor}-{position + 1}"))


def _duration(ms: int) -> str:
    for unit, size in (("h", 3_600_000), ("min", 60_000), ("s", 1000)):
        if ms >= size:
            return f"{ms / size:,.1f} {unit}"
    return f"{ms} ms"


def _who(member: Member) -> list[Child]:
    pid = None if member.name is None else name(member.pid, "code")
    return [
        name(member.label, "who"),
        " ",
        pid,
        " on ",
        name(member.node, "code"),
        " ",
        language_badge(member.language),
    ]


def _stack(member: Member, **attributes: str) -> Element:
    frames = [tag("li", frame) for frame in member.stack[:MAX_FRAMES]]
    return tag(
        "div.stack",
        tag("p.note", "Module ", name(member.module.removeprefix("Elixir."), "code")) if member.module else None,
        tag("ol", *frames) if frames else tag("p.note", "No stack was recorded."),
        _rest(len(member.stack) - len(frames), "frame", "frames"),
        **attributes,
    )


def _rest(count: int, one: str, many: str) -> Element | None:
    return tag("p.note.rest", f"Left out: {count_of(count, f'more {one}', f'more {many}')}.") if count else None


def _crowd(title: str, crowd: Crowd | None, **attributes: str) -> Element | None:
    if not crowd or not crowd.total:
        return None
    return tag(
        "div.crowd",
        tag("h3", f"{title}: {count_of(crowd.total, 'process', 'processes')}"),
        *map(_group, crowd.groups),
        _rest(crowd.total - sum(group.count for group in crowd.groups), "process", "processes"),
        **attributes,
    )


def _group(group: Group) -> Element:
    first = group.samples[0]
    place = tag("span.does", "at ", name(first.stack[0], "code")) if first.stack else None
    if group.count == 1:
        return tag("details.row", tag("summary", *_who(first), place), _stack(first))
    count = tag("span.who", f"{group.count:,} processes")
    summary = tag("summary", count, " on ", name(first.node, "code"), " ", language_badge(first.language), place)
    names = [part for member in group.samples for part in (", ", name(member.label, "code"))][1:]
    rest = group.count - len(group.samples)
    listed = tag("p.samples", *names, f" and {rest:,} more" if rest else None, ". The stack of the first:")
    return tag("details.row", summary, listed, _stack(first))


def log_section(notices: Iterable[Notice], left_out: int) -> Element:
    rows = []
    for notice in notices:
        style, words, parts = _notice(notice)
        when = tag("span.note", printable(notice.event.time, _TIME_CHARS))
        rows.append(tag("li", when, tag("span", tag(f"span.pill.{style}", words)), tag("div", *parts)))
    note = tag("p.note", f"Left out: {count_of(left_out, 'older event', 'older events')}.") if left_out else None
    return tag("section", tag("h2", "Other events"), note, tag("ol.log", *rows), id="log")


def _notice(notice: Notice) -> tuple[str, str, list[Child]]:
    match event := notice.event:
        case events.Attached():
            return "plain", "Watching", [", ".join(event.nodes)]
        case events.NodeUp():
            return "plain", "Node up", [name(event.node, "code")]
        case events.NodeDown():
            return "doubt", "Node lost", [name(event.node, "code"), ": ", event.reason]
        case events.Caution():
            return "doubt", "Warning", [name(event.node, "code"), ": ", event.reason]
        case events.Resolved():
            return "over", "Resolved", [name(event.id, "code"), ": ", event.reason]
        case events.Uninspected():
            crowd = _crowd("Waiting for something there", notice.crowd)
            return "doubt", "Not inspected", [name(event.node, "code"), ": ", event.reason, crowd]
        case events.Stalled():
            place = tag("span.does", "is in ", name(event.end.stack[0], "code")) if event.end.stack else None
            end = tag("details.row", tag("summary", *_who(event.end), place), _stack(event.end))
            return "doubt", "Long wait", ["No cycle. The waits end at:", end, _crowd("Waiting for it", notice.crowd)]
    return "plain", event.event, []
