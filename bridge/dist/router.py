"""A node's table of processes, and the delivery of signals to them."""

from __future__ import annotations

import asyncio
import itertools
from collections.abc import Callable

from bridge.dist import frames
from bridge.dist.connection import Connection
from bridge.dist.frames import VALUE_BYTES
from bridge.dist.links import LinkEvent
from bridge.dist.mesh import Mesh
from bridge.dist.process import NOCONNECTION, NOPROC, Address, Monitor, Process, Queued, locate
from bridge.dist.settings import Network
from bridge.model.errors import ConfigError, ProtocolError
from bridge.term import Atom, Pid, Reference, Term, TermError
from bridge.term.encoder import encode_after
from bridge.term.types import atom_wire

# How the three frames of a call from Erlang begin.
_MONITOR, _DEMONITOR = b"p\x83h\x04a\x13", b"p\x83h\x04a\x14"
_REG_SEND, _SEND_SENDER = b"p\x83h\x04a\x06", b"p\x83h\x03a\x16"


class Router:
    """Routes the signals of one node. `settle` must follow once the node knows its name."""

    def __init__(self, name: Atom, cookie: str, network: Network) -> None:
        self.mesh = Mesh(name, cookie, network, self._receive, self._connection_lost)
        self.counter = itertools.count(1)
        self.monitors: dict[Reference, Monitor] = {}
        self.aliases: dict[Reference, Process] = {}
        self.replies: dict[Reference, Callable[[Term], None]] = {}
        self._processes: dict[bytes, Process] = {}  # By the binary form of the pid, and of the name.
        self.settle()

    def settle(self) -> None:
        self.name, creation = self.mesh.me.name, self.mesh.me.creation
        self._pid_size = 13 + len(atom_wire(self.name))
        self._ref_prefix = Reference(self.name, creation, (0, 0, 0)).wire[:-8]
        self._call_prefix = Reference(self.name, creation, (1, 0, 0)).wire[:-8]

    def make_ref(self, *, for_call: bool = False) -> Reference:
        """A call's reference is marked, so that a late reply is known and dropped with nothing kept."""
        prefix = self._call_prefix if for_call else self._ref_prefix
        return Reference.from_wire(prefix + next(self.counter).to_bytes(8))

    # Processes

    def admit(self, process: Process) -> Pid:
        if process.name is not None:
            if self.find(process.name):
                raise ConfigError(f"the name {process.name!r} is taken on {self.name}")
            self._processes[atom_wire(process.name)] = process
        serial, number = divmod(next(self.counter), 1 << 15)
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

    # Sending

    def emit(self, node: str, control: tuple[Term, ...], *payload: Term) -> Connection:
        frame = frames.frame(control, *payload)
        connection = self.mesh.to(node)
        connection.write(frame)
        return connection

    async def send(self, sender: Process, to: Address | Reference, message: Term) -> None:
        """Sends, and waits while the connection is being made or the peer is behind."""
        if isinstance(to, Reference):
            await sender.post(to, message).drain()
            return
        node, target = locate(to, self.name)
        if node == self.name and isinstance(process := self.find(target), Queued):
            while process is not sender and process.catching_up():  # No socket is there to slow the sender.
                await asyncio.sleep(0.001)
            process.check_room()
        await sender.post_at(node, target, message).drain()

    def check_room(self, node: Atom, target: Pid | Atom) -> None:
        if node == self.name and isinstance(process := self.find(target), Queued):
            process.check_room()

    # Receiving

    def _receive(self, connection: Connection, body: bytes) -> None:
        """Takes the frames of an ordinary call apart by position, and leaves all others to `_dispatch`."""
        head, at = body[:6], 6 + connection.pid_size
        try:
            if head == _REG_SEND:
                at += 2
            elif head != _MONITOR and head != _DEMONITOR and head != _SEND_SENDER:
                raise LookupError
            end = at + (2 + body[at + 1] if body[at] == 119 else self._pid_size)
            process = self._processes[body[at:end]]
            if head == _DEMONITOR:
                del process.watchers[body[6:]]
                return
            if head == _MONITOR:
                if body[6] != 88 or body[end] != 90 or len(body) != end + 9 + body[end + 4] + 4 * body[end + 2]:
                    raise LookupError
                process.watchers[body[6:]] = connection
                return
            if body[end] != 131 or body[end + 1] == 80:
                raise LookupError
            message, end, values = frames.payload_at(body, end + 1, connection.pid_size, connection.max_values)
            if end != len(body):
                raise LookupError
        except LookupError:
            self._dispatch(connection, frames.parse(body, connection.peer, connection.max_values))
        except TermError as error:
            raise frames.unusable(error) from None
        else:
            self._deliver(process, message, end + VALUE_BYTES * values, connection)

    def _deliver(self, process: Process | None, message: Term, size: int, source: Connection) -> None:
        if type(message) is tuple and len(message) == 2 and type(ref := message[0]) is Reference:  # noqa: SIM102
            if ref.wire.startswith(self._call_prefix):
                if on_reply := self.replies.get(ref):
                    on_reply(message[1])
                return
        if process:
            process.deliver(message, size, source)

    def _dispatch(self, connection: Connection, signal: frames.Signal) -> None:
        def answer(*control: Term) -> None:
            connection.write(frames.frame(control))

        match signal.kind, signal.fields:
            case (frames.SEND | frames.REG_SEND, (target, message)):
                self._deliver(self.find(target), message, signal.weight, connection)
            case (frames.ALIAS_SEND, (alias, message)):
                self._deliver(self.aliases.get(alias), message, signal.weight, connection)
            case (frames.MONITOR | frames.DEMONITOR as kind, (watcher, target, ref)):
                key = encode_after(encode_after(watcher.wire, target), ref)
                process = self.find(target)
                if process and kind == frames.MONITOR:
                    process.watchers[key] = connection
                elif process:
                    process.watchers.pop(key, None)
                elif kind == frames.MONITOR:
                    answer(frames.DOWN, target, watcher, ref, NOPROC)
            case (frames.DOWN, (ref, reason)):
                self._down(ref, reason)
            case (frames.SPAWN_REQUEST, (ref, sender, _)):
                answer(frames.SPAWN_REPLY, ref, sender, 0, Atom("notsup"))  # We run no peer's code.
            case (frames.SPAWN_REPLY, (ref, owner, Pid() as pid)):
                if monitor := self.monitors.get(ref):
                    self.monitors[ref] = monitor.owner.monitors[ref] = monitor._replace(target=pid)
                else:  # The caller gave up before it knew whom it monitors.
                    answer(frames.DEMONITOR, owner, pid, ref)
            case (frames.SPAWN_REPLY, (ref, _, reason)):
                self._down(ref, reason)
            case (frames.EXIT2, (sender, to, reason)):
                if process := self.find(to):
                    process.exit_signal(sender, reason, linked=False)
            case (frames.EXIT, (sender, to, reason)):
                self._link_broke(self.find(to), sender, reason)
            case (frames.LINK, (sender, to)):
                if process := self.find(to):
                    process.link_event(sender, LinkEvent.LINK_ARRIVES)
                else:
                    answer(frames.EXIT, to, sender, NOPROC)
            case (frames.UNLINK, (sender, to)) | (frames.UNLINK_ID, (_, sender, to)):
                if process := self.find(to):
                    process.link_event(sender, LinkEvent.UNLINK_ARRIVES)
                if signal.kind == frames.UNLINK_ID:
                    answer(frames.UNLINK_ACK, signal.fields[0], to, sender)
            case (frames.UNLINK_ACK, (unlink_id, sender, to)):
                if process := self.find(to):
                    process.link_event(sender, LinkEvent.ACK_ARRIVES, unlink_id)
            case (frames.GROUP_LEADER, _):
                pass
            case _:
                raise ProtocolError(f"control message {signal.kind} is not understood")

    def _down(self, ref: Reference, reason: Term) -> None:
        if monitor := self.monitors.pop(ref, None):
            del monitor.owner.monitors[ref]
            monitor.on_down(reason)

    def _link_broke(self, process: Process | None, sender: Pid, reason: Term) -> None:
        if process and process.link_event(sender, LinkEvent.EXIT_ARRIVES):
            process.exit_signal(sender, reason, linked=True)

    def _connection_lost(self, connection: Connection) -> None:
        for process in self.processes():
            if process.watchers:
                process.watchers = {key: by for key, by in process.watchers.items() if by is not connection}
            for pid in [pid for pid in process.links if pid.node == connection.peer]:
                self._link_broke(process, pid, NOCONNECTION)
        for ref in [ref for ref, monitor in self.monitors.items() if monitor.connection is connection]:
            self._down(ref, NOCONNECTION)
