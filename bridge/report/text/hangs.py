"""Lays out the text of a cycle, of a long wait, and of the processes that are stuck behind them."""

from __future__ import annotations

from collections.abc import Container, Iterable, Iterator, Set
from typing import NamedTuple

from bridge.model.events import Cycle, Member, Stalled, Suspected
from bridge.report.explain import advice, sentences
from bridge.report.explain.crowd import Crowd, Group
from bridge.report.explain.members import background, is_named, key_frames, label_of, module_of, name_of
from bridge.report.explain.sentences import Names
from bridge.report.text.lines import BLANK, Line, Part, line, rows
from bridge.report.wording import LANGUAGES, count_of, full_stop, listing, printable


class _Detail(NamedTuple):
    """How much of a report is shown: the frames of each member, and the groups of blocked processes."""

    frames: int
    groups: int
    spaced: bool = True


_FULL = _Detail(frames=3, groups=8)
# The report of a pair gives up detail, in these steps, until it fits one screen.
_STEPS = (_FULL, _Detail(2, 4), _Detail(1, 3), _Detail(1, 2, spaced=False), _Detail(1, 1, spaced=False))
# A screen has 24 rows, of which the verdict takes one.
_SCREEN_COLUMNS, _SCREEN_ROWS = 80, 23
# The path of a longer ring is no headline any more.
_MAX_PATH = 12
# The holders of a pool mostly wait at one line, so more of them than this are shown in groups.
_MAX_KNOT = 3
# A group's line stays short enough to show its place.
_NAMES_IN_GROUP = 3


def cycle_lines(report: Cycle, dumped: Container[str]) -> list[Line]:
    layout = _CycleLayout(report, dumped)
    size = len(report.cycle) + len(report.knot)
    if size > 2:
        # The longer the cycle, the fewer frames each member gets.
        frames = 3 if len(report.cycle) <= 3 else 2 if len(report.cycle) <= _MAX_PATH else 1
        return list(layout.lines(_FULL._replace(frames=frames)))
    for detail in _STEPS:
        lines = list(layout.lines(detail))
        if len(list(rows(lines, _SCREEN_COLUMNS))) <= _SCREEN_ROWS:
            break
    return lines


class _CycleLayout:
    def __init__(self, report: Cycle, dumped: Container[str]) -> None:
        self._report = report
        self._dumped = dumped
        self._names = Names(report)
        self._crowd = Crowd.of(report.blocked)
        self._nodes = {member.node for member in (*report.cycle, *report.knot)}
        self._from_dump = any(node in dumped for node in self._nodes)

    def lines(self, detail: _Detail) -> Iterator[Line]:
        gap = [BLANK] * detail.spaced
        yield from self._heading()
        yield from gap
        yield from self._members(detail)
        yield from gap
        yield from crowd_lines("Stuck behind the cycle, not part of it", self._crowd, detail.groups, self._nodes)
        yield from gap if self._crowd.total else ()
        yield from self._what_to_do()
        yield BLANK

    def _heading(self) -> Iterator[Line]:
        report, size = self._report, len(self._report.cycle)
        title = ("SUSPECTED DEADLOCK", "bold yellow") if isinstance(report, Suspected) else ("DEADLOCK", "bold red")
        path = " -> ".join(self._names.around()) if size <= _MAX_PATH else f"a cycle of {size:,} processes"
        knot = f", and {len(report.knot):,} more" if report.knot else ""
        yield line(title, ": ", (path, "bold"), knot)
        yield from _test_lines(sentences.cycle_tests(report, self._crowd))
        # The time at which a dump is read says nothing about its hang.
        yield line((f"id {report.id}" + ("" if self._from_dump else f", found at {report.time}"), "dim"))
        if isinstance(report, Suspected):
            yield line("Not proved: ", full_stop(report.reason))

    def _members(self, detail: _Detail) -> Iterator[Line]:
        report = self._report
        digits = len(str(len(report.cycle)))
        for position, member in enumerate(report.cycle):
            sentence = sentences.wait_sentence(member, self._names.after(position))
            yield from _member_lines(member, f"  {position + 1:>{digits}}. ", _wait(member, sentence), detail)
        if len(report.knot) > _MAX_KNOT:
            yield from crowd_lines(sentences.knot_title(report), Crowd.of(report.knot), detail.groups, self._nodes)
        elif report.knot:
            yield line((f"{sentences.knot_title(report)}:", "yellow"), lead="  ")
            for member in report.knot:
                doing = _wait(member, sentences.wait_sentence(member))
                yield from _member_lines(member, f"  {'+':>{digits + 1}} ", doing, detail._replace(frames=1))

    def _what_to_do(self) -> Iterator[Line]:
        report, names = self._report, self._names
        if timeout := sentences.timeout_sentence(report, names, from_dump=self._from_dump):
            yield line(timeout, lead="  ")
        if remedy := advice.remedy(report, names, self._crowd, self._dumped):
            yield line(remedy.sentence, lead="  ")
            if remedy.command:
                yield line((remedy.command, "bold"), lead="    ", hang=None)
        if cure := advice.cure(report, names):
            yield line(cure, lead="  ")


def stall_lines(stall: Stalled, dumped: Container[str]) -> Iterator[Line]:
    end, crowd = stall.end, Crowd.of(stall.blocked)
    # A dump shows one instant, so it cannot tell that a wait was long.
    title = "QUEUE" if end.node in dumped else "LONG WAIT"
    yield line((title, "bold yellow"), ": ", (sentences.stall_sentence(end, stall.state, crowd.total), "bold"))
    yield from _test_lines(sentences.stall_tests(end, crowd))
    if stall.id:
        yield line((f"id {stall.id}, found at {stall.time}", "dim"))
    asked = end.request and f"It has asked {printable(end.request)}."
    doing = " ".join(filter(None, (stall.detail, asked)))
    yield from _member_lines(end, "  ", doing, _FULL, indent=" " * 4)
    yield from crowd_lines("Waiting for it", crowd, nodes={end.node})
    yield BLANK


def crowd_lines(title: str, crowd: Crowd, most: int = _FULL.groups, nodes: Set[str] = frozenset()) -> Iterator[Line]:
    """`nodes` are those that the report has named so far. If there is only one in all, the groups do not repeat it."""
    if not crowd.total:
        return
    yield line((f"{title}: {count_of(crowd.total, 'process', 'processes')}", "yellow"), lead="  ")
    one_node = len(nodes) == 1 and crowd.by_node.keys() == nodes
    for group in crowd.groups[:most]:
        yield line(*_group(group, with_node=not one_node), lead="    ", hang=2)
    if rest := crowd.total - sum(group.count for group in crowd.groups[:most]):
        yield line(f"and {rest:,} more", lead="    ")


def _group(group: Group, *, with_node: bool) -> Iterator[Part]:
    first = group.samples[0]
    if group.count == 1:
        yield name_of(first)
    else:
        yield f"{group.count:,} processes"
        if names := [label_of(member) for member in group.samples if is_named(member)]:
            yield f" ({listing(names, _NAMES_IN_GROUP, group.count)})"
    if with_node:
        yield f" on {printable(first.node)}"
    if group.place:
        yield f" at {printable(group.place)}"
    if group.resource:
        yield f", for {printable(group.resource)}", "dim"
    elif group.request:
        yield f", asking {printable(group.request)}", "dim"


def _test_lines(tests: Iterable[str]) -> Iterator[Line]:
    for sentence in tests:
        yield line(("STUCK TEST", "bold magenta"), ": ", (sentence, "bold"))


def _wait(member: Member, sentence: str) -> str:
    """Adds the member's request and timeout to the `sentence` about its wait."""
    asides = [] if member.timeout_ms is None else [f"timeout {member.timeout_ms} ms"]
    if member.request and member.resource:  # Such a sentence ends with the holder, who is not the one asking.
        asides.insert(0, f"request {printable(member.request)}")
    elif member.request:
        sentence += f", asking {printable(member.request)}"
    return f"{sentence} ({', '.join(asides)})" if asides else sentence


def _member_lines(member: Member, lead: str, doing: str, detail: _Detail, indent: str = "") -> Iterator[Line]:
    indent = indent or " " * len(lead)
    pid = f" {printable(member.pid)}" if is_named(member) else ""
    language = printable(LANGUAGES.get(member.language, member.language))
    module = module_of(member)
    code = f"{language}, {module}" if module and member.label != f"{module} {member.pid}" else language
    yield line(
        (label_of(member), "bold cyan"), f"{pid} on {printable(member.node)} ", (f"({code})", "dim"), lead=lead, hang=2
    )
    if others := background(member):
        yield line((others, "dim"), lead=indent, hang=2)
    if doing:
        yield line(doing, lead=indent, hang=2)
    for word, frame in key_frames(member, detail.frames):
        style = "" if word == "at" else "dim"
        yield line((f"{word} {printable(frame)}", style), lead=indent, hang=2)
