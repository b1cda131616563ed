"""Finds what a process is called, beside a registered name. Most processes of a real system have none."""

from __future__ import annotations

from typing import NamedTuple

from bridge.model.facts import Effort, Facts, Glance, Pairs, Shape, Unread
from bridge.rules import slots
from bridge.rules.libraries import is_library
from bridge.rules.spelling import module_text, pid_text, shape_text
from bridge.term import Atom, Pid


class Name(NamedTuple):
    """`short` can stand for the process in a headline. `text` also says what kind of name it is."""

    short: str | None
    text: str


class Parentage(NamedTuple):
    name: Name | None = None
    supervisor: str | None = None  # The supervisor that would start the process again.


def registered_name(facts: Facts, glance: Glance) -> str | None:
    """The local name, or else the global one."""
    for address in glance.addresses:
        if not isinstance(address, Pid):
            return str(address[0])
    rows = facts.rows(glance.pid.node, "global_pid_names", glance.pid)
    if isinstance(rows, Unread) or not rows:
        return None
    return str(rows[0][1]) if isinstance(rows[0][1], Atom) else shape_text(rows[0][1])


def callback_module(facts: Facts, glance: Glance) -> str | None:
    """The behaviour's callback module, or else the module in which the process began."""
    match facts.dictionary(glance.pid, "$initial_call"):
        case (Atom() as behaviour, Atom() as module, _) if _is_supervisor_module(behaviour):
            return str(module)
        case (Atom() as module, _, _) if module != "erlang":
            return str(module)
    match facts.info(glance.pid, "initial_call"):
        case ("erlang" | "erpc" | "proc_lib", _, _):
            return _outermost_module(glance)
        case (Atom() as module, _, _):
            return str(module)
    return None


def _outermost_module(glance: Glance) -> str | None:
    """After a tail call, a process of the program's shows only a library, and must not pass for that library's server."""
    modules = [place.function.module for place in reversed(glance.posture.stack)]
    own = next((module for module in modules if not is_library(module)), None)
    return own or (modules[0] if modules and glance.addresses else None)


def chosen_names(facts: Facts, pid: Pid, *, elixir: bool) -> list[Name]:
    """The names that the program has chosen for the process: its Registry keys, and its label."""
    keys, label = facts.together(
        lambda: facts.ask(pid.node, "registry_keys", pid), lambda: facts.dictionary(pid, "$process_label")
    )
    names = []
    for partition, key in keys if isinstance(keys, list) else ():
        registry = module_text(str(partition)).rpartition(".PIDPartition")[0]
        names.append(_named("key", key, elixir=True, where=f" in the Registry {registry}" if registry else ""))
    if label is not None and not isinstance(label, Unread):
        names.append(_named("label", label, elixir=elixir))
    return names


def via_name(address: Shape) -> Name | None:
    """The name by which a caller has addressed its server, if that is a `via` name."""
    match address:
        case tuple(["via", "Elixir.Registry", tuple([Atom() as registry, key, *_])]):
            return _named("key", key, elixir=True, where=f" in the Registry {module_text(registry)}")
        case tuple(["via", Atom() as module, name]) if module != "global":
            return _named("name", name, elixir=module.startswith("Elixir."), where=f" via {module_text(module)}")
    return None


def parentage(facts: Facts, pid: Pid, *, elixir: bool, with_child_id: bool) -> Parentage:
    """Who started the process. A child id is in its supervisor's state, which costs a read of that stack."""
    parent = facts.info(pid, "parent")
    if not isinstance(parent, Pid):
        return Parentage()
    who = label_of(facts, parent, pid.node)
    match facts.dictionary(parent, "$initial_call"):
        case (Atom() as behaviour, _, _) if _is_supervisor_module(behaviour):
            pass
        case _:
            return Parentage(Name(None, f"started by {who}"))
    child_id, specification = _as_child(facts, parent, pid) if with_child_id else (None, ())
    supervisor = None if "temporary" in specification else who
    if child_id is None:
        return Parentage(Name(None, f"a child of {who}"), supervisor)
    name = _named("child", child_id, elixir=elixir, where=f" of {who}")
    return Parentage(name if name.short != "_" else Name(None, f"a child of {who}"), supervisor)


def label_of(facts: Facts, pid: Pid, seen_from: str) -> str:
    """A few words for a process that a report only mentions."""
    where = "" if pid.node == seen_from else f" on {pid.node}"
    glance = facts.glance(pid)
    if not glance:
        return pid_text(pid) + where
    name, module = facts.each(lambda read: read(facts, glance), (registered_name, callback_module))
    module = "Elixir.Supervisor" if module == "Elixir.Supervisor.Default" else module
    return (module_text(name) if name else " ".join(filter(None, [module_text(module or ""), pid_text(pid)]))) + where


def _as_child(facts: Facts, supervisor: Pid, pid: Pid) -> tuple[Shape, tuple[Shape, ...]]:
    """The child's id, which a dynamic child lacks, and the fields of its specification."""
    frames = facts.with_effort(max(facts.effort, Effort.SAFE)).frames(supervisor, wide="gen_server")
    if isinstance(frames, Unread):
        return None, ()
    template: tuple[Shape, ...] = ()
    for part in slots.within(slots.slots_of(frames, "gen_server")):
        match part:
            case tuple(["child", Pid() as child, child_id, *fields]) if child == pid:
                return child_id, tuple(fields)
            case tuple(["child", None, _, *fields]):  # The one specification of a simple_one_for_one supervisor.
                template = tuple(fields)
            case Pairs() if isinstance(fields := part.get(pid), tuple):  # Elixir's DynamicSupervisor.
                return None, fields
    return None, template


def _is_supervisor_module(behaviour: str) -> bool:
    """A supervisor, and each fork of it, puts its own module where other behaviours put the callback module."""
    return behaviour.rstrip("0123456789") == "supervisor"


def _named(what: str, name: Shape, *, elixir: bool, where: str = "") -> Name:
    short = shape_text(name, elixir=elixir)
    return Name(short, f"{what} {short}{where}")
