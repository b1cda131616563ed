"""Reads a scenario file, in the format of DDMon. docs/scenarios.md is its reference."""

from __future__ import annotations

import os
from collections import Counter
from pathlib import Path
from typing import NamedTuple

from bridge.dist.settings import is_node_name
from bridge.model.errors import ConfigError
from bridge.report.files.reading import read_text, source_name
from bridge.report.wording import printable
from bridge.scenario import model
from bridge.scenario.model import Action, Call, GeneratedRuns, Pin, Scenario, Sleep, Spawn
from bridge.term import Atom, ImproperList, Term, format_term
from bridge.term.parse import Located, ParseError, declares_latin_1, parse_terms

MAX_BYTES = 4 * 2**20  # The paper's largest system, written out, takes about 200 KiB.
MIN_SIZE = 4  # The smallest generated system has two groups of two services.
_MAX_NUMBER = 2**31 - 1  # A number is also a label, so it must stay short.
_LABEL_LENGTH = 40  # A longer name would crowd the event log.
_EXAMPLES = Path(__file__).parent / "examples"

_FORMS = "{sessions, [...]}, {router, {N, K}}, {place, {N, Where}} or {bench, [...]}"
_PLAN = "a plan: a service, a list, a tuple of plans or {wait, Ms}"
_SERVICE = "a service: a number, {random, [...]} or a name that 'let' has bound"


def examples() -> list[str]:
    return sorted(path.stem for path in _EXAMPLES.glob("*.conf"))


def load(path: Path) -> Scenario | list[GeneratedRuns]:
    """Reads the file at `path`, or else the example of that name. Raises `ConfigError`."""
    name = source_name(path)
    if not os.path.isfile(path) and str(path) in examples():
        path = _EXAMPLES / f"{path}.conf"
    elif str(path).isidentifier() and not os.path.lexists(path):
        raise ConfigError(f"{name} is neither a file nor an example; the examples are {', '.join(examples())}")
    text = read_text(path, MAX_BYTES)
    if declares_latin_1(text) and not text.isascii() and path.is_file():
        data = path.read_bytes()
        if data[:4].isascii() and b"\0" not in data:  # A byte-order mark or UTF-16 overrules the comment.
            text = data.decode("latin-1").replace("\r\n", "\n").replace("\r", "\n")
    return from_text(text, name)


def from_text(text: str, name: str) -> Scenario | list[GeneratedRuns]:
    try:
        return _Reader(text, name).read()
    except ParseError as error:
        raise ConfigError(f"{_origin(name, error)}: {error}") from None


def _origin(name: str, error: ParseError) -> str:
    return f"{name}, line {error.line}, column {error.column}"


def _tag(term: Located) -> str | None:
    value = term.value
    return value[0].name if type(value) is tuple and value and type(value[0]) is Atom else None


class _EndOfScope(NamedTuple):
    """Marks the end of a sequence. Only the first `bound` of the names that 'let' has bound stay in scope."""

    bound: int


class _Reader:
    """Builds a scenario from parsed terms. It uses no recursion, since a plan may nest deeper than Python's stack."""

    def __init__(self, text: str, name: str) -> None:
        self._text = text
        self._name = name
        self._scenario = Scenario()
        self._taken: Counter[str] = Counter()
        self._variables: dict[str, list[int]] = {}
        self._bound: list[str] = []

    def read(self) -> Scenario | list[GeneratedRuns]:
        terms = parse_terms(self._text)
        for term in terms:
            if _tag(term) not in ("sessions", "router", "place", "bench") or len(term.parts) != 2:
                raise self._expected(term, _FORMS)
        main = [term for term in terms if _tag(term) in ("sessions", "bench")]
        if not main:
            raise ParseError(self._text, len(self._text), "expected {sessions, [...]}, found the end of the file")
        if len(main) > 1:
            raise self._error(main[1], "expected only one {sessions, ...} or {bench, ...} in a file")
        if _tag(main[0]) == "bench":
            if other := next((term for term in terms if term is not main[0]), None):
                raise self._expected(other, "nothing beside {bench, ...}, whose systems are generated")
            return [self._generated_runs(each) for each in self._list(main[0].parts[1], "a list of systems", least=1)]
        for session in self._list(main[0].parts[1], "a list of sessions"):
            self._session(session)
        for term in terms:
            if _tag(term) == "router":
                self._router(term.parts[1])
        for term in terms:
            if _tag(term) == "place":
                self._place(term.parts[1])
        return self._scenario

    # Forms

    def _generated_runs(self, term: Located) -> GeneratedRuns:
        kind, runs, size = self._tuple(term, 3, "{conditional, Runs, Size}")
        if kind.value != "conditional":
            raise self._expected(kind, "conditional")
        return GeneratedRuns(
            self._integer(runs, "a number of runs", 1, model.MAX_RUNS),
            self._integer(size, "a number of services", MIN_SIZE, model.MAX_SERVICES),
        )

    def _router(self, term: Located) -> None:
        number, count = self._tuple(term, 2, "{Service, Workers}")
        router, scenario = self._service(number), self._scenario
        if router in scenario.workers:
            raise self._error(number, f"expected one router form for service {number.value}, found a second")
        workers = range(1, self._integer(count, "a number of workers", 1, model.MAX_WORKERS) + 1)
        scenario.workers[router] = [scenario.actor(f"{number.value}.{each}") for each in workers]
        self._check_room(count)

    def _place(self, term: Located) -> None:
        numbers, where = self._tuple(term, 2, "{Service, Where}")
        if type(where.value) is not Atom or not (where.value in ("python", "beam") or is_node_name(where.value)):
            raise self._expected(where, "python, beam or a node such as 'shop@db1'")
        # Finding a line costs a pass over the text, so it is left until an error needs it.
        pin = Pin(where.value.name, lambda: _origin(self._name, self._error(where, "")))
        for number in numbers.parts if type(numbers.value) is list else [numbers]:
            service = self._scenario.services.get(self._integer(number, "a service's number", 0, _MAX_NUMBER))
            if service is None or service in self._scenario.pins:
                raise self._expected(number, "a service that the file uses and has not placed yet")
            self._scenario.pins[service] = pin

    def _session(self, term: Located) -> None:
        scenario = self._scenario
        name, body = self._tuple(term, 2, "a session: {Name, {Start, Plan}}")
        start, plan = self._tuple(body, 2, "{Start, Plan}")
        if len(scenario.sessions) == model.MAX_SESSIONS:
            raise self._error(term, f"more than the limit of {model.MAX_SESSIONS:,} sessions")
        own: list[Action] = []
        if type(start.value) is tuple and len(start.parts) == 2 and _tag(start.parts[0]) == "wait":
            own.append(self._sleep(start.parts[0]))
            start = start.parts[1]
        elif type(start.value) is not int and _tag(start) != "random":
            raise self._expected(start, "a service to start at, or {{wait, Ms}, Service}")
        script = scenario.script()
        own.append(self._call(start, script))
        scenario.sessions[scenario.actor(self._label(name.value))] = scenario.script(*own)
        self._plan(plan, script)

    # Plans

    def _plan(self, plan: Located, script: int) -> None:
        todo: list[_EndOfScope | tuple[Located, int]] = [_EndOfScope(0), (plan, script)]
        while todo:
            if isinstance(job := todo.pop(), _EndOfScope):
                while len(self._bound) > job.bound:
                    self._variables[self._bound.pop()].pop()
                continue
            term, script = job
            kind = type(term.value)
            if kind in (list, ImproperList):
                todo.append(_EndOfScope(len(self._bound)))
                heads = term.parts[:-1] if kind is ImproperList else term.parts
                for head in heads:
                    script = self._step(head, script, last=head is term.parts[-1], wanted=f"a wait or {_SERVICE}")
                if kind is ImproperList:
                    todo.append((term.parts[-1], script))
            elif kind is tuple and (_tag(term) is None or self._variables.get(term.value[0])):
                todo += [_EndOfScope(len(self._bound)), *((part, script) for part in reversed(term.parts))]
            else:
                self._step(term, script, last=True, wanted=_PLAN)

    def _step(self, term: Located, script: int, *, last: bool, wanted: str) -> int:
        """Adds one action to `script`, and returns the script in which the rest of a list goes on."""
        actions, tag = self._scenario.scripts[script], _tag(term)
        if tag == "wait":
            actions.append(self._sleep(term))
        elif tag == "let":
            actions.append(self._spawn(term))
        elif tag == "random" or type(term.value) in (int, Atom):
            script = model.NOTHING if last else self._scenario.script()
            actions.append(self._call(term, script))
        else:
            raise self._expected(term, wanted)
        return script

    def _sleep(self, term: Located) -> Sleep:
        if len(term.parts) not in (2, 3):
            raise self._expected(term, "{wait, Ms} or {wait, Min, Max}")
        least = self._integer(term.parts[1], "milliseconds", 0, model.MAX_WAIT_MS)
        return Sleep(least, self._integer(term.parts[-1], "milliseconds", least, model.MAX_WAIT_MS))

    def _spawn(self, term: Located) -> Spawn:
        _, variable, value = self._tuple(term, 3, "{'let', Name, spawn}")
        if type(variable.value) is not Atom or variable.value in ("wait", "random", "let"):
            raise self._expected(variable, "an atom to name the new service")
        if value.value != "spawn":
            raise self._expected(value, "spawn")
        actor = self._scenario.actor(self._label(variable.value))
        self._check_room(term)
        self._variables.setdefault(variable.value, []).append(actor)
        self._bound.append(variable.value)
        return Spawn(actor)

    def _call(self, term: Located, script: int) -> Call:
        chances: dict[int, float] = {}
        todo = [(term, 1.0)]
        while todo:
            term, chance = todo.pop()
            if _tag(term) == "random":
                choices = self._list(self._tuple(term, 2, "{random, [...]}")[1], "a list of services", least=1)
                todo += [(choice, chance / len(choices)) for choice in reversed(choices)]
                continue
            if type(term.value) is int:
                callee = self._service(term)
            elif type(term.value) is Atom and (bindings := self._variables.get(term.value)):
                callee = bindings[-1]
            else:
                raise self._expected(term, _SERVICE)
            chances[callee] = chances.get(callee, 0) + chance
        return Call(tuple(chances), script, tuple(chances.values()) if len(chances) > 1 else None)

    # Parts

    def _service(self, term: Located) -> int:
        actor = self._scenario.service(self._integer(term, "a service's number", 0, _MAX_NUMBER))
        self._check_room(term)
        return actor

    def _check_room(self, term: Located) -> None:
        if len(self._scenario.labels) - len(self._scenario.sessions) > model.MAX_SERVICES:
            raise self._error(term, f"more than the limit of {model.MAX_SERVICES:,} services, workers included")

    def _label(self, name: Term) -> str:
        """A name that is safe to print, and that no other actor has."""
        if type(name) is list and name and all(type(code) is int and 32 <= code < 0xD800 for code in name):
            name = Atom("".join(map(chr, name)))
        text = name.name if type(name) is Atom and name.strip() else format_term(name, _LABEL_LENGTH)
        label = printable(text, _LABEL_LENGTH)
        label = f"s{label}" if label[0].isdigit() else label
        while self._taken[label]:
            self._taken[label] += 1
            label = f"{label}#{self._taken[label]}"
        self._taken[label] = 1
        return label

    def _tuple(self, term: Located, size: int, wanted: str) -> tuple[Located, ...]:
        if type(term.value) is not tuple or len(term.parts) != size:
            raise self._expected(term, wanted)
        return term.parts

    def _list(self, term: Located, wanted: str, least: int = 0) -> tuple[Located, ...]:
        if type(term.value) is not list or len(term.parts) < least:
            raise self._expected(term, wanted)
        return term.parts

    def _integer(self, term: Located, wanted: str, least: int, most: int) -> int:
        if type(term.value) is not int or not least <= term.value <= most:
            raise self._expected(term, f"{wanted} from {least:,} to {most:,}")
        return term.value

    def _expected(self, term: Located, wanted: str) -> ParseError:
        return self._error(term, f"expected {wanted}, found {format_term(term.value, 40)}")

    def _error(self, term: Located, message: str) -> ParseError:
        return ParseError(self._text, term.at, message)
