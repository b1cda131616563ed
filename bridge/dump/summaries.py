"""Reads the `=proc` section of a process: its state, name, current function, links and monitors."""

from __future__ import annotations

import re
from typing import NamedTuple

from bridge.dump import printed
from bridge.dump.nodes import Nodes
from bridge.model.facts import HIDDEN, Function, Shape
from bridge.model.waits import Target
from bridge.term import Atom, Pid

# These are the names that `process_info` gives to the states.
_STATUSES = {
    b"Waiting": Atom("waiting"),
    b"Suspended": Atom("suspended"),
    b"Scheduled": Atom("runnable"),
    b"Running": Atom("running"),
    b"Garbing": Atom("garbage_collecting"),
}
EXITING = Atom("exiting")
_PID = re.compile(printed.PID)
_RELATION = re.compile(
    rb"\{(to|from),(?:%b|\{(%b),(%b)\}|[^,{}]{0,100}),[^}]{0,100}\}|%b|#Port"
    % (printed.PID, printed.ATOM, printed.ATOM, printed.PID)
)
# The flags were renamed in OTP 26. MSG_SIG_IN_Q is not among them: it stands for plain messages, which a dump lists.
_PENDING_SIGNALS = re.compile(rb"\b(?:ACTIVE_SYS|RUNNING_SYS|SIG_Q|SIG_IN_Q|NMSG_SIG_IN_Q)\b")
# A plain message or a timeout sets this flag, and it stays until the process sleeps again. Other signals do not set it.
_HAS_WORK = re.compile(rb"\b(?:ACTIVE|RUNNING)\b")


class Relations(NamedTuple):
    """A port stands in `links` and `monitored_by` as `HIDDEN`."""

    links: list[Shape]
    monitors: list[Target]
    monitored_by: list[Shape]


class Summary:
    """`lines` is the text of the section. Each field is looked for only when it is asked for."""

    __slots__ = ("_lines",)

    def __init__(self, lines: bytes) -> None:
        self._lines = lines

    @property
    def status(self) -> Atom:
        return _STATUSES.get(self._field(b"\nState: "), EXITING)

    @property
    def is_on_a_scheduler(self) -> bool:
        """Whether it was running, so that its function is only the one at which it was last scheduled in."""
        return self.status in ("running", "garbage_collecting")

    @property
    def name(self) -> Atom | None:
        name = self._field(b"\nName: ")
        return printed.atom(name) if name else None

    @property
    def function(self) -> Function | None:
        """A process that hibernates has no program counter, but a current call."""
        counter = self._field(b"\nProgram counter: ").partition(b"(")[2]
        return printed.function(counter) or printed.function(self._field(b"\nCurrent call: "))

    @property
    def initial_call(self) -> Function | None:
        return printed.function(self._field(b"\nSpawned as: "))

    @property
    def queue(self) -> int:
        return self._number(b"\nMessage queue length: ")

    @property
    def reductions(self) -> int:
        return self._number(b"\nReductions: ")

    @property
    def has_pending_signals(self) -> bool:
        """A reply to an alias, a 'DOWN' and an 'EXIT' are not listed until the process has turned them into messages."""
        return bool(_PENDING_SIGNALS.search(self._field(b"\nInternal State: ")))

    @property
    def is_asleep(self) -> bool:
        """A process that sleeps in a receive has tried every message in its mailbox."""
        return self.status == "waiting" and not self.has_pending_signals

    @property
    def has_tried_its_mail(self) -> bool:
        """Whether it has slept since the last of its listed messages came, whatever other signals have come since."""
        flags = self._field(b"\nInternal State: ")
        return bool(flags) and self.status in ("waiting", "runnable") and not _HAS_WORK.search(flags)

    @property
    def monitors_both_ways(self) -> bool:
        return b"{to," in self._lines and b"{from," in self._lines

    def parent(self, nodes: Nodes) -> Pid | None:
        found = _PID.fullmatch(self._field(b"\nSpawned by: "))
        return found and nodes.pid(*found.groups())

    def relations(self, nodes: Nodes) -> Relations:
        found = Relations([], [], [])
        for way, *other, name, node, link_node, link_number, link_serial in _RELATION.findall(
            self._field(b"\nLink list: ")
        ):
            if not way:
                found.links.append(nodes.pid(link_node, link_number, link_serial) if link_node else HIDDEN)
            elif way == b"from":
                found.monitored_by.append(nodes.pid(*other) if other[0] else HIDDEN)
            elif other[0] or name:
                found.monitors.append(nodes.pid(*other) if other[0] else (printed.atom(name), printed.atom(node)))
        return found

    def _field(self, label: bytes) -> bytes:
        """A line that the cut has taken the end of counts as absent."""
        start = self._lines.find(label)
        end = self._lines.find(b"\n", start + 1)
        return self._lines[start + len(label) : end] if 0 <= start < end else b""

    def _number(self, label: bytes) -> int:
        digits = self._field(label)
        return int(digits) if digits.isdigit() and len(digits) <= 20 else 0
