"""Draws a cycle as SVG: a lane for each node, a card for each member, and the blocked as counts.

The members run left to right and top to bottom in the order of the cycle, and one arrow returns
along the left edge. Only one arrow passes between any two rows, so these never cross. The members of a
knot lie in a band below the cycle, and the blocked processes below that.
"""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise
from xml.etree.ElementTree import Element

from bridge.model.events import Cycle, Member
from bridge.report.explain.members import module_of, name_of, place_of
from bridge.report.explain.sentences import Names, contested_positions, contested_resources, knot_title, wait_sentence
from bridge.report.page.digest import Incident
from bridge.report.page.markup import CELL_WIDTH, arrowhead, fit, language_mark, language_name, tag
from bridge.report.wording import count_of

# This much fits on a laptop's screen. Further nodes share the last lane, and a longer ring is folded in the middle.
_MAX_LANES = 4
_MAX_CARDS = 8
_HEAD, _TAIL = 4, 2
_MAX_KNOT_ROWS = 2

# These sizes are in pixels.
_CARD_W, _CARD_H = 204, 72
_LANE_PAD, _LANE_W, _LANE_STEP = 28, 260, 268
_LEFT, _TOP, _ROW_STEP = 16, 56, 112
_COUNT_H = 46
_BAND_TITLE_H, _BAND_ROW_STEP = 30, 82

Point = tuple[float, float]


@dataclass(frozen=True)
class _Box:
    """The place of the member at `position`, or of the fold if that is None."""

    position: int | None
    lane: int
    row: int

    @property
    def x(self) -> int:
        return _card_x(self.lane)

    @property
    def y(self) -> int:
        return _TOP + self.row * _ROW_STEP


def _card_x(lane: int) -> int:
    return _LEFT + lane * _LANE_STEP + _LANE_PAD


class _Lanes:
    """Gives each node its column. The nodes of the cycle come first, and then those with the most blocked processes."""

    def __init__(self, incident: Incident) -> None:
        members = (*incident.report.cycle, *incident.report.knot)
        crowded = (node for node, _ in incident.crowd.by_node.most_common())
        nodes = list(dict.fromkeys((*(member.node for member in members), *crowded)))
        own = nodes if len(nodes) <= _MAX_LANES else nodes[: _MAX_LANES - 1]
        self.own = {node: lane for lane, node in enumerate(own)}
        self.titles = own if own is nodes else [*own, f"{len(nodes) - len(own):,} other nodes"]

    def of(self, node: str) -> int:
        return self.own.get(node, _MAX_LANES - 1)


class _Band:
    """The members of the knot, each in the lane of its node. The last card of a full lane counts the rest."""

    def __init__(self, report: Cycle, lanes: _Lanes, top: int) -> None:
        self.top = top
        self.by_lane: dict[int, list[Member]] = {}
        for member in report.knot:
            self.by_lane.setdefault(lanes.of(member.node), []).append(member)
        rows = min(max(map(len, self.by_lane.values()), default=0), _MAX_KNOT_ROWS)
        self.height = _BAND_TITLE_H + rows * _BAND_ROW_STEP if rows else 0


def draw(incident: Incident, names: Names, anchor: str) -> Element:
    """Draws the picture. It links to `anchor`-1, `anchor`-2 and so on, and to `anchor`-knot and `anchor`-blocked."""
    report, cycle, lanes = incident.report, incident.report.cycle, _Lanes(incident)
    boxes = _place(cycle, lanes)
    ring_right = _card_x(max(lanes.of(member.node) for member in (*cycle, *report.knot))) + _CARD_W + 24
    band = _Band(report, lanes, boxes[-1].y + _CARD_H + 46)
    ring_bottom = band.top + band.height + 10 if report.knot else boxes[-1].y + _CARD_H + 40
    width = _LEFT + len(lanes.titles) * _LANE_STEP - 6
    height = ring_bottom + (_COUNT_H + 44 if incident.crowd.total else 12)
    summary = f"Wait graph: a cycle of {count_of(len(cycle), 'process', 'processes')}"
    svg = tag("svg.graph", viewBox=f"0 0 {width} {height}", width=width, role="group", aria_label=summary)
    for lane, title in enumerate(lanes.titles):
        heading = tag("text.node", fit(title, 29), x=_LANE_W / 2, y=24, text_anchor="middle")
        frame = tag("rect.lane", width=_LANE_W, height=height, rx=10)
        svg.append(tag("svg", tag("title", title), frame, heading, x=_card_x(lane) - _LANE_PAD, width=_LANE_W))
    svg.append(tag("rect.ring", x=2, y=_TOP - 18, width=ring_right - 2, height=ring_bottom - _TOP + 18, rx=14))
    for box, following in pairwise(boxes):
        svg.append(_arrow(_route(box, following), _wait_label(cycle, box)))
    svg.append(_arrow(_route_back(boxes[-1], boxes[0]), _wait_label(cycle, boxes[-1])))
    for box in boxes:
        if box.position is None:
            svg.append(_fold(cycle[_HEAD:-_TAIL], lanes, box, ring_right - 24, f"#{anchor}-{_HEAD + 1}"))
        else:
            member, number = cycle[box.position], number_of(box.position, len(cycle))
            doing, link = wait_sentence(member, names.after(box.position)), f"#{anchor}-{box.position + 1}"
            svg.append(_card(member, doing, (box.x, box.y), lanes, link, number))
    if report.knot:
        svg.extend(_knot(report, band, lanes, ring_right, f"#{anchor}-knot"))
        # An event does not say which member has the choice, so the band gets an arrow only if a kind of wait tells.
        contested = contested_positions(report)
        if waiter := next((box for box in reversed(boxes) if box.position in contested), None):
            svg.append(_arrow(_route_to_band(waiter, band), style="wait.any"))
    svg.extend(_crowd(incident, lanes, (ring_right, ring_bottom), f"#{anchor}-blocked"))
    return svg


def is_folded(position: int, size: int) -> bool:
    """Tells whether the picture of a ring of `size` has no card for the member at `position`."""
    return size > _MAX_CARDS and _HEAD <= position < size - _TAIL


def number_of(position: int, size: int) -> str:
    """Only a folded ring is numbered: elsewhere a number adds nothing, and a scenario's names are numbers too."""
    return f"#{position + 1}" if size > _MAX_CARDS else ""


def _place(cycle: Sequence[Member], lanes: _Lanes) -> list[_Box]:
    boxes = [_Box(0, 0, 0)]
    for position in range(1, len(cycle)):
        last, lane = boxes[-1], lanes.of(cycle[position].node)
        if not is_folded(position, len(cycle)):
            beside = last.position is not None and lane == last.lane + 1
            boxes.append(_Box(position, lane, last.row + (not beside)))
        elif last.position is not None:
            boxes.append(_Box(None, 0, last.row + 1))
    return boxes


def _route(start: _Box, end: _Box) -> list[Point]:
    if start.row == end.row:
        return [(start.x + _CARD_W, start.y + _CARD_H / 2), (end.x, end.y + _CARD_H / 2)]
    # The fold spans the ring, so it is met straight on from any lane.
    from_x = (end if start.position is None else start).x + _CARD_W / 2
    to_x = (start if end.position is None else end).x + _CARD_W / 2
    top, turn = start.y + _CARD_H, start.y + _CARD_H + 19
    bend: list[Point] = [] if from_x == to_x else [(from_x, turn), (to_x, turn)]
    return [(from_x, top), *bend, (to_x, end.y)]


def _route_back(last: _Box, first: _Box) -> list[Point]:
    x, y, edge, middle = last.x + _CARD_W / 2, last.y + _CARD_H, _LEFT + 4, first.y + _CARD_H / 2
    return [(x, y), (x, y + 24), (edge, y + 24), (edge, middle), (first.x, middle)]


def _route_to_band(waiter: _Box, band: _Band) -> list[Point]:
    right, y = waiter.x + _CARD_W, waiter.y + _CARD_H - 12
    return [(right, y), (right + 12, y), (right + 12, band.top)]


def _wait_label(cycle: Sequence[Member], box: _Box) -> str:
    """The gap between two cards has room for a short kind of wait."""
    waits = "" if box.position is None else cycle[box.position].waits or ""
    return waits if len(waits) <= 8 and waits.isascii() and waits.isprintable() else "waits"


def _sign(number: float) -> int:
    return (number > 0) - (number < 0)


def _arrow(points: Sequence[Point], label: str = "", style: str = "wait") -> Element:
    """Draws a line with rounded corners through `points`, each straight across, above or below the next."""
    (x, y), (end_x, end_y) = points[0], points[-1]
    headings = [(_sign(b[0] - a[0]), _sign(b[1] - a[1])) for a, b in pairwise(points)]
    path = f"M{x:g} {y:g}"
    for (cx, cy), ((ax, ay), (bx, by)) in zip(points[1:-1], pairwise(headings), strict=True):
        path += f"L{cx - 9 * ax:g} {cy - 9 * ay:g}Q{cx:g} {cy:g} {cx + 9 * bx:g} {cy + 9 * by:g}"
    dx, dy = headings[-1]
    path += f"L{end_x - 8 * dx:g} {end_y - 8 * dy:g}"
    if headings[0][0]:
        text = tag("text", label, x=(x + end_x) / 2 - 2, y=y - 9, text_anchor="middle")
    else:
        text = tag("text", label, x=x + 8, y=y + 13)
    return tag(f"g.{style}", tag("path", d=path), arrowhead(end_x, end_y, dx, dy), text if label else None)


def _card(member: Member, doing: str, corner: Point, lanes: _Lanes, link: str, number: str = "") -> Element:
    x, y = corner
    last_line = _source(member) if member.node in lanes.own else f"on {member.node}"
    title = name_of(member).removesuffix(f" {member.pid}")
    pid = "" if title == member.pid else member.pid
    # An inner svg clips, so no glyph, however wide, can cover a neighbour.
    face = tag(
        "svg",
        tag("text.label", fit(title, 20 - len(number)), x=12, y=23),
        tag("text.dim", number, x=_CARD_W - 10, y=21, text_anchor="end"),
        language_mark(member.language, 12, 32),
        tag("text", fit(language_name(member.language), 7), x=30, y=42),
        tag("text.dim", fit(pid, 15), x=_CARD_W - 10, y=42, text_anchor="end"),
        tag("text.dim", fit(last_line, 25), x=12, y=61),
        x=x,
        y=y,
        width=_CARD_W,
        height=_CARD_H,
    )
    frame = tag("rect", x=x, y=y, width=_CARD_W, height=_CARD_H, rx=8)
    hint = tag("title", member.label, " on ", member.node, " ", doing)
    return tag("a.card", hint, frame, face, href=link)


def _source(member: Member) -> str:
    """Gives the file and line where `member` waits, or else whatever is known of the place."""
    frame = place_of(member) or module_of(member) or ""
    found = re.search(r"([^/\\(]{1,80}:\d+)\)$", frame[-100:])
    return found[1] if found else frame


def _fold(members: Sequence[Member], lanes: _Lanes, box: _Box, right: int, link: str) -> Element:
    title = f"{len(members):,} more members, each waits for the next"
    fold = tag("a.card.fold", tag("title", title), href=link)
    fold.append(tag("rect", x=box.x, y=box.y, width=right - box.x, height=_CARD_H, rx=8))
    for lane in sorted({lanes.of(member.node) for member in members}):
        languages = Counter(member.language for member in members if lanes.of(member.node) == lane)
        x = _card_x(lane) + 12
        fold.append(tag("text.label", f"{languages.total():,} more", x=x, y=box.y + 23))
        common = languages.most_common()
        lines = common if len(common) <= 2 else [common[0], ("other", languages.total() - common[0][1])]
        for line, (language, count) in enumerate(lines):
            fold.append(language_mark(language, x, box.y + 32 + 18 * line))
            fold.append(tag("text", f"{count:,} ", fit(language_name(language), 8), x=x + 18, y=box.y + 42 + 18 * line))
    return fold


def _knot(report: Cycle, band: _Band, lanes: _Lanes, ring_right: int, link: str) -> Iterator[Element]:
    left = _card_x(0) - 14
    width = ring_right - 4 - left
    frame = tag("rect", x=left, y=band.top, width=width, height=band.height, rx=10)
    resources = contested_resources(report)
    caption = f"or holders of {resources[0]}" if len(resources) == 1 else "or any one of these"
    text = tag("text", fit(caption, int((width - 20) / CELL_WIDTH)), x=left + 14, y=band.top + 20)
    yield tag("g.band", tag("title", knot_title(report)), frame, text)
    for lane, members in band.by_lane.items():
        shown = members if len(members) <= _MAX_KNOT_ROWS else members[: _MAX_KNOT_ROWS - 1]
        x, top = _card_x(lane), band.top + _BAND_TITLE_H
        for row, member in enumerate(shown):
            yield _card(member, wait_sentence(member), (x, top + row * _BAND_ROW_STEP), lanes, link)
        if rest := len(members) - len(shown):
            y = top + len(shown) * _BAND_ROW_STEP
            count = tag("text.label", f"{rest:,} more", x=x + _CARD_W / 2, y=y + 41, text_anchor="middle")
            yield tag("a.card.fold", tag("rect", x=x, y=y, width=_CARD_W, height=_CARD_H, rx=8), count, href=link)


def _crowd(incident: Incident, lanes: _Lanes, corner: Point, link: str) -> Iterator[Element]:
    """An event does not say which member a blocked process waits for, so these arrows end at the ring's edge."""
    right, bottom = corner
    counts: Counter[int] = Counter()
    for node, count in incident.crowd.by_node.items():
        counts[lanes.of(node)] += count
    for lane, count in sorted(counts.items()):
        x, y = _card_x(lane), bottom + 30
        middle = x + _CARD_W / 2
        around: list[Point] = [(middle, bottom - 24), (right, bottom - 24)]
        yield _arrow([(middle, y), *([(middle, bottom)] if middle < right else around)], style="behind")
        yield tag(
            "a.card.count",
            tag("rect", x=x, y=y, width=_CARD_W, height=_COUNT_H, rx=23),
            tag("text.label", f"{count:,} blocked", x=middle, y=y + 28, text_anchor="middle"),
            href=link,
        )
