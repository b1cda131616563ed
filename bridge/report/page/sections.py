"""The page's sections: one for each cycle, one for the long waits, and a log of everything else."""

from __future__ import annotations

from collections.abc import Container, Iterable, Iterator
from xml.etree.ElementTree import Element

from bridge.model import events
from bridge.model.events import Cycle, Resolved
from bridge.report.explain import advice, sentences
from bridge.report.explain.crowd import Crowd
from bridge.report.explain.sentences import Names
from bridge.report.page import picture
from bridge.report.page.digest import Digest, Incident, LongWait, Notice
from bridge.report.page.markup import Child, left_out, name, tag
from bridge.report.page.processes import crowd_rows, member_row
from bridge.report.wording import count_of, full_stop, printable

# Past these, a page is slow to open and nobody reads on. The events themselves keep every member.
MAX_FOLDED = 500
MAX_KNOT_ROWS = 8
# The path of a longer ring is no heading any more.
_MAX_PATH = 6
# A time in ISO 8601 is shorter than this, but a saved event may hold anything.
_MAX_TIME = 40

_LEGEND = "Each arrow leads from a process to the one that it waits for. Click a process for its stack."
_KNOT_LEGEND = " The dotted box holds the others that could end a wait, and that are stuck too."


def heading(incident: Incident) -> list[Child]:
    style, words = _state(incident)
    report = incident.report
    parts: list[Child] = [tag(f"span.pill.{style}", words), " "]
    if len(report.cycle) > _MAX_PATH or not report.cycle:
        nodes = count_of(len({member.node for member in report.cycle}), "node", "nodes")
        parts.append(f"A cycle of {len(report.cycle):,} processes on {nodes}")
    else:
        parts += [part for each in Names(report).around() for part in (" → ", name(each))][1:]
    return [*parts, f", and {len(report.knot):,} more" if report.knot else None]


def _state(incident: Incident) -> tuple[str, str]:
    """Returns the style of `incident`, and the words for it."""
    if incident.resolved:
        return "over", "Resolved deadlock" if incident.proved else "Resolved suspicion"
    return ("bad", "Deadlock") if incident.proved else ("doubt", "Suspected deadlock")


def incident_section(incident: Incident, anchor: str, dumped: Container[str]) -> Element:
    report, names = incident.report, Names(incident.report)
    from_dump = any(member.node in dumped for member in report.cycle)
    facts: list[Child] = [
        *_tests(sentences.cycle_tests(report, incident.crowd)),
        tag("p.note", "id ", name(report.id, "code"), None if from_dump else _at(", found", report.time)),
    ]
    if isinstance(report, events.Suspected):
        facts.append(tag("p", tag("strong", "Not proved: "), full_stop(report.reason)))
    legend = tag("figcaption.note", _LEGEND, _KNOT_LEGEND if report.knot else None)
    body: list[Child] = [
        tag("figure", picture.draw(incident, names, anchor), legend) if report.cycle else None,
        tag("h3", "In the cycle"),
        *_members(report, names, anchor),
        _knot(report, anchor),
        _what_to_do(incident, names, dumped, from_dump),
        crowd_rows("Stuck behind the cycle, not part of it", incident.crowd, id=f"{anchor}-blocked"),
    ]
    if incident.resolved:
        body = [_resolved(incident.resolved), tag("details.past", tag("summary", "Show the cycle as it stood"), *body)]
    return tag(f"section.incident.{_state(incident)[0]}", tag("h2", *heading(incident)), *facts, *body, id=anchor)


def _tests(tests: Iterable[str]) -> Iterator[Element]:
    return (tag("p.test", tag("span.pill", "Stuck test"), " ", tag("bdi", sentence)) for sentence in tests)


def _resolved(event: Resolved) -> Element:
    return tag("p", tag("strong", "Resolved", _at("", event.time), ": "), event.reason)


def _at(words: str, time: str) -> str:
    """A saved event may have no time."""
    return time and f"{words} at {printable(time, _MAX_TIME)}"


def _members(report: Cycle, names: Names, anchor: str) -> Iterator[Element]:
    size = len(report.cycle)

    def row(position: int) -> Element:
        member = report.cycle[position]
        doing = sentences.wait_sentence(member, names.after(position))
        return member_row(member, doing, number=picture.number_of(position, size), id=f"{anchor}-{position + 1}")

    folded = [position for position in range(size) if picture.is_folded(position, size)]
    for position in range(size):
        if not picture.is_folded(position, size):
            yield row(position)
        elif position == folded[0]:
            rows = [row(each) for each in folded[:MAX_FOLDED]]
            summary = tag("summary", f"{len(folded):,} more members, #{folded[0] + 1} to #{folded[-1] + 1}")
            yield tag(
                "details.row.more", summary, *rows, left_out(len(folded) - len(rows), "more member", "more members")
            )


def _knot(report: Cycle, anchor: str) -> Element | None:
    if not report.knot:
        return None
    title = sentences.knot_title(report)
    if len(report.knot) > MAX_KNOT_ROWS:
        return crowd_rows(title, Crowd.of(report.knot), id=f"{anchor}-knot")
    rows = (member_row(member, sentences.wait_sentence(member)) for member in report.knot)
    return tag("div.crowd", tag("h3", title), *rows, id=f"{anchor}-knot")


def _what_to_do(incident: Incident, names: Names, dumped: Container[str], from_dump: bool) -> Element | None:
    """A cycle that is over gets only its cure, since a line to paste would kill a healthy process."""
    report = incident.report
    parts: list[Element] = []
    if not incident.resolved:
        if timeout := sentences.timeout_sentence(report, names, from_dump=from_dump):
            parts.append(tag("p", timeout))
        if remedy := advice.remedy(report, names, incident.crowd, dumped):
            parts.append(tag("p", remedy.sentence))
            parts += [tag("pre", remedy.command)] if remedy.command else []
    if cure := advice.cure(report, names):
        parts.append(tag("p", cure))
    return tag("div.advice", tag("h3", "What to do"), *parts) if parts else None


def long_waits_section(digest: Digest) -> Element:
    """Those that stand come first, with the largest crowd on top."""
    waits = sorted(digest.long_waits, key=lambda wait: (wait.resolved is not None, -wait.crowd.total))
    articles = (_long_wait(wait, wait.stall.end.node in digest.dumps) for wait in waits)
    dropped = left_out(digest.left_out["long waits"], "more long wait", "more long waits")
    return tag("section", *articles, dropped, id="waits")


def _long_wait(wait: LongWait, from_dump: bool) -> Element:
    stall = wait.stall
    # A dump shows one instant, so it cannot tell that a wait was long.
    style, words = ("over", "Ended wait") if wait.resolved else ("doubt", "Queue" if from_dump else "Long wait")
    sentence = sentences.stall_sentence(stall.end, stall.state, wait.crowd.total)
    return tag(
        f"article.{style}",
        tag("h2", tag("span.pill", words), " ", tag("bdi", sentence)),
        *_tests(sentences.stall_tests(stall.end, wait.crowd)),
        tag("p.note", "id ", name(stall.id, "code"), _at(", found", stall.time)) if stall.id else None,
        _resolved(wait.resolved) if wait.resolved else None,
        tag("p", stall.detail) if stall.detail else None,
        member_row(stall.end, None),
        crowd_rows("Waiting for it", wait.crowd),
    )


def log_section(notices: Iterable[Notice], dropped: int) -> Element:
    rows = []
    for notice in notices:
        style, words, parts = _notice(notice)
        when = tag("span.note", printable(notice.event.time, _MAX_TIME))
        rows.append(tag("li", when, tag("span", tag(f"span.pill.{style}", words)), tag("div", *parts)))
    note = left_out(dropped, "older event", "older events")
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
        case events.Note():
            return "plain", "Note", [name(event.node, "code"), ": ", event.text]
        case events.Resolved():
            return "over", "Resolved", [name(event.id, "code"), ": ", event.reason]
        case events.Uninspected():
            crowd = crowd_rows("Waiting for something there", notice.crowd)
            return "doubt", "Not inspected", [name(event.node, "code"), ": ", event.reason, crowd]
    return "plain", event.event, []
