"""The sentences about a wait, a cycle, a long wait and a verdict."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

from bridge.model.events import Checked, Cycle, Deadlock, DumpRead, Member
from bridge.report.explain.crowd import Crowd, tests_among
from bridge.report.explain.members import MAX_NAME, distinct_names, name_of
from bridge.report.wording import count_of, full_stop, listing, printable
from bridge.rules.catalogue import kind_named

# A list of nodes, tests or resources stays within a few lines.
_MAX_NODES = 10
_MAX_TESTS = 3
_MAX_RESOURCES = 2
# A reason may name several processes and nodes, each with up to 255 characters.
_MAX_REASON = 1200

_STATES = {"working": "is working", "idle": "is idle", "blocked": "is blocked"}
_VERDICTS = {
    "suspected": "suspected (a cycle, but not proved).",
    "waiting": "waiting (long waits, but no cycle found).",
}


class Names:
    """What the sentences about one cycle call its members."""

    def __init__(self, report: Cycle) -> None:
        members = (*report.cycle, *report.knot)
        self._names = dict(zip(map(id, members), distinct_names(members), strict=True))
        self._cycle = report.cycle

    def of(self, member: Member) -> str:
        return self._names[id(member)]

    def after(self, position: int) -> str:
        """Names the member that the one at `position` in the cycle waits for."""
        return self.of(self._cycle[(position + 1) % len(self._cycle)])

    def around(self) -> list[str]:
        """Names the members of the cycle in order, and the first one again."""
        return [self.of(member) for member in (*self._cycle, *self._cycle[:1])]


def wait_sentence(member: Member, awaited: str = "another member") -> str:
    """Says what `member` does, such as "waits for stock to stop". An event does not say whom a knot's member awaits."""
    kind = kind_named(member.waits)
    template = "waits for {next}" if kind is None else kind.sentence
    if member.resource and kind and kind.resource_sentence:
        template = kind.resource_sentence
    if member.resource and "{resource}" not in template:
        template += ", for {resource}"
    return fill(template, member, awaited)


def fill(template: str, member: Member, awaited: str) -> str:
    """Fills in the placeholders that the sentences of a kind of wait may have."""
    return template.format(next=awaited, resource=printable(member.resource or "a resource", 2 * MAX_NAME))


def timeout_sentence(report: Cycle, names: Names, *, from_dump: bool = False) -> str | None:
    """Says whether a timeout ends the cycle. Something unseen may end a suspected one, so it is never called endless."""
    breaks = "would have broken it" if from_dump else "will break it"
    if first := report.first_timeout:
        return f"The {first.timeout_ms} ms timeout of {names.of(first)} {breaks}."
    if any(member.timeout_ms is not None for member in (*report.cycle, *report.knot)):
        return f"A member's timeout {breaks}; which one comes first is not known."
    if not isinstance(report, Deadlock):
        return None
    if any(member.waits in ("shutdown", "shutdown_all") for member in report.blocked):
        return "No member has a timeout that ddbridge can see, but a supervisor behind it may yet kill its child."
    ends = "would not have ended" if from_dump else "will not end"
    return f"No member has a timeout that ddbridge can see, so this {ends} by itself."


def contested_positions(report: Cycle) -> list[int]:
    """Finds the members of the cycle that wait for a changing set of others, such as a pool's holders or a stream's tasks."""
    return [position for position, member in enumerate(report.cycle) if _is_contested(member)]


def _is_contested(member: Member) -> bool:
    kind = kind_named(member.waits)
    return kind.shared if kind else bool(member.resource)


def contested_resources(report: Cycle) -> list[str]:
    return list(dict.fromkeys(each.resource for each in report.cycle if each.resource and _is_contested(each)))


def knot_title(report: Cycle) -> str:
    """Says what the members of the knot are to the cycle. They include whatever the alternatives wait for in turn."""
    if resources := contested_resources(report):
        return f"Further holders of {listing(resources, _MAX_RESOURCES)}, and what they wait for"
    return "Further alternatives of a wait for any one of several, and what they wait for"


def stuck_tests(members: Sequence[Member], crowd: Crowd, *, inside: str, behind: str) -> Iterator[str]:
    """Names the test cases that are among `members`, and then those that wait in the `crowd` behind them."""
    own = tests_among(members)
    for tests, where in ((own, inside), ([test for test in crowd.tests if test not in own], behind)):
        if tests:
            yield f"{listing(tests, _MAX_TESTS)} {'is' if len(tests) == 1 else 'are'} {where}"


def cycle_tests(report: Cycle, crowd: Crowd) -> Iterator[str]:
    return stuck_tests((*report.cycle, *report.knot), crowd, inside="in the cycle", behind="behind the cycle")


def stall_tests(end: Member, crowd: Crowd) -> Iterator[str]:
    return stuck_tests((end,), crowd, inside="where the waits end", behind="among those that wait")


def stall_sentence(end: Member, state: str | None, waiting: int) -> str:
    """Gives the headline of a long wait, such as "51 processes wait on ledger, which is idle"."""
    name, doing = name_of(end), _STATES.get(state or "")
    if not waiting:
        return f"{name} {doing or 'is held up'}, with no caller behind it"
    waits = count_of(waiting, "process waits", "processes wait")
    return f"{waits} on {name}" + (f", which {doing}" if doing else "")


def dump_sentence(dump: DumpRead) -> str:
    release = f" (OTP {printable(dump.otp_release)})" if dump.otp_release else ""
    written = f", written {printable(dump.written)}" if dump.written else ""
    return f"{printable(dump.file)} of {printable(dump.node)}{release}{written}"


def verdict_sentence(checked: Checked) -> str:
    """Gives the last line of `check`. People grep for the words of `clear`, so no other output may have them."""
    nodes = listing(checked.nodes, _MAX_NODES)
    if checked.verdict == "clear":
        return f"No deadlock on {nodes}." if nodes else "No deadlock."
    if checked.reason:
        verdict = f"{printable(checked.verdict)}: {full_stop(printable(checked.reason, _MAX_REASON))}"
    else:
        verdict = _VERDICTS.get(checked.verdict, f"{printable(checked.verdict)}.")
    return f"Verdict: {verdict}" + (f" Checked {nodes}." if nodes else "")
