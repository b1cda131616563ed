"""Describes a process for a report. Names, keys and labels are part of that; payloads and state never are."""

from __future__ import annotations

import functools
from dataclasses import replace

from bridge.model.events import Member
from bridge.model.facts import TRACE_DEPTH, Effort, Facts, Glance, Place, Unread
from bridge.model.waits import Blocked
from bridge.rules import names, test_cases
from bridge.rules.libraries import is_library
from bridge.rules.spelling import pid_text, place_text
from bridge.term import Atom, Pid

# These only carry a wait out. A stack is shown from the first frame outside them.
_PLUMBING = {"gen", "gen_server", "gen_statem", "gen_event", "sys", "proc_lib", "erpc", "rpc", "ddbridge"}
_PLUMBING |= {"Elixir.GenServer", "Elixir.Agent", "Elixir.Task"}


def from_glance(glance: Glance, kind: str | None, now: float, resource: str | None = None) -> Member:
    """What is known of a process without asking its node again. A large crowd is described only this far."""
    stack, language, own_frame = _shown_stack(glance.posture.stack, kind is not None)
    registered = [address[0] for address in glance.addresses if not isinstance(address, Pid)]
    return Member(
        node=_node_text(glance.posture.node),
        pid=pid_text(glance.pid),
        name=str(registered[0]) if registered else None,
        language=language,
        waits=kind,
        waited_ms=None if glance.since is None or kind is None else round((now - glance.since) * 1000),
        stack=stack,
        own_frame=own_frame,
        resource=resource,
    )


def briefly(facts: Facts, glance: Glance, kind: str | None, now: float, resource: str | None = None) -> Member:
    """Adds what cheap facts tell. This is for those who are stuck behind a cycle or in a long wait."""
    return _named(facts, glance, from_glance(glance, kind, now, resource), in_full=False)


def in_full(facts: Facts, glance: Glance, blocked: Blocked | None, now: float) -> Member:
    """All that can be said. This is for the members of a cycle, and for the end of a long wait."""
    member = _named(facts, glance, from_glance(glance, blocked.kind if blocked else None, now), in_full=True)
    if not blocked:
        return member
    return replace(member, timeout_ms=blocked.timeout_ms, request=blocked.request, resource=blocked.resource)


def is_own(member: Member) -> bool:
    """Whether the process runs the program's own code. A report starts its cycle at such a member."""
    return member.own_frame is not None or not is_library(member.module or "erlang")


def _named(facts: Facts, glance: Glance, member: Member, *, in_full: bool) -> Member:
    pid = glance.pid
    name, module, application, own_frame, test = facts.together(
        lambda: names.registered_name(facts, glance),
        lambda: names.callback_module(facts, glance),
        lambda: facts.ask(pid.node, "application", pid),
        lambda: member.own_frame or _deep_own_frame(facts, glance, is_member=in_full and bool(member.waits)),
        lambda: test_cases.test_of(facts, glance),
    )
    elixir = member.language == "elixir" or (module or "").startswith("Elixir.")
    known_as = names.chosen_names(facts, pid, elixir=elixir) + _roles(glance, application)
    parentage = names.parentage(facts, pid, elixir=elixir, with_child_id=in_full)
    if parentage.name and (parentage.name.short or not known_as):
        known_as.append(parentage.name)
    return replace(
        member,
        name=name,
        module=module,
        language="elixir" if elixir else "erlang",
        known_as=tuple(each.text for each in known_as),
        short_name=next((each.short for each in known_as if each.short), None),
        application=str(application) if isinstance(application, Atom) else None,
        supervisor=parentage.supervisor,
        own_frame=own_frame,
        test=test,
    )


def _roles(glance: Glance, application: object) -> list[names.Name]:
    """Names for those of OTP's own processes that are in cycles and have no name."""
    outermost = glance.posture.stack[-1].function.module if glance.posture.stack else None
    if outermost == "init" and not glance.addresses:
        return [names.Name("the node's boot", "the process that boots the node, for which init waits")]
    function = glance.posture.function
    if "application_master" in (outermost, function.module) and isinstance(application, Atom):
        is_master = function.module == "application_master" and function.name != "loop_it"
        role = f"the {'master' if is_master else 'top process'} of application {application}"
        return [names.Name(role, role)]
    return []


def _deep_own_frame(facts: Facts, glance: Glance, *, is_member: bool) -> str | None:
    """Under a deep library, the program's own frame is past the end of the stack trace. The frames have no lines."""
    if len(glance.posture.stack) < TRACE_DEPTH:
        return None
    frames = (facts.with_effort(max(facts.effort, Effort.NORMAL)) if is_member else facts).frames(glance.pid)
    own = () if isinstance(frames, Unread) else (frame for frame in frames if not is_library(frame.function.module))
    return next((place_text(Place(frame.function)) for frame in own), None)


_node_text = functools.lru_cache(maxsize=256)(str)  # A crowd shares this string.


@functools.lru_cache(maxsize=4096)  # A crowd shares its stack, and so shares these strings.
def _shown_stack(stack: tuple[Place, ...], is_waiting: bool) -> tuple[tuple[str, ...], str, str | None]:
    """The frames as text, the language, and the program's own frame."""
    first = next((at for at, place in enumerate(stack) if place.function.module not in _PLUMBING), 0)
    is_elixir = any(place.function.module.startswith("Elixir.") for place in stack)
    own = next((place_text(place) for place in stack if not is_library(place.function.module)), None)
    return tuple(map(place_text, stack[first:] if is_waiting else stack)), "elixir" if is_elixir else "erlang", own
