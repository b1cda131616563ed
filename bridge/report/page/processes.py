"""The page's rows for one process and for a crowd of them. A row opens to show a stack."""

from __future__ import annotations

from xml.etree.ElementTree import Element

from bridge.model.events import Member
from bridge.report.explain.crowd import Crowd, Group
from bridge.report.explain.members import background, is_named, module_of, place_of
from bridge.report.page.markup import Child, language_badge, left_out, name, tag
from bridge.report.wording import count_of, duration

# A deeper stack is a recursion, which says nothing new. The events themselves keep every frame.
MAX_FRAMES = 40


def member_row(member: Member, doing: str | None, *, number: str = "", **attributes: str) -> Element:
    """Says who `member` is, what it is `doing`, what it asked and where. The `attributes` go to its stack."""
    times = [] if member.waited_ms is None else [f"waited at least {duration(member.waited_ms)}"]
    times += [] if member.timeout_ms is None else [f"timeout {member.timeout_ms:,} ms"]
    others = background(member)
    summary = tag(
        "summary",
        tag("span.number", f"{number} ") if number else None,
        *_who(member),
        tag("span.does.note", tag("bdi", others)) if others else None,
        tag("span.does", tag("bdi", doing), tag("span.note", f" ({', '.join(times)})") if times else None),
        _fact("asking", member.request),
        _fact("at", place_of(member)),
    )
    # The target of a link is inside the row, since a browser opens the details around a target.
    return tag("details.row.member", summary, _stack(member, **attributes))


def crowd_rows(title: str, crowd: Crowd | None, **attributes: str) -> Element | None:
    if not crowd or not crowd.total:
        return None
    return tag(
        "div.crowd",
        tag("h3", title, f": {count_of(crowd.total, 'process', 'processes')}"),
        *map(_group_row, crowd.groups),
        left_out(crowd.total - sum(group.count for group in crowd.groups), "more process", "more processes"),
        **attributes,
    )


def _group_row(group: Group) -> Element:
    first = group.samples[0]
    facts = (_fact("waiting for", group.resource), _fact("asking", group.request), _fact("at", group.place))
    if group.count == 1:
        return tag("details.row", tag("summary", *_who(first), *facts), _stack(first))
    count = tag("span.who", f"{group.count:,} processes")
    summary = tag("summary", count, " on ", name(first.node, "code"), " ", language_badge(first.language), *facts)
    names = [part for member in group.samples for part in (", ", name(member.label, "code"))][1:]
    rest = group.count - len(group.samples)
    listed = tag("p.samples", *names, f" and {rest:,} more" if rest else None, ". The stack of the first:")
    return tag("details.row", summary, listed, _stack(first))


def _who(member: Member) -> list[Child]:
    pid = name(member.pid, "code") if is_named(member) else None
    label, node = name(member.label, "who"), name(member.node, "code")
    return [label, " ", pid, " on ", node, " ", language_badge(member.language)]


def _fact(word: str, text: str | None) -> Element | None:
    return tag("span.does", f"{word} ", name(text, "code")) if text else None


def _stack(member: Member, **attributes: str) -> Element:
    place, module = place_of(member), module_of(member)
    frames = [tag("li.own" if frame == place else "li", frame) for frame in member.stack[:MAX_FRAMES]]
    return tag(
        "div.stack",
        tag("p.note", "Module ", name(module, "code")) if module else None,
        tag("ol", *frames) if frames else tag("p.note", "No stack was recorded."),
        left_out(len(member.stack) - len(frames), "more frame", "more frames"),
        **attributes,
    )
