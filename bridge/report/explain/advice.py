"""Says what to do about a cycle: which process to end, with a line to paste, and how to keep it from coming back."""

from __future__ import annotations

import re
from collections.abc import Container
from typing import NamedTuple

from bridge.model.events import Cycle, Deadlock, Member
from bridge.report.explain.crowd import Crowd, elixir_nodes_of
from bridge.report.explain.members import MAX_NAME
from bridge.report.explain.sentences import Names, fill
from bridge.report.wording import printable
from bridge.rules.catalogue import kind_named

# Only the numbers of a pid go into the line to paste, so no name and no saved file can put code there.
_LOCAL_PID = re.compile(r"<0\.([0-9]{1,10})\.([0-9]{1,10})>")

# Killing one of these stops the node, its distribution, its logging or its database.
_VITAL_NAMES = frozenset({
    "application_controller", "auth", "code_server", "elixir_code_server", "elixir_config", "elixir_sup",
    "erl_epmd", "erl_prim_loader", "erl_signal_server", "erts_code_purger", "file_server_2", "global_group",
    "global_name_server", "inet_db", "init", "kernel_refc", "kernel_safe_sup", "kernel_sup", "logger",
    "logger_proxy", "logger_std_h_default", "logger_sup", "mnesia_controller", "mnesia_kernel_sup", "mnesia_locker",
    "mnesia_monitor", "mnesia_recover", "mnesia_sup", "mnesia_tm", "net_kernel", "net_sup", "rex", "socket_registry",
    "standard_error", "standard_error_sup", "user", "user_drv",
})  # fmt: skip
_SUPERVISOR_FRAMES = ("supervisor:", "supervisor2:", "DynamicSupervisor.")


class Remedy(NamedTuple):
    """How to break a cycle now. `command` is the line to paste, if there is one."""

    sentence: str
    command: str | None = None


def remedy(report: Cycle, names: Names, crowd: Crowd, dumped: Container[str]) -> Remedy | None:
    """Returns None if there is nothing left to break, because the members' nodes are among the `dumped`."""
    alive = [member for member in (*report.cycle, *report.knot) if member.node not in dumped]
    if not alive:
        return None
    # A cycle that may have ended by the time of reading must not cost a healthy process its life.
    certain = isinstance(report, Deadlock) and all(member.timeout_ms is None for member in alive)
    opening = "To break it now" if certain else "If it still stands"
    lines = {id(member): match for member in alive if (match := _pid_to_kill(member))}
    if not lines:
        return _restart(alive, opening)
    in_cycle = set(map(id, report.cycle))
    victim = min(
        (member for member in alive if id(member) in lines),
        key=lambda member: _harm(member, id(member) in in_cycle),
    )
    numbers = "0,{},{}".format(*lines[id(victim)].groups())
    # An Erlang module can run on an Elixir node, so any Elixir process there decides which shell the node has.
    if victim.node in crowd.elixir_nodes | elixir_nodes_of(alive):
        shell, command = "IEx", f"Process.exit(:c.pid({numbers}), :kill)"
    else:
        shell, command = "an Erlang shell", f"exit(pid({numbers}), kill)."
    supervised = f" (supervised by {printable(victim.supervisor, MAX_NAME)})" if victim.supervisor else ""
    # No remote shell can reach a BEAM that has no distribution.
    where = ", if this BEAM has one" if victim.node.startswith("nonode@") else f" on {printable(victim.node)}"
    return Remedy(f"{opening}, kill {names.of(victim)}{supervised} from {shell}{where}:", command)


def cure(report: Cycle, names: Names) -> str | None:
    """Gives the usual cure for the most specific kind of wait in the cycle.

    Nearly every cycle has a plain call, so that comes last. A pool or a lock comes first, since a task or an rpc in
    the same cycle is only the way in which its holder waits.
    """
    cures = []
    for position, member in enumerate(report.cycle):
        kind = kind_named(member.waits)
        if not (kind and kind.cure):
            kind = kind_named("call")
        if kind and kind.cure:
            cures.append((kind.name == "call", not kind.shared, position, kind.cure))
    if not cures:
        return None
    *_, position, sentence = min(cures)
    return fill(sentence, report.cycle[position], names.after(position))


def _pid_to_kill(member: Member) -> re.Match[str] | None:
    return _LOCAL_PID.fullmatch(member.pid) if member.runtime == "beam" and not _is_vital(member) else None


def _is_vital(member: Member) -> bool:
    if member.name in _VITAL_NAMES:
        return True
    # A program's own code can run in a process of OTP's, as its start/2 and the function of an rpc do.
    if member.own_frame:
        return False
    in_master = bool(member.stack) and member.stack[0].startswith("application_master:")
    return in_master or member.module == "application_master"


def _harm(member: Member, in_cycle: bool) -> tuple[bool, ...]:
    """Ranks the members that could be killed. The first difference decides."""
    return (
        member.application == "kernel",  # More of the node depends on it than on one of the program's processes.
        member.supervisor is None,  # Nothing would start it again.
        not in_cycle,  # The death of a member of the knot may not reach the cycle.
        any(frame.startswith(_SUPERVISOR_FRAMES) for frame in member.stack),  # It takes its children with it.
    )


def _restart(alive: list[Member], opening: str) -> Remedy | None:
    if python := next((member for member in alive if member.runtime == "python"), None):
        return Remedy(f"{opening}, restart the Python node {printable(python.node)}.")
    if all(map(_is_vital, alive)):
        return Remedy(f"{opening}, restart {printable(alive[0].node)}: the node needs every one of these processes.")
    return None
