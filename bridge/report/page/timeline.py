"""Draws a scenario's steps as a sequence chart: a column for each service, with time running down."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from xml.etree.ElementTree import Element

from bridge.model.events import Step
from bridge.report.page.digest import Digest
from bridge.report.page.markup import CELL_WIDTH, arrowhead, fit, tag
from bridge.report.wording import count_of

# This many columns fit on a laptop's screen. The other services share one more.
MAX_COLUMNS = 14

# The margins and the height of a row are in pixels.
_LEFT, _ROW, _RIGHT = 84, 22, 100
_ARROWS = ("call", "reply", "cast", "probe", "spawn")
_NOTES = {"lock": "waits for", "unlock": "resumes", "alarm": "ALARM", "wait": "sleeps", "done": "done"}


class _Columns:
    """Gives each service its column, in the order of their first steps. Members of a cycle get one first."""

    def __init__(self, steps: Sequence[Step], stuck: set[str]) -> None:
        names = list(dict.fromkeys(name for step in steps for name in (step.service, step.peer) if name is not None))
        chosen = set(sorted(names, key=lambda name: name not in stuck)[:MAX_COLUMNS])
        self.own = {name: at for at, name in enumerate(name for name in names if name in chosen)}
        self.others = len(names) - len(chosen)
        self.titles = [*self.own, *([f"+{self.others:,} more"] if self.others else [])]
        self.step = max(60, min(150, 880 // len(self.titles)))
        self.width = _LEFT + len(self.titles) * self.step + _RIGHT

    def centre(self, column: int) -> float:
        return _LEFT + (column + 0.5) * self.step

    def x(self, service: str) -> float:
        return self.centre(self.own.get(service, len(self.own)))


def section(digest: Digest) -> Element:
    first, last, skipped = digest.first_steps, list(digest.last_steps), digest.left_out["steps"]
    stuck = {member.label for each in digest.incidents if not each.resolved for member in each.report.cycle}
    columns = _Columns([*first, *last], stuck)
    rows: list[Step | None] = [*first, *([None] if skipped else []), *last]
    height = (len(rows) + 1) * _ROW
    chart = tag("svg.steps", width=columns.width, height=height, role="group", aria_label="Sequence chart")
    for column in range(len(columns.titles)):
        chart.append(tag("path.life", d=f"M{columns.centre(column):g} 0V{height}"))
    chart.extend(_bars(rows, columns, digest.waiting_before_last, stuck))
    for row, step in enumerate(rows):
        y = (row + 1) * _ROW
        chart.append(_gap(skipped, y, columns) if step is None else _step(step, y, columns))
    notes = ["Time runs down, one step a row. A bar marks a service that waits; it is red in the cycle."]
    if skipped:
        notes.append(f"Of {digest.seen['step']:,} steps, the first {len(first)} and the last {len(last)} are shown.")
    if columns.others:
        notes.append(f"The last column stands for {count_of(columns.others, 'other service', 'other services')}.")
    frame = tag("div.timeline", _header(columns, stuck), chart, tabindex=0)
    return tag("section", tag("h2", "Timeline"), tag("p.note", " ".join(notes)), frame, id="timeline")


def _header(columns: _Columns, stuck: set[str]) -> Element:
    header = tag("svg.heads", tag("text.dim", "ms", x=_LEFT - 12, y=25, text_anchor="end"))
    header.attrib.update(width=str(columns.width), height="40")
    width = columns.step - 6
    for column, title in enumerate(columns.titles):
        frame = tag("rect", x=1, y=1, width=width - 2, height=26, rx=6)
        text = tag("text", fit(title, int(width / CELL_WIDTH)), x=width / 2, y=18, text_anchor="middle")
        style = "svg.head.stuck" if title in stuck else "svg.head"
        header.append(
            tag(style, tag("title", title), frame, text, x=columns.centre(column) - width / 2, y=7, width=width)
        )
    return header


def _bars(rows: Sequence[Step | None], columns: _Columns, after_gap: Iterable[str], stuck: set[str]) -> list[Element]:
    """Draws a bar for each stretch in which a service waits. A row of None stands for the steps that are left out."""
    bars: list[Element] = []
    since: dict[str, int] = {}

    def end(service: str, row: int, style: str = "") -> None:
        if (start := since.pop(service, None)) is not None and service in columns.own:
            x, y = columns.x(service) - 4, (start + 1) * _ROW - 4
            bars.append(tag(f"rect.bar.{style}", x=x, y=y, width=8, height=(row - start) * _ROW + 4, rx=2))

    for row, step in enumerate(rows):
        if step is None:
            for service in list(since):
                end(service, row)
            since.update(dict.fromkeys(sorted(after_gap), row))
        elif step.action == "lock":
            since.setdefault(step.service, row)
        elif step.action in ("unlock", "done"):
            end(step.service, row)
    for service in list(since):
        end(service, len(rows), "stuck" if service in stuck else "")
    return bars


def _gap(skipped: int, y: int, columns: _Columns) -> Element:
    band = tag("rect", y=y - 13, width=columns.width, height=_ROW - 2)
    return tag("g.gap", band, tag("text", f"{count_of(skipped, 'step', 'steps')} left out", x=_LEFT, y=y + 1))


def _step(step: Step, y: int, columns: _Columns) -> Element:
    known = step.action in _ARROWS or step.action in _NOTES
    hint = tag("title", " ".join(filter(None, (step.service, step.action, step.peer, step.detail))))
    when = tag("text.dim", fit(f"{step.at_ms:.1f}", 9), x=_LEFT - 12, y=y + 4, text_anchor="end")
    row = tag(f"g.step.{step.action if known else 'unknown'}", hint, when)
    x = columns.x(step.service)
    to = x if step.peer is None or step.action in _NOTES else columns.x(step.peer)
    # The words name a service only if the position of the mark does not.
    who = None if step.service in columns.own else f"{step.service}:"
    whom = step.peer if to == x or step.peer not in columns.own else None
    whom = None if step.action == "unlock" else whom
    words = " ".join(filter(None, (who, _NOTES.get(step.action, step.action), whom, step.detail)))
    if to == x:
        row.append(tag("circle", cx=x, cy=y, r=5 if step.action == "alarm" else 2.5))
        row.append(tag("text", fit(words, min(48, int((columns.width - x - 12) / CELL_WIDTH))), x=x + 10, y=y + 4))
    else:
        way = 1 if to > x else -1
        row.append(tag("path", d=f"M{x:g} {y + 3}H{to - 12 * way:g}"))
        row.append(arrowhead(to - 4 * way, y + 3, way, 0))
        label = fit(words, max(18, int(abs(to - x) / CELL_WIDTH) - 3))
        row.append(tag("text", label, x=x + 10 * way, y=y - 2, text_anchor="start" if way > 0 else "end"))
    return row
