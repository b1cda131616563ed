"""Names the ExUnit, EUnit or Common Test case that a process runs.

Each of them runs a case in a plain process, and that process's parent waits for it in the runner's own module. The
parent so gives a case away, however deep its stack is and even if a tail call has removed the case's own frame.
"""

from __future__ import annotations

import re
from collections.abc import Callable

from bridge.model.facts import Effort, Facts, Frame, Glance, Pairs, Unread
from bridge.rules.libraries import is_library
from bridge.term import Atom, Pid

__test__ = False  # pytest would take this module for a file of tests.

_MAX_TITLE = 200  # A title is text from the node, and may be of any length.
_FUN = re.compile(r"-(.+)/\d+-fun-\d+-")  # The compiler names a fun after the function that holds it.
_TEST_NAME = re.compile(r"_test_?$")


def test_of(facts: Facts, glance: Glance) -> str | None:
    """The case as its runner prints it, or None if the process runs none. Only a case has its stack read."""
    stack = glance.posture.stack
    if stack and stack[-1].function.module == "proc_lib":
        return None
    parent = facts.info(glance.pid, "parent")
    runner = facts.glance(parent) if isinstance(parent, Pid) else None
    if not runner or not (read := _RUNNERS.get(runner.posture.function.module)):
        return None
    # A case's name is worth more than an optional read allows, and there are only as many cases as run at once.
    return read(facts.with_effort(max(facts.effort, Effort.NORMAL)), glance.pid, runner.pid)


def _ex_unit(facts: Facts, case: Pid, _runner: Pid) -> str | None:
    match facts.dictionary(case, "$process_label"):  # Later releases of Elixir label the process.
        case (Atom() as module, Atom() as name) if module.startswith("Elixir.") and " " in name:
            return _ex_unit_title(name, module)
    return _ex_unit_struct(_frames(facts, case), "setup_all")


def _ex_unit_on_exit(facts: Facts, _callback: Pid, runner: Pid) -> str | None:
    """An `on_exit` callback runs after its case's process has ended, so only the runner still knows the case."""
    return _ex_unit_struct(_frames(facts, runner), "on_exit")


def _ex_unit_struct(frames: tuple[Frame, ...], module_callback: str) -> str | None:
    slots = (slot for frame in frames if frame.function.module == "Elixir.ExUnit.Runner" for slot in frame.slots)
    for struct in (slot for slot in slots if isinstance(slot, Pairs)):
        match struct.get("__struct__"), struct.get("name"), struct.get("module"):
            case "Elixir.ExUnit.Test", Atom() as name, Atom() as module:
                return _ex_unit_title(name, module)
            case "Elixir.ExUnit.TestModule", Atom() as module, _:
                return _ex_unit_title(module_callback, module)
    return None


def _ex_unit_title(name: str, module: str) -> str:
    return f"{name} ({module.removeprefix('Elixir.')})"


def _eunit(facts: Facts, case: Pid, _runner: Pid) -> str | None:
    frames = _frames(facts, case, text="eunit_proc")
    for frame in frames:
        if frame.function.module == "eunit_test" and frame.function.name.startswith("-mf_wrapper/"):
            match [slot for slot in frame.slots if isinstance(slot, Atom)]:
                case [name, module]:
                    return f"{module}:{name}"
    # The innermost iterator has the item that runs at its head. That is a group while a fixture is set up.
    slots = (slot for frame in frames if frame.function.module == "eunit_proc" for slot in frame.slots)
    match next((slot for slot in slots if isinstance(slot, tuple) and slot[:1] == ("iter",)), None):
        case (_, [("test", _, title, _, (Atom() as module, Atom() as name, _), line), *_], *_):
            if isinstance(title, bytes):
                return f"{_function(module, name)} ({title.decode(errors='replace')[:_MAX_TITLE]})"
            return _function(module, name) + (f" (line {line})" if isinstance(line, int) and line else "")
    # A fixture, or a case in a parallel group, is known only by the function that EUnit has called.
    own = (frame.function for frame in reversed(frames) if not is_library(frame.function.module))
    return next(
        (_function(module, name) for module, name, _ in own if _TEST_NAME.search(_function(module, name))), None
    )


def _function(module: str, name: str) -> str:
    fun = _FUN.fullmatch(name)
    return f"{module}:{fun[1] if fun else name}"


def _common_test(facts: Facts, case: Pid, _runner: Pid) -> str | None:
    match facts.dictionary(case, "test_server_loc"):
        case [(Atom() as suite, Atom() as name, *_), *_]:
            return f"{suite}:{name}"
    return None


def _frames(facts: Facts, pid: Pid, text: str = "") -> tuple[Frame, ...]:
    frames = facts.frames(pid, text=text)
    return () if isinstance(frames, Unread) else frames


# The module in which a case's parent waits, and how to read the case's name.
_RUNNERS: dict[str, Callable[[Facts, Pid, Pid], str | None]] = {
    "Elixir.ExUnit.Runner": _ex_unit,
    "Elixir.ExUnit.OnExitHandler": _ex_unit_on_exit,
    "eunit_proc": _eunit,
    "test_server": _common_test,
}
