"""Python processes, and the table that holds those of one node.

A process has a pid, gets messages, and can be linked to and monitored. This module sends its signals;
router.py delivers those that arrive.
"""

from __future__ import annotations

import asyncio
import itertools
import time
from collections import deque
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

from bridge.dist import frames
from bridge.dist.connection import Connection
from bridge.dist.links import ACTIVE, LinkEvent, LinkState, advance
from bridge.dist.mesh import Mesh
from bridge.dist.settings import node_name
from bridge.model.errors import ConfigError, Exit, ProtocolError
from bridge.term import Atom, Pid, Reference, Term, TermError, format_term
from bridge.term.decoder import decode_at
from bridge.term.dialect import ERLANG, Dialect
from bridge.term.encoder import encode_after, with_place
from bridge.term.types import atom_wire

Address: TypeAlias = Pid | str | tuple[Term, Term] | tuple[str, str, Term]
"""A pid, a name on this node, or `(name, node)`. bridge/hosting/registries.py adds global names and via names."""

NORMAL, NOPROC, NOCONNECTION = Atom("normal"), Atom("noproc"), Atom("noconnection")
_STALL_SECONDS = 1.0  # A process that has taken no message for this long is stuck, and not just slow.
_CATCH_UP_SECONDS = 0.001  # A local sender looks this often whether its receiver has caught up.
_PID_NUMBERS = 1 << 15  # A peer without the flag V4_NC takes no larger number, so the rest goes into the serial.
_PID_SIZE = 13  # A pid takes this many bytes besides its node's name.


class Monitor(NamedTuple):
    """A monitor that one of our processes has set. `target` is None until the process of an rpc has started."""

    owner: Process
    connection: Connection
    target: Pid | Atom | None
    on_down: Callable[[Term], None]


def locate(address: Address, own_node: Atom) -> tuple[Atom, Pid | Atom]:
    """The node of an address, and the pid or name on it."""
    match address:
        case Pid():
            return address.node, address
        case str():
            return own_node, Atom(address)
        case ("global", _) | ("via", _, _) | (("global", _) | ("via", _, _), _):
            raise ConfigError("a via name or a global name works only with call, cast, send and stop")
        case (str() | bool() | None as name, str() as node):
            return node_name(node), Atom(name) if isinstance(name, str) else ERLANG.atom_of(name)
    raise ConfigError(f"an address is a Pid, a name or (name, node), with str or Atom; not {format_term(address, 80)}")


class ProcessTable:
    """The processes of one node, with the monitors, aliases and calls that they hold. `Router` derives from it."""

    def __init__(self, mesh: Mesh, dialect: Dialect) -> None:
        self.mesh = mesh
        self.dialect = dialect
        self.counter = itertools.count(1)
        self.monitors: dict[Reference, Monitor] = {}
        self.aliases: dict[Reference, Process] = {}
        self.replies: dict[Reference, Callable[[Term], None]] = {}
        self._processes: dict[bytes, Process] = {}  # Each is listed by the binary form of its pid, and of its name.
        self.settle()

    def settle(self) -> None:
        """Takes over the mesh's name. No process may exist before that name is final."""
        self.name, creation = self.mesh.me.name, self.mesh.me.creation
        self._pid_size = _PID_SIZE + len(atom_wire(self.name))
        self._ref_prefix = Reference(self.name, creation, (0, 0, 0)).wire[:-8]
        self._call_prefix = Reference(self.name, creation, (1, 0, 0)).wire[:-8]

    def make_ref(self, *, for_call: bool = False) -> Reference:
        """A new reference. That of a call is marked, so that a late reply is recognised with nothing kept."""
        prefix = self._call_prefix if for_call else self._ref_prefix
        return Reference.from_wire(prefix + next(self.counter).to_bytes(8))

    def admit(self, process: Process) -> Pid:
        if process.name is not None:
            if self.find(process.name):
                raise ConfigError(f"the name {process.name!r} is taken on {self.name}")
            self._processes[atom_wire(process.name)] = process
        serial, number = divmod(next(self.counter), _PID_NUMBERS)
        pid = Pid(self.name, number, serial, self.mesh.me.creation)
        self._processes[pid.wire] = process
        return pid

    def remove(self, process: Process) -> None:
        del self._processes[process.pid.wire]
        if process.name is not None:
            del self._processes[atom_wire(process.name)]
        for alias in process.aliases:
            del self.aliases[alias]

    def find(self, target: Pid | str) -> Process | None:
        return self._processes.get(target.wire if isinstance(target, Pid) else atom_wire(target))

    def processes(self) -> list[Process]:
        return [process for key, process in self._processes.items() if key == process.pid.wire]

    def emit(self, node: str, control: tuple[Term, ...], *payload: Term, dialect: Dialect | None = None) -> Connection:
        """Queues one signal for `node`, which is dialled if need be. The dialect is by default the node's own."""
        dialect = dialect or self.dialect
        try:
            frame = frames.frame(control, *payload, dialect=dialect)
        except TermError as error:
            raise with_place(error, payload[0] if payload else control, dialect) from None
        connection = self.mesh.to(node)
        connection.write(frame)
        return connection

    async def send(self, sender: Process, to: Address | Reference, message: Term) -> None:
        """Sends, and waits while the connection is being made or the receiver is behind."""
        if isinstance(to, Reference):
            await sender.post(to, message).drain()
            return
        node, target = locate(to, self.name)
        if node == self.name and isinstance(process := self.find(target), Queued):
            while process is not sender and process.catching_up():  # No socket is there to slow the sender.
                await asyncio.sleep(_CATCH_UP_SECONDS)
            process.check_room()
        await sender.post_at(node, target, message).drain()

    def check_room(self, node: Atom, target: Pid | Atom) -> None:
        """Raises if `target` is a process of this node whose mailbox is full."""
        if node == self.name and isinstance(process := self.find(target), Queued):
            process.check_room()


class Process:
    """The base of all processes. A subclass says what happens to messages."""

    def __init__(self, router: ProcessTable, name: str | None = None) -> None:
        self.router = router
        self.dialect = router.dialect
        self.name = None if name is None else Atom(name)
        self.trap_exit = False
        self.alive = True
        self.exit_reason: Term = None
        # These are the monitors on us, each as the bytes of watcher, target and reference. Most are never decoded.
        self.watchers: dict[bytes, Connection] = {}
        self.links: dict[Pid, LinkState] = {}
        self.monitors: dict[Reference, Monitor] = {}
        self.aliases: list[Reference] = []
        self.pid = router.admit(self)

    def deliver(self, message: Term, size: int, source: Connection | None) -> None:
        raise NotImplementedError

    def post(self, to: Address | Reference, message: Term) -> Connection:
        """Sends without waiting, to an address or an alias. What cannot be delivered is lost, as in Erlang."""
        if isinstance(to, Reference):
            return self.router.emit(to.node, (frames.ALIAS_SEND, self.pid, to), message, dialect=self.dialect)
        return self.post_at(*locate(to, self.router.name), message)

    def post_at(self, node: Atom, target: Pid | Atom, message: Term) -> Connection:
        if isinstance(target, Pid):
            return self.router.emit(node, (frames.SEND, frames.UNUSED, target), message, dialect=self.dialect)
        return self.router.emit(node, (frames.REG_SEND, self.pid, frames.UNUSED, target), message, dialect=self.dialect)

    def check_sendable(self, term: Term) -> None:
        """Raises `TermError` if `term` has no Erlang form. The error gives the place of the bad part."""
        try:
            encode_after(b"", term, self.dialect)
        except TermError as error:
            raise with_place(error, term, self.dialect) from None

    def alias(self) -> Reference:
        """A reference that others can send to, for as long as this process lives."""
        self.aliases.append(self.router.make_ref())
        self.router.aliases[self.aliases[-1]] = self
        return self.aliases[-1]

    # Monitors

    def monitor(self, address: Address) -> Reference:
        """Has `('DOWN', ref, process, address, reason)` delivered when the process there ends."""
        node, target = locate(address, self.router.name)
        ref = self.router.make_ref()
        down = (Atom("DOWN"), ref, Atom("process"), target if isinstance(target, Pid) else (target, node))
        self.watch(node, target, ref, lambda reason: self.deliver((*down, reason), 0, None))
        return ref

    def watch(self, node: Atom, target: Pid | Atom, ref: Reference, on_down: Callable[[Term], None]) -> None:
        connection = self.router.emit(node, (frames.MONITOR, self.pid, target, ref))
        self.monitors[ref] = self.router.monitors[ref] = Monitor(self, connection, target, on_down)

    def demonitor(self, ref: Reference) -> None:
        if monitor := self.monitors.pop(ref, None):
            del self.router.monitors[ref]
            if monitor.target is not None:
                monitor.connection.write(frames.frame((frames.DEMONITOR, self.pid, monitor.target, ref)))

    def fail_call(self, ref: Reference | None, reason: Term) -> bool:
        """Makes the call with this reference exit with `reason`, while this process lives on.

        A caller monitors its server under the call's reference, so we fire that one monitor. The result is
        false if there is no such monitor.
        """
        key = next((key for key in self.watchers if key.endswith(ref.wire)), None) if ref else None
        if key:
            self._send_down(key, self.watchers.pop(key), reason)
        return bool(key)

    def _send_down(self, key: bytes, connection: Connection, reason: Term) -> None:
        try:
            watcher, at, _ = decode_at(key, 0, dialect=self.dialect)
            target, at, _ = decode_at(key, at, dialect=self.dialect)
            ref, _, _ = decode_at(key, at)
            connection.write(frames.frame((frames.DOWN, target, watcher, ref, reason), dialect=self.dialect))
        except TermError:
            connection.refuse("it sent a malformed monitor")

    # Links

    def link(self, pid: Pid) -> None:
        if self.alive and pid != self.pid and self.link_event(pid, LinkEvent.LINK):
            self.router.emit(pid.node, (frames.LINK, self.pid, pid))

    def unlink(self, pid: Pid) -> None:
        unlink_id = next(self.router.counter)
        if self.link_event(pid, LinkEvent.UNLINK, unlink_id):
            self.router.emit(pid.node, (frames.UNLINK_ID, unlink_id, self.pid, pid))

    def link_event(self, pid: Pid, event: LinkEvent, unlink_id: int = 0) -> bool:
        state, act = advance(self.links.pop(pid, None), event, unlink_id)
        if state is not None:
            self.links[pid] = state
        return act

    def exit_signal(self, sender: Pid, reason: Term, *, linked: bool) -> None:
        if not linked and reason == "kill":
            self.exit(Atom("killed"))
        elif self.trap_exit:
            self.deliver((Atom("EXIT"), sender, reason), 0, None)
        elif reason != NORMAL:
            self.exit(reason)

    def exit(self, reason: Term = NORMAL) -> None:
        """Ends the process at once, and tells all who are linked to it or monitor it."""
        if not self.alive:
            return
        self.check_sendable(reason)  # A bad reason must fail now, and not when half of them have been told.
        self.alive, self.exit_reason = False, reason
        self.router.remove(self)
        for ref in list(self.monitors):
            self.demonitor(ref)
        for key, connection in self.watchers.items():
            self._send_down(key, connection, reason)
        self.watchers = {}
        for pid, state in self.links.items():
            if state == ACTIVE and pid.node in self.router.mesh.connections:  # Else the link is broken already.
                self.router.emit(pid.node, (frames.EXIT, self.pid, pid, reason), dialect=self.dialect)
        self.links = {}


class Queued(Process):
    """A process that keeps its messages until it takes them, within the node's limits."""

    def __init__(self, router: ProcessTable, name: str | None = None) -> None:
        super().__init__(router, name)
        self.queue: deque[tuple[Term, int]] = deque()
        self.queued_bytes = 0
        self.taken = 0
        self._progress = (-1, 0.0)
        self._limits = router.mesh.network.limits
        # From a quarter of either limit, senders are slowed down.
        self._busy_length, self._busy_bytes = self._limits.mailbox // 4 + 1, self._limits.mailbox_bytes // 4

    def arrived(self) -> None:
        raise NotImplementedError

    def deliver(self, message: Term, size: int, source: Connection | None) -> None:
        if source and (len(self.queue) >= self._busy_length or self.queued_bytes > self._busy_bytes):
            if source.peer != self.router.name:  # Local senders ask `check_room` first.
                self.check_room()
            source.hold_while(self.catching_up)
        self.queue.append((message, size))
        self.queued_bytes += size
        self.arrived()

    def take(self) -> Term:
        message, size = self.queue.popleft()
        self.queued_bytes -= size
        self.taken += 1
        return message

    def check_room(self) -> None:
        if len(self.queue) >= self._limits.mailbox or self.queued_bytes > self._limits.mailbox_bytes:
            raise ProtocolError(
                f"the mailbox of {self.name or self.pid!r} is full, with {len(self.queue):,} messages "
                f"of {self.queued_bytes:,} bytes"
            )

    def catching_up(self) -> bool:
        """Whether holding the sender back helps. It does not for a process that is stuck."""
        if not self.alive or (len(self.queue) < self._busy_length and self.queued_bytes <= self._busy_bytes):
            return False
        if self._progress[0] != self.taken:
            self._progress = (self.taken, time.monotonic())
        moving = time.monotonic() - self._progress[1] < _STALL_SECONDS
        calling = any(ref in self.router.replies for ref in self.monitors)  # Its reply needs the socket.
        return moving and not calling


class Mailbox(Queued):
    """A plain process for a Python program: it sends, receives, links and monitors."""

    def __init__(self, router: ProcessTable, name: str | None = None) -> None:
        super().__init__(router, name)
        self._arrived = asyncio.Event()

    def arrived(self) -> None:
        self._arrived.set()

    async def send(self, to: Address | Reference, message: Term) -> None:
        await self.router.send(self, to, message)

    async def receive(self, timeout: float | None = None) -> Term:
        """The next message. Raises `Exit` if the process has ended, and `TimeoutError`."""
        async with asyncio.timeout(timeout):
            while self.alive and not self.queue:
                self._arrived.clear()
                await self._arrived.wait()
        if not self.alive:
            raise Exit(self.exit_reason)
        return self.take()

    def exit(self, reason: Term = NORMAL) -> None:
        super().exit(reason)
        self._arrived.set()


class Handler(Process):
    """A process that passes each message to a function at once."""

    def __init__(self, router: ProcessTable, handle: Callable[[Term], None], name: str | None = None) -> None:
        super().__init__(router, name)
        self._handle = handle

    def deliver(self, message: Term, size: int, source: Connection | None) -> None:
        self._handle(message)

    def exit_signal(self, sender: Pid, reason: Term, *, linked: bool) -> None:
        """The node's own processes outlive whatever a peer sends them."""
