"""Python processes: what has a pid, gets messages, and can be linked to and monitored."""

from __future__ import annotations

import asyncio
import time
from collections import deque
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple, TypeAlias

from bridge.dist import frames
from bridge.dist.links import ACTIVE, LinkEvent, LinkState, advance
from bridge.dist.settings import node_name
from bridge.model.errors import ConfigError, Exit, ProtocolError
from bridge.term import Atom, Pid, Reference, Term, TermError, encode, format_term
from bridge.term.decoder import decode_at
from bridge.term.types import as_atom

if TYPE_CHECKING:
    from bridge.dist.connection import Connection
    from bridge.dist.router import Router

Address: TypeAlias = Pid | str | tuple[Term, Term]
"""A pid, a name on this node, or `(name, node)`."""

NORMAL, NOPROC, NOCONNECTION = Atom("normal"), Atom("noproc"), Atom("noconnection")
_STALL_SECONDS = 1.0


class Monitor(NamedTuple):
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
        case ("global", _):
            raise ConfigError("a global name works only with call, cast, send and stop of a Node or a GenServer")
        case (str() | bool() | None as name, str() as node):
            return node_name(node), Atom(name) if isinstance(name, str) else as_atom(name)
    raise ConfigError(f"an address is a Pid, a name or (name, node), with str or Atom; not {format_term(address, 80)}")


class Process:
    """The base of all processes. A subclass says what happens to messages."""

    def __init__(self, router: Router, name: str | None = None) -> None:
        self.router = router
        self.name = None if name is None else Atom(name)
        self.trap_exit = False
        self.alive = True
        self.exit_reason: Term = None
        # Monitors on us, by the bytes of their control. Nearly all are dropped unread a moment later.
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
            return self.router.emit(to.node, (frames.ALIAS_SEND, self.pid, to), message)
        return self.post_at(*locate(to, self.router.name), message)

    def post_at(self, node: Atom, target: Pid | Atom, message: Term) -> Connection:
        if isinstance(target, Pid):
            return self.router.emit(node, (frames.SEND, frames.UNUSED, target), message)
        return self.router.emit(node, (frames.REG_SEND, self.pid, frames.UNUSED, target), message)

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

    def _notify_watchers(self, reason: Term) -> None:
        for control, connection in self.watchers.items():
            try:
                watcher, at, _ = decode_at(control, 0)
                target, at, _ = decode_at(control, at)
                connection.write(frames.frame((frames.DOWN, target, watcher, decode_at(control, at)[0], reason)))
            except TermError:
                connection.refuse("it sent a malformed monitor")
        self.watchers = {}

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
        encode(reason)  # It must fail now, not with half of them told.
        self.alive, self.exit_reason = False, reason
        self.router.remove(self)
        for ref in list(self.monitors):
            self.demonitor(ref)
        self._notify_watchers(reason)
        for pid, state in self.links.items():
            if state == ACTIVE and pid.node in self.router.mesh.connections:  # Else the link is broken already.
                self.router.emit(pid.node, (frames.EXIT, self.pid, pid, reason))
        self.links = {}


class Queued(Process):
    """A process that keeps its messages until it takes them, within the node's limits."""

    def __init__(self, router: Router, name: str | None = None) -> None:
        super().__init__(router, name)
        self.queue: deque[tuple[Term, int]] = deque()
        self.queued_bytes = 0
        self.taken = 0
        self._progress = (-1, 0.0)
        self._limits = router.mesh.network.limits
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

    def __init__(self, router: Router, name: str | None = None) -> None:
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

    def __init__(self, router: Router, handle: Callable[[Term], None], name: str | None = None) -> None:
        super().__init__(router, name)
        self._handle = handle

    def deliver(self, message: Term, size: int, source: Connection | None) -> None:
        self._handle(message)

    def exit_signal(self, sender: Pid, reason: Term, *, linked: bool) -> None:
        """The node's own processes outlive whatever a peer sends them."""
