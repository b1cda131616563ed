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
from bridge.report.page.header import header, headline
from bridge.report.page.markup import tag
from bridge.report.wording import count_of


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
    _, words = headline(digest)
    head = tag(
        "head",
        tag("meta", charset="utf-8"),
        tag("meta", http_equiv="Content-Security-Policy", content=policy),
        tag("meta", name="viewport", content="width=device-width, initial-scale=1"),
        tag("title", words, " - ", title),
        style,
    )
    page = tag("html", head, tag("body", header(digest, title), tag("main", *_sections(digest))), lang="en")
    return f"<!DOCTYPE html>\n{tostring(page, encoding='unicode', method='html')}\n"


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
        yield sections.incident_section(incident, anchor, digest.dumps)
    if digest.long_waits:
        yield sections.long_waits_section(digest)
    if digest.first_steps:
        yield timeline.section(digest)
    if digest.notices:
        yield sections.log_section(digest.notices, digest.left_out["notices"])


def _contents(anchored: dict[str, Incident]) -> Element:
    links = (tag("a", *sections.heading(each), href=f"#{key}") for key, each in anchored.items() if not each.resolved)
    return tag("nav", *links, aria_label="Standing cycles")
