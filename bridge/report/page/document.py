"""Events as one HTML page that runs no script and loads nothing."""

from __future__ import annotations

import base64
import functools
import hashlib
import os
import threading
from collections.abc import Iterator, Sequence
from importlib import resources
from pathlib import Path
from xml.etree.ElementTree import Element, tostring

from bridge.model.events import Event
from bridge.report.files.writing import check_writable, replace_file
from bridge.report.page import sections, timeline
from bridge.report.page.digest import Digest, Incident
from bridge.report.page.markup import name, tag
from bridge.report.wording import count_of

_NAMED_NODES = 10


def render_page(events: Sequence[Event], *, title: str) -> str:
    digest = Digest()
    for event in events:
        digest.add(event)
    return _render(digest, title)


class PageFile:
    """A page on disk, for events that keep coming. Raises ConfigError if `path` cannot be written."""

    def __init__(self, path: str | os.PathLike[str], *, title: str) -> None:
        self.path = Path(path)
        check_writable(self.path)
        self._title = title
        self._digest = Digest()
        self._adding = threading.Lock()
        self._writing = threading.Lock()

    def add(self, event: Event) -> None:
        with self._adding:
            self._digest.add(event)

    def write(self) -> None:
        """Replaces the file, or raises ConfigError. It may run in another thread than `add`."""
        with self._writing:
            with self._adding:
                digest = self._digest.snapshot()
            replace_file(self.path, _render(digest, self._title).encode())


@functools.cache
def _style() -> str:
    return resources.files("bridge.report.page").joinpath("page.css").read_text(encoding="utf-8")


def _render(digest: Digest, title: str) -> str:
    style = tag("style")
    style.text = _style()
    checksum = base64.b64encode(hashlib.sha256(_style().encode()).digest()).decode()
    policy = f"default-src 'none'; style-src 'sha256-{checksum}'; base-uri 'none'; form-action 'none'"
    tone, headline = _headline(digest)
    head = tag(
        "head",
        tag("meta", charset="utf-8"),
        tag("meta", http_equiv="Content-Security-Policy", content=policy),
        tag("meta", name="viewport", content="width=device-width, initial-scale=1"),
        tag("title", headline, " - ", title),
        style,
    )
    header = tag(f"header.{tone}", tag("p.note", title), tag("h1", headline), *_overview(digest))
    page = tag("html", head, tag("body", header, tag("main", *_sections(digest))), lang="en")
    return f"<!DOCTYPE html>\n{tostring(page, encoding='unicode', method='html')}\n"


def _headline(digest: Digest) -> tuple[str, str]:
    """The tone and the words. Only a view with no gap in it is called good."""
    proved = sum(digest.standing.values())
    suspected = count_of(len(digest.standing) - proved, "suspected deadlock", "suspected deadlocks")
    if proved:
        return "bad", count_of(proved, "deadlock", "deadlocks") + f" and {suspected}" * (len(digest.standing) > proved)
    if digest.standing:
        return "doubt", suspected
    if digest.verdict == "deadlock":
        return "bad", "The run ended in a deadlock"
    if digest.unseen or digest.more_unseen:
        nodes = "many nodes" if digest.more_unseen else count_of(len(digest.unseen), "node", "nodes")
        return "doubt", f"Incomplete: {nodes} not inspected"
    if digest.verdict == "timeout":
        return "doubt", "No deadlock found before the time limit"
    words = "No deadlock stands now" if digest.seen["resolved"] else "No deadlock found"
    if digest.seen["stalled"]:
        return "doubt", f"{words}, but there were long waits"
    if digest.seen["warning"]:
        return "doubt", f"{words}, but see the warnings"
    return "good", words


def _overview(digest: Digest) -> Iterator[Element]:
    if digest.unseen or digest.more_unseen:
        yield tag("p", "A deadlock may be hidden on what could not be inspected:")
        named = list(digest.unseen.items())[:_NAMED_NODES]
        rest = len(digest.unseen) - len(named)
        items = (tag("li", name(node, "code"), ": ", reason) for node, reason in named)
        yield tag("ul", *items, tag("li", f"and {rest:,} more") if rest else None)
    facts: list[Element] = []
    if digest.watched:
        nodes = list(digest.watched)
        listed = [part for node in nodes[:_NAMED_NODES] for part in (", ", name(node, "code"))][1:]
        more = f" and {len(nodes) - _NAMED_NODES:,} more" if len(nodes) > _NAMED_NODES else None
        facts.append(tag("span", "Watched ", *listed, more))
    if digest.seen["resolved"]:
        facts.append(tag("span", f"{digest.seen['resolved']:,} resolved"))
    for kind, one, many in (("stalled", "long wait", "long waits"), ("warning", "warning", "warnings")):
        if digest.seen[kind]:
            facts.append(tag("a", count_of(digest.seen[kind], one, many), href="#log"))
    if digest.verdict:
        facts.append(tag("span", "Verdict of the run: ", digest.verdict))
    if digest.first_steps:
        facts.append(tag("a", "Timeline", href="#timeline"))
    if digest.last_time:
        facts.append(tag("span", "Last event at ", digest.last_time))
    if not digest.seen:
        facts.append(tag("span", "No events were recorded."))
    yield tag("p.note.facts", *facts)


def _sections(digest: Digest) -> Iterator[Element]:
    # What stands comes first, in the order found; then what is over, the latest first.
    standing = sorted((each for each in digest.incidents if not each.resolved), key=lambda each: -each.urgency)
    incidents = [*standing, *(each for each in reversed(digest.incidents) if each.resolved)]
    anchored = {f"c{number}": incident for number, incident in enumerate(incidents, 1)}
    if dropped := digest.left_out["cycles"]:
        hidden = len(digest.standing) - len(standing)
        cycles = count_of(dropped, "older cycle", "older cycles")
        yield tag("p.left-out", f"Left out to keep this page small: {cycles} ({hidden:,} still standing).")
    if len(standing) > 1:
        yield _contents(anchored)
    for anchor, incident in anchored.items():
        yield sections.incident_section(incident, anchor)
    if digest.first_steps:
        yield timeline.section(digest)
    if digest.notices:
        yield sections.log_section(digest.notices, digest.left_out["notices"])


def _contents(anchored: dict[str, Incident]) -> Element:
    links = (tag("a", *sections.heading(each), href=f"#{key}") for key, each in anchored.items() if not each.resolved)
    return tag("nav", *links, aria_label="Standing cycles")
