"""The sentences that every kind of report shares."""

from __future__ import annotations

from bridge.model.events import Cycle, Member, Stalled

LANGUAGES = {"erlang": "Erlang", "elixir": "Elixir", "python": "Python"}

_WAITS = {
    "call": "waits for the reply to its call to {}",
    "response": "waits for the response to its request to {}",
    "multi_call": "waits for the replies to a multi_call, one of them from {}",
    "call_helper": "waits for {}, the helper process that makes its call",
    "rpc": "waits for the result of an rpc, which runs in {}",
    "multi_rpc": "waits for the results of a multicall, one of which runs in {}",
    "task": "awaits the task {}",
    "tasks": "awaits several tasks, one of them {}",
    "start": "waits for its child {} to finish starting",
    "stop": "waits for {} to stop",
    "shutdown": "waits for its child {} to shut down",
    "shutdown_all": "waits for all its children to shut down, one of them {}",
    "application_start": "waits for an application to start, which depends on {}",
    "application_stop": "waits for an application to stop, which depends on {}",
}


def printable(text: str, limit: int = 300) -> str:
    """`text` with everything that could steer a terminal or fake a line spelled out."""
    shown = text[:limit]
    if not shown.isprintable():
        shown = "".join(char if char.isprintable() else repr(char)[1:-1] for char in shown)
    return shown + "..." * (len(text) > limit)


def wait_sentence(member: Member, awaited: Member) -> str:
    """What `member` does, such as "waits for stock to stop"."""
    return _WAITS.get(member.waits or "", "waits for {}").format(printable(awaited.label))


def timeout_sentence(report: Cycle) -> str:
    first = report.first_timeout
    if first is None:
        return "No member has a timeout that ddbridge can see, so this will not end by itself."
    return f"The {first.timeout_ms} ms timeout of {printable(first.label)} will break it."


def stall_sentence(stall: Stalled) -> str:
    count, end = len(stall.blocked), stall.end
    place = f", which is in {end.stack[0]}" if end.stack else ""
    return f"{count_of(count, 'process', 'processes')} wait{'s' * (count == 1)} on {printable(end.label)}{place}"


def count_of(count: int, one: str, many: str) -> str:
    return f"{count:,} {one if count == 1 else many}"
