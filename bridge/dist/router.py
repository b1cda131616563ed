"""Delivers the signals that arrive on a node's connections to its processes.

Any frame can be handled by `frames.parse` and then `_dispatch`. That is the path to read first.

There is also a fast path, because a `gen_server:call` from Erlang is three frames (monitor, send and
demonitor), and decoding their control tuples would take longer than most callbacks do. Each of these
frames starts with fixed bytes, then the sender's pid, whose size is fixed for a connection, and then
the receiver. So `_receive` cuts the receiver out by position and looks it up by its bytes. A monitor is
stored as bytes too, and is decoded only if the process ends. Whenever a frame is not exactly as expected,
the fast path raises `LookupError` before it has changed anything, and the frame takes the general path.
"""

from __future__ import annotations

import logging

from bridge.dist import frames
from bridge.dist.connection import Connection
from bridge.dist.frames import VALUE_BYTES
from bridge.dist.links import LinkEvent
from bridge.dist.mesh import Mesh
from bridge.dist.process import NOCONNECTION, NOPROC, Process, ProcessTable
from bridge.dist.settings import Network
from bridge.model.errors import ProtocolError
from bridge.term import Atom, Pid, Reference, Term, TermError
from bridge.term.decoder import UnknownTerm
from bridge.term.dialect import ERLANG, Dialect
from bridge.term.encoder import encode_after
from bridge.term.tags import COMPRESSED, NEW_PID, NEWER_REFERENCE, SMALL_ATOM_UTF8, VERSION

log = logging.getLogger("bridge.dist")

_MONITOR, _DEMONITOR = frames.head(frames.MONITOR, 4), frames.head(frames.DEMONITOR, 4)
_REG_SEND, _SEND_SENDER = frames.head(frames.REG_SEND, 4), frames.head(frames.SEND_SENDER, 3)
_HEAD_SIZE = len(_MONITOR)
_EMPTY_ATOM_SIZE = 2
_REFERENCE_SIZE = 9  # A reference takes this many bytes besides its node's name and its words.


class Router(ProcessTable):
    """One node: its connections, its processes, and the signals between them.

    `name` is as for `Mesh`. If it is a bare host, call `settle` once the connection is open.
    """

    def __init__(self, name: Atom, cookie: str, network: Network, dialect: Dialect = ERLANG) -> None:
        super().__init__(Mesh(name, cookie, network, self._receive, self._connection_lost), dialect)

    def _receive(self, connection: Connection, body: bytes) -> None:
        head, at = body[:_HEAD_SIZE], _HEAD_SIZE + connection.pid_size
        try:
            if head == _REG_SEND:
                at += _EMPTY_ATOM_SIZE
            elif head != _MONITOR and head != _DEMONITOR and head != _SEND_SENDER:
                raise LookupError
            end = at + (_EMPTY_ATOM_SIZE + body[at + 1] if body[at] == SMALL_ATOM_UTF8 else self._pid_size)
            process = self._processes[body[at:end]]
            if head == _DEMONITOR:
                del process.watchers[body[_HEAD_SIZE:]]
                return
            if head == _MONITOR:
                words, node_size = body[end + 2], body[end + 4]
                whole = len(body) == end + _REFERENCE_SIZE + node_size + 4 * words
                if body[_HEAD_SIZE] != NEW_PID or body[end] != NEWER_REFERENCE or not whole:
                    raise LookupError
                process.watchers[body[_HEAD_SIZE:]] = connection
                return
            if body[end] != VERSION or body[end + 1] == COMPRESSED:
                raise LookupError
            message, end, values = frames.payload_at(
                body, end + 1, connection.pid_size, connection.max_values, process.dialect
            )
            if end != len(body):
                raise LookupError
        except (LookupError, UnknownTerm):
            self._receive_any(connection, body)
        except TermError as error:
            raise frames.unusable(error) from None
        else:
            self._deliver(process, message, end + VALUE_BYTES * values, connection)

    def _receive_any(self, connection: Connection, body: bytes) -> None:
        try:
            signal = frames.parse(body, connection.peer, connection.max_values, self.dialect)
            if self.dialect is not ERLANG and signal.kind in (frames.SEND, frames.REG_SEND):
                receiver = self.find(signal.fields[0])
                if receiver and receiver.dialect is not self.dialect:
                    signal = frames.parse(body, connection.peer, connection.max_values, receiver.dialect)
        except frames.Unreadable as unreadable:
            log.warning("a message from %s is lost: %s", connection.peer, unreadable)
            self._fail_whoever_waits(connection, unreadable)
        else:
            self._dispatch(connection, signal)

    def _fail_whoever_waits(self, connection: Connection, lost: frames.Unreadable) -> None:
        """Makes sure that no process waits for ever because a frame could not be read."""
        reason = (Atom("unknown_term_tag"), lost.cause.tag)
        match lost.signal, lost.cause.before:
            case frames.Signal(frames.SEND | frames.REG_SEND, (target,)), ("$gen_call" | "system", (Pid(), tag)):
                if process := self.find(target):
                    process.fail_call(frames.reference_in(tag), reason)
            case frames.Signal(frames.SEND | frames.REG_SEND | frames.ALIAS_SEND), (Reference() as ref,):
                if ref in self.replies and (monitor := self.monitors.get(ref)):
                    monitor.on_down(reason)
            case frames.Signal(frames.DOWN | frames.EXIT | frames.EXIT2 | frames.SPAWN_REQUEST) as signal, _:
                self._dispatch(connection, signal._replace(fields=(*signal.fields, reason)))

    def _deliver(self, process: Process | None, message: Term, size: int, source: Connection) -> None:
        # A reply goes to the call that waits for it. A late one is dropped, as an inactive alias would drop it.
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
                key = encode_after(encode_after(watcher.wire, target), ref)  # The fast path has the same key.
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
