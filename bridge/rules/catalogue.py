"""All the rules. Each module of this package that has a `FAMILY` is found here, so a new kind of wait is one file.

Where several kinds match a process, the more specific ones are tried first, and the first that gives an answer counts.
"""

from __future__ import annotations

import functools
import importlib
import pkgutil
from pathlib import Path

from bridge.model.facts import Facts, Function, Glance, Posture
from bridge.model.waits import Blocked
from bridge.rules.evidence import Evidence
from bridge.rules.kind import NO_WAIT, Family, Kind, Leads, monitored
from bridge.term import Atom, Term


def _families() -> list[Family]:
    names = [module.name for module in pkgutil.iter_modules([str(Path(__file__).parent)]) if module.name != "catalogue"]
    modules = (importlib.import_module(f"{__package__}.{name}") for name in sorted(names))
    return [module.FAMILY for module in modules if hasattr(module, "FAMILY")]


def _generality(kind: Kind) -> tuple[bool, ...]:
    any_module = any(module == "*" for module, _ in kind.functions)
    return not kind.functions, any_module, not kind.under, kind.leads is monitored


_FAMILIES = _families()
_KINDS = sorted((kind for family in _FAMILIES for kind in family.kinds), key=_generality)
_SIGNS = [family.signs for family in _FAMILIES]
_IDLE = frozenset(name for family in _FAMILIES for name in family.idle)


def evidence(facts: Facts) -> Evidence:
    return Evidence(facts, _SIGNS)


def kind_named(name: str | None) -> Kind | None:
    """The kind that speaks for this `waits` value. Of several with one name, that is one with a cure."""
    return max((kind for kind in _KINDS if kind.name == name), key=lambda kind: bool(kind.cure), default=None)


def is_idle(function: Function) -> bool:
    """Whether a process in this function is a server between requests."""
    return function[:2] in _IDLE


@functools.lru_cache(maxsize=4096)  # A node has few distinct stacks, however many postures it has.
def _matching(posture: Posture) -> tuple[Kind, ...]:
    idle = is_idle(posture.function)
    return tuple(kind for kind in _KINDS if kind.matches(posture) and (kind.functions or not idle))


def kinds_of(posture: Posture) -> tuple[Kind, ...]:
    return _matching(Posture(posture.node, posture.stack, ()))


def retries(posture: Posture) -> bool:
    """Whether a process in this posture wakes now and then to try again, without having left its wait."""
    return any(kind.retries for kind in kinds_of(posture))


def leads_of(facts: Facts, posture: Posture) -> tuple[Kind | None, Leads]:
    """The kind of wait that a posture seems to be, and whom it may lead to. No process's stack is read for this."""
    for kind in kinds_of(posture):
        if (leads := kind.leads(evidence(facts), posture)) is not None:
            return kind, leads
    return None, NO_WAIT


def read(facts: Facts, glance: Glance) -> tuple[Kind, Blocked] | None:
    """What the process waits for. None if it is in no wait that the rules know."""
    for kind in kinds_of(glance.posture):
        if blocked := kind.read(evidence(facts), glance):
            return kind, blocked
    return None


def patterns() -> dict[Term, Term]:
    """Tells an agent which functions are waits. erlang_src/agent/ddbridge_glance.erl describes the form."""
    found: dict[tuple[str, str], Term] = dict.fromkeys(_IDLE, Atom("idle"))
    for kind in _KINDS:  # The general kinds come last, and replace the narrower patterns for their function.
        pattern = Atom("ring" if kind.ring_only else "retries" if kind.retries else "waits")
        for function in kind.functions:
            earlier = found.get(function)
            callers = {_atoms(caller): pattern for caller in kind.under}
            if not callers:
                found[function] = pattern
            else:
                found[function] = (Atom("under"), {**(earlier[1] if isinstance(earlier, tuple) else {}), **callers})
    return {_atoms(function): pattern for function, pattern in found.items()}


def _atoms(name: tuple[str, str]) -> tuple[Atom, Atom]:
    return Atom(name[0]), Atom(name[1])
