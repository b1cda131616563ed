"""Says who a process is and where it waits."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence

from bridge.model.events import Member
from bridge.report.wording import printable

# A Registry key or a label can be of any length. At this one, a name still leaves room for its sentence.
MAX_NAME = 80
# A process seldom has more than a key, a label and a child id.
MAX_OTHER_NAMES = 4

# The frames of these modules only carry a call out, or pass a message to a callback.
_PLUMBING = ("gen:", "gen_server:", "gen_statem:", "gen_event:", "proc_lib:", "GenServer.", "Task.Supervised.")
# These do not even tell which callback a process is in.
_UNTELLING = ("gen_server:call/", "gen_statem:call", "GenServer.call/", "proc_lib:")


def label_of(member: Member) -> str:
    return printable(member.label, MAX_NAME)


def module_of(member: Member) -> str | None:
    return printable(member.module.removeprefix("Elixir."), MAX_NAME) if member.module else None


def is_named(member: Member) -> bool:
    """Tells a real name from a label that is only a pid, with or without a module before it."""
    return not member.label.endswith(member.pid)


def distinct_names(members: Sequence[Member]) -> list[str]:
    """Gives each member a name that no other one has. Equal names get their node, and then their pid."""
    names = [name_of(member) for member in members]
    uses = Counter(names)
    uses_on_node = Counter((name, member.node) for name, member in zip(names, members, strict=True))
    distinct = []
    for name, member in zip(names, members, strict=True):
        on_its_node = uses_on_node[name, member.node]
        pid = f" {printable(member.pid, MAX_NAME)}" if on_its_node > 1 else ""
        node = f" on {printable(member.node, MAX_NAME)}" if uses[name] > on_its_node else ""
        distinct.append(name + pid + node)
    return distinct


def name_of(member: Member) -> str:
    """A bare pid says nothing to the reader, so it gets its module."""
    module = module_of(member) if member.label == member.pid else None
    return f"{module} {label_of(member)}" if module else label_of(member)


def background(member: Member) -> str | None:
    """Gives the member's other names and its application, as in "child 3 of pool_sup; application shop"."""
    others = [name for name in member.known_as if name != member.label]
    parts = [printable(name, 2 * MAX_NAME) for name in others[:MAX_OTHER_NAMES]]
    if member.application and not member.label.endswith(f"application {member.application}"):
        parts.append(f"application {printable(member.application, MAX_NAME)}")
    return "; ".join(parts) or None


def place_of(member: Member) -> str | None:
    """Gives the program's own frame, or else the innermost one. Events of the first release have only a stack."""
    return member.own_frame or (member.stack[0] if member.stack else None)


def key_frames(member: Member, most: int) -> list[tuple[str, str]]:
    """Chooses up to `most` frames, innermost first, each with the word that leads it.

    The frame of `place_of` is always among them, after "at". "in" leads the library function that the program's own
    frame is waiting in, and "from" leads the callers.
    """
    place, stack = place_of(member), member.stack
    if place is None:
        return []
    inner = [("in", stack[0])] if most > 1 and stack and stack[0] != place else []
    callers = stack[stack.index(place) + 1 :] if place in stack else ()
    if place.startswith(_PLUMBING):  # After a tail call, only the behaviour's frames tell which callback it was.
        callers = tuple(frame for frame in callers if not frame.startswith(_UNTELLING))
    else:
        callers = tuple(frame for frame in callers if not frame.startswith(_PLUMBING))
    return [*inner, ("at", place), *(("from", frame) for frame in callers[: most - 1 - len(inner)])]
