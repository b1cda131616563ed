"""Describes a process for a report. Payloads and state are never part of it."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from dataclasses import replace

from bridge.model.events import Member
from bridge.model.facts import Facts, Glance, Place, Unread
from bridge.model.waits import Blocked
from bridge.rules.spelling import shape_text
from bridge.term import Atom, Pid

# These only carry a wait out. A stack is shown from the first frame outside them.
_PLUMBING = {"gen", "gen_server", "gen_statem", "gen_event", "sys", "proc_lib", "erpc", "rpc", "ddbridge"}
_PLUMBING |= {"Elixir.GenServer", "Elixir.Agent", "Elixir.Task"}
_MAX_NAME = 120  # A name is text from the node, and may be of any length.


def from_glance(glance: Glance, kind: str | None, now: float) -> Member:
    """What is known of a process without asking its node again. A large crowd is described only this far."""
    stack, language = _shown_stack(glance.posture.stack, kind is not None)
    names = [address[0] for address in glance.addresses if not isinstance(address, Pid)]
    return Member(
        node=str(glance.pid.node),
        pid=spelled(glance.pid),
        name=str(names[0]) if names else None,
        language=language,
        waits=kind,
        waited_ms=None if glance.since is None or kind is None else round((now - glance.since) * 1000),
        stack=stack,
    )


def briefly(facts: Facts, glance: Glance, kind: str | None, now: float, resource: str | None = None) -> Member:
    """Adds what a few cheap facts tell. This is for those who are stuck behind a cycle or in a long wait."""
    member = from_glance(glance, kind, now)
    name, module = facts.each(lambda read: read(facts, glance), (_global_name, callback_module))
    language = "elixir" if module and module.startswith("Elixir.") else member.language
    return replace(member, name=member.name or name, module=module, language=language, resource=resource)


def in_full(facts: Facts, glance: Glance, blocked: Blocked | None, now: float) -> Member:
    """All that can be said. This is for the members of a cycle, and for the end of a long wait."""
    member = briefly(facts, glance, blocked.kind if blocked else None, now)
    if not blocked:
        return member
    return replace(member, timeout_ms=blocked.timeout_ms, request=blocked.request, resource=blocked.resource)


def is_own(member: Member) -> bool:
    """Whether the process runs the program's own code. A report starts its cycle at such a member."""
    return member.own_frame is not None


def spelled(pid: Pid) -> str:
    """The pid as its own node prints it."""
    return f"<0.{pid.id}.{pid.serial}>"


def callback_module(facts: Facts, glance: Glance) -> str | None:
    """The behaviour's callback module, or else the module in which the process began."""
    match facts.dictionary(glance.pid, "$initial_call"):
        case ("supervisor", Atom() as module, _) | (Atom() as module, _, _):
            return str(module)
    match facts.info(glance.pid, "initial_call"):
        case ("erlang", "apply", _) if glance.posture.stack:
            return str(glance.posture.stack[-1].function.module)
        case (Atom() as module, _, _):
            return str(module)
    return None


def _global_name(facts: Facts, glance: Glance) -> str | None:
    rows = facts.rows(glance.pid.node, "global_pid_names", glance.pid)
    if isinstance(rows, Unread) or not rows:
        return None
    name = rows[0][1]
    return str(name) if isinstance(name, Atom) else shape_text(name, _MAX_NAME)


@functools.lru_cache(maxsize=4096)  # A crowd shares its stack, and so shares these strings.
def _shown_stack(stack: tuple[Place, ...], is_waiting: bool) -> tuple[tuple[str, ...], str]:
    own = next((at for at, place in enumerate(stack) if place.function.module not in _PLUMBING), 0)
    is_elixir = any(place.function.module.startswith("Elixir.") for place in stack)
    shown: Sequence[Place] = stack[own:] if is_waiting else stack
    return tuple(map(place_text, shown)), "elixir" if is_elixir else "erlang"


def place_text(place: Place) -> str:
    module, name, arity = place.function
    prefix = f"{module.removeprefix('Elixir.')}." if module.startswith("Elixir.") else f"{module}:"
    return f"{prefix}{name}/{arity}" + (f" ({place.file}:{place.line})" if place.file and place.line else "")
