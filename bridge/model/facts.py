"""Facts: what a process shows, with no judgement. A live node's agent and a crash dump both supply them.

The rules read facts through `Facts`, which does no I/O. A fact that has not been fetched yet raises `Missing`;
bridge/survey/fetching.py then fetches what all the rules lack in one batch, and runs them again.
"""

from __future__ import annotations

import enum
from collections.abc import Callable, Collection, Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeAlias, TypeVar

from bridge.model.waits import Target, Wait, node_of
from bridge.term import Atom, Pid

Shape: TypeAlias = Any
"""A term without its data: a `Pid`, `Ref`, `Atom`, integer below 2**32, or a tuple, list or `Pairs` of shapes.

`true`, `false` and `undefined` are True, False and None. The tail of an improper list is its last element. All else is
`HIDDEN`, as is whatever lies past the size limit: a list or `Pairs` that was cut ends in `HIDDEN`. Only where a fact
says that it keeps text is a short binary `bytes`, and a short string a `str` that is no `Atom`.
"""

Item = TypeVar("Item")
Result = TypeVar("Result")


class _Hidden(enum.Enum):
    HIDDEN = "_"

    def __repr__(self) -> str:
        return "HIDDEN"


HIDDEN = _Hidden.HIDDEN

TRACE_DEPTH = 8
"""The VM's default for the entries in a stack trace. One of this length may have been cut."""


@dataclass(frozen=True, slots=True, order=True)
class Ref:
    """The first three words of a reference. Every node and release prints those alike."""

    words: tuple[int, ...]


@dataclass(frozen=True, slots=True)
class Pairs:
    """A map, as a list of (key, value) tuples. Hidden keys would merge in a dict."""

    items: list[Shape]

    def get(self, key: Shape) -> Shape:
        return next((pair[1] for pair in self.items if pair is not HIDDEN and pair[0] == key), HIDDEN)


@dataclass(frozen=True, slots=True)
class Unread:
    """A fact that could not be had, which never means that the thing is absent.

    `reason` completes "the stack of X ...", as in "is too large to read safely". With more effort, a fact that is
    only `costly` may be read after all.
    """

    reason: str
    costly: bool = False


class Effort(enum.IntEnum):
    """How costly a read may be for the node. erlang_src/agent/ddbridge_cost.erl has the limits."""

    OPTIONAL = 0  # The fact would only improve a report, so the process must be small in every way.
    SAFE = 1  # The size of the stack alone bounds the cost.
    NORMAL = 2  # An estimate bounds the cost. This is for a cycle's candidates, and for waits with no leads.
    THOROUGH = 3  # The user has accepted a large cost with --thorough.


class Function(NamedTuple):
    module: str
    name: str
    arity: int


class Place(NamedTuple):
    """One entry of a stack trace. `file` has no folder. A crash dump has neither file nor line."""

    function: Function
    file: str | None = None
    line: int | None = None


class Frame(NamedTuple):
    """One frame of a stack, with its slots in order. A slot that is not in use holds []; catch slots are left out."""

    function: Function
    slots: tuple[Shape, ...]


@dataclass(frozen=True)
class Posture:
    """Where a process stands and whom it monitors. A crowd of callers shares one, so it is judged only once."""

    node: Atom
    stack: tuple[Place, ...]  # The current function comes first.
    monitors: tuple[Target, ...]  # A process that is monitored twice stands here twice.
    _hash: int = field(init=False, compare=False, repr=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "_hash", hash((self.node, self.stack, self.monitors)))

    def __hash__(self) -> int:
        return self._hash

    @property
    def function(self) -> Function:
        return self.stack[0].function if self.stack else Function("", "", 0)


class Glance(NamedTuple):
    """The facts of a process that are cheap to read, however large it is."""

    pid: Pid
    posture: Posture
    addresses: tuple[Target, ...] = ()  # Its registered name; ddbridge_addresses.erl tells of the rare others.
    queue: int = 0
    watched_from: tuple[Atom, ...] = ()  # The other nodes from which it is monitored, as a callee is by its caller.
    moving: bool = False  # It ran between the last two looks, and was then found in the same function.
    since: float | None = None  # It has waited at least since this time of `time.monotonic`.
    earliest: float | None = None  # Its wait began no earlier than this.


class Question(NamedTuple):
    """A request for one fact. The methods of `Facts` list the names and the arguments."""

    node: Atom
    name: str
    arguments: tuple[Any, ...]


class Missing(Exception):
    """A rule needs facts that have not been fetched yet."""

    def __init__(self, questions: list[Question]) -> None:
        self.questions = questions


class Facts:
    """The facts that are known so far. `nodes` are those that can be asked for facts."""

    def __init__(self, nodes: Collection[str], effort: Effort, known: dict[Question, Any] | None = None) -> None:
        self.nodes = nodes
        self.effort = effort
        self.known = {} if known is None else known

    def with_effort(self, effort: Effort) -> Facts:
        return Facts(self.nodes, effort, self.known)

    def ask(self, node: Atom, name: str, *arguments: Any) -> Any:
        """The answer to any question. A node that cannot be asked, or does not know the question, gives `Unread`."""
        if node not in self.nodes:
            return Unread(f"is on {node}, which is not inspected")
        return self._answer(Question(node, name, arguments))

    def each(self, read: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
        """Applies `read` to every item, and asks in one batch for the facts that they lack."""
        results, lacking = [], []
        for item in items:
            try:
                results.append(read(item))
            except Missing as missing:
                lacking += missing.questions
        if lacking:
            raise Missing(lacking)
        return results

    def together(self, *reads: Callable[[], Any]) -> list[Any]:
        """As `each`, for reads of different kinds."""
        return self.each(lambda read: read(), reads)

    def glance(self, target: Target) -> Glance | None:
        """The process at this address. None if there is none, or it cannot be seen."""
        found = self.ask(node_of(target), "glance", target)
        return found if isinstance(found, Glance) else None

    def frames(self, pid: Pid, *, wide: str = "", text: str = "") -> tuple[Frame, ...] | Unread:
        """The stack, innermost frame first; empty if the process has gone.

        A slot is cut at a few hundred parts, or at the VM's own limit in the frames of the module `wide`. Text is kept
        in the frames of the module `text`, and in a slot that is a `via` or `global` name.
        """
        frames: tuple[Frame, ...] | Unread = self._cheapest(pid.node, "frames", pid, wide, text)
        return frames

    def mailbox(self, pid: Pid, about: Pid | Ref) -> list[Shape] | Unread:
        """The queued messages that mention `about` near their top, in order.

        The VM shows the mailbox of a sensitive process as empty. Such a process is known by its unread `frames`.
        """
        messages: list[Shape] | Unread = self._cheapest(pid.node, "mailbox", pid, about)
        return messages

    def info(self, pid: Pid, item: str) -> Shape | Unread:
        """One of `parent`, `links`, `monitored_by`, `group_leader`, `initial_call`, `status`, `reductions` and
        `trap_exit`, as `process_info` gives it. None if the process has gone."""
        return self.ask(pid.node, "info", pid, Atom(item))

    def dictionary(self, pid: Pid, key: str) -> Shape | Unread:
        """One entry of the process dictionary, with its text kept. None if there is no such entry."""
        return self.ask(pid.node, "dictionary", pid, Atom(key))

    def rows(self, node: Atom, table: str, key: Shape = HIDDEN) -> list[Shape] | Unread:
        """The rows of a named ETS table, with their text kept: those with this key, or else all of a small table."""
        rows: list[Shape] | Unread = self.ask(node, "rows", Atom(table), *([] if key is HIDDEN else [key]))
        return rows

    def attested(self, wait: Wait) -> str:
        """What another ddbridge, or a Python node, says of a wait whose target is out of our sight: a `Proof`."""
        proof: str = self._answer(Question(wait.caller.node, "attested", (wait,)))
        return proof

    def _answer(self, question: Question) -> Any:
        try:
            return self.known[question]
        except KeyError:
            raise Missing([question]) from None

    def _cheapest(self, node: Atom, name: str, *arguments: Any) -> Any:
        """An answer that was had with less effort will do."""
        for effort in range(self.effort):
            answer = self.known.get(Question(node, name, (*arguments, effort)), Unread("", costly=True))
            if not (isinstance(answer, Unread) and answer.costly):
                return answer
        return self.ask(node, name, *arguments, int(self.effort))


def parts(shape: Shape) -> Iterator[Shape]:
    """The shape itself and all that it holds, in the order in which they are printed."""
    stack = [shape]
    while stack:
        yield (part := stack.pop())
        if isinstance(part, tuple | list):
            stack += reversed(part)
        elif isinstance(part, Pairs):
            stack += reversed(part.items)
