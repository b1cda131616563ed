"""Pyrlang's `Node`: it keeps the program's processes and their names, and runs a `bridge.Node` for them."""

from __future__ import annotations

import asyncio
import contextlib
import contextvars
import logging
import warnings
import weakref
from collections.abc import Coroutine
from typing import Any, Protocol

import bridge
from bridge.pyrlang.eager import as_running, start_eagerly
from bridge.pyrlang.errors import BadArgError, NodeException, ProcessNotFoundError
from bridge.pyrlang.hosted import Hosted
from bridge.pyrlang.local_calls import REPLIED, LocalCall
from bridge.pyrlang.node_db import NodeDB
from bridge.pyrlang.term import Atom, Pid, Reference, to_erlang
from bridge.term import encode

log = logging.getLogger("bridge.pyrlang")


class LocalProcess(Protocol):
    """What the node needs of a `Process`."""

    pid_: Pid
    _hosted: Hosted

    def deliver_message(self, msg: Any) -> None: ...

    def exit(self, reason: Any = None) -> None: ...


class Node:
    """Make it before any process. It is always a hidden node, whatever `hidden` says.

    `options` are those of `bridge.Node`, and the attribute `bridge_node` is that node.
    """

    node_db = NodeDB()

    def __init__(self, node_name: str, cookie: str, hidden: bool = False, **options: Any) -> None:
        self.bridge_node = bridge.Node(node_name, cookie, **options)
        self.node_name_ = "".join(self.bridge_node.name)  # A `str`, because it is sent as a string and not as an atom.
        self.processes_: dict[Pid, LocalProcess] = {}
        self.reg_names_: dict[Atom, Pid] = {}
        self.is_exiting_ = False
        self._cookie = cookie
        self._names_of: dict[Pid, set[Atom]] = {}
        # These are the local calls that a plain process has received, by their tag. Only the caller keeps one alive.
        self._unanswered: weakref.WeakValueDictionary[Reference, LocalCall] = weakref.WeakValueDictionary()
        self._loop = _event_loop()
        self._context = contextvars.copy_context()  # In a handler's context, a start would be that handler's wait.
        self._tasks: set[asyncio.Future[Any]] = set()
        self._start_error: Exception | None = None
        self._finished = asyncio.Event()
        self.node_db.register(self)
        try:
            self._start_eagerly(self._start())
            with as_running(self._loop):
                self._sender = self.bridge_node.mailbox()
        except BaseException:
            self.node_db.remove(self)
            raise

    def run(self) -> None:
        """Runs the event loop until `destroy` is called. Raises `bridge.BridgeError` if the node cannot start."""
        self._loop.run_until_complete(self._finished.wait())
        if self._start_error:
            raise self._start_error

    def destroy(self) -> None:
        """Ends every process with the reason `killed`, and leaves the cluster."""
        if self.is_exiting_:
            return
        self.is_exiting_ = True
        try:
            for process in list(self.processes_.values()):
                process.exit(Atom("killed"))
        finally:
            self.node_db.remove(self)
            self._spawn(self._close())

    def get_loop(self) -> asyncio.AbstractEventLoop:
        return self._loop

    def get_cookie(self) -> str:
        return self._cookie

    # Processes and names

    def register_new_process(self, proc: None = None) -> Pid:
        """Returns a pid that belongs to no process, to use as a sender."""
        if proc is not None:
            raise BadArgError("register_new_process only makes a pid to send from; derive a process from Process")
        with as_running(self._loop):
            mailbox = self.bridge_node.mailbox()
            mailbox.exit()
        return Pid.from_wire(mailbox.pid.wire)

    def register_name(self, proc: LocalProcess, name: str) -> None:
        """Gives `proc` a name, and takes that name from any other process of the program."""
        name = Atom(name)
        if proc.pid_ not in self.processes_:
            raise ProcessNotFoundError(f"{proc.pid_!r} cannot be named {name!r}: it is no process of {self.node_name_}")
        if holder := self.where_is_process(name):
            holder._hosted.remove_name(name)
            self._names_of[holder.pid_].remove(name)
        elif self.bridge_node.whereis(name):
            raise BadArgError(f"the name {name!r} is taken by a process of the node itself")
        proc._hosted.add_name(name)
        self.reg_names_[name] = proc.pid_
        self._names_of.setdefault(proc.pid_, set()).add(name)

    def where_is_process(self, ident: Any) -> Any:
        """Returns the process of this node that has the pid or name, or None."""
        pid = self.reg_names_.get(Atom(ident)) if isinstance(ident, str) else ident
        return self.processes_.get(pid) if isinstance(pid, Pid) else None

    def where_is(self, ident: Any) -> Pid:
        if isinstance(ident, bridge.Pid):
            return Pid.from_wire(ident.wire)
        if isinstance(ident, str) and ident in self.reg_names_:
            return self.reg_names_[Atom(ident)]
        raise BadArgError(f"{ident!r:.80} is neither a pid nor a name that is registered on {self.node_name_}")

    # Messages

    async def send(self, sender: Pid | None, receiver: Any, message: Any) -> None:
        """Sends to a pid, a name on this node, or `(node, name)`. The receiver never learns `sender`."""
        address = self._address(receiver)
        if process := self.where_is_process(address):
            self._send_locally(process, message)
            return
        try:
            await self._sender.send(to_erlang(address), to_erlang(message))
        except bridge.BridgeError as error:
            if not self.is_exiting_:  # After `destroy`, Pyrlang drops a message without an error.
                raise NodeException(str(error)) from error

    def send_nowait(self, sender: Pid | None, receiver: Any, message: Any) -> None:
        self._spawn(self.send(sender, receiver, message))

    # Links, monitors and exit signals

    async def link(self, from_pid: Pid, to_pid: Pid, local_only: bool = False) -> None:
        self.link_nowait(from_pid, to_pid)

    def link_nowait(self, pid1: Pid, pid2: Pid, local_only: bool = False) -> None:
        for own, other in ((pid1, pid2), (pid2, pid1)):
            if process := self.where_is_process(own):
                process._hosted.link(to_erlang(self.where_is(other)))
                return

    async def unlink(self, from_pid: Pid, to_pid: Pid, local_only: bool = False) -> None:
        for own, other in ((from_pid, to_pid), (to_pid, from_pid)):
            if process := self.where_is_process(own):
                process._hosted.unlink(to_erlang(self.where_is(other)))
                return

    def monitor_process(self, origin_pid: Pid, target: Any) -> Reference:
        """Has `("DOWN", ref, "process", pid, reason)` sent to `origin_pid` when `target` ends."""
        pid = self.where_is(target)
        for each in (origin_pid, pid) if pid.is_local_to(self) else (origin_pid,):
            if each not in self.processes_:
                raise ProcessNotFoundError(f"{each!r} is no process of {self.node_name_}")
        return Reference.from_wire(self.processes_[origin_pid]._hosted.monitor(to_erlang(pid)).wire)

    async def demonitor_process(self, origin_pid: Pid, target: Any, ref: Reference) -> None:
        if process := self.where_is_process(origin_pid):
            process._hosted.demonitor(to_erlang(ref))

    def exit_process(self, sender: Pid | None, receiver: Any, reason: Any) -> None:
        """Sends an exit signal to a process on any node, after the messages that `send_nowait` was given."""
        pid = self.where_is(receiver)
        if process := self.where_is_process(pid):
            self._loop.call_soon(process.exit, reason)
        else:
            signal = to_erlang((sender or self._sender.pid, pid, reason))
            encode(signal)  # The caller must get the error for a reason that cannot be sent.
            self._loop.call_soon(Hosted(self._sender).send_exit_signal, *signal)

    # The rest serves `Process` and `GenServer`.

    def _forget(self, pid: Pid) -> None:
        if process := self.processes_.pop(pid, None):
            for name in self._names_of.pop(pid, ()):
                process._hosted.remove_name(name)
                del self.reg_names_[name]

    def _address(self, receiver: Any) -> Any:
        """Returns a pid, a name on this node, or `(name, node)`. Pyrlang writes that pair the other way round."""
        match receiver:
            case bridge.Pid():
                return Pid.from_wire(receiver.wire)
            case str():
                return Atom(receiver)
            case tuple((str(), bridge.Pid() as pid)):
                return self._address(pid)
            case tuple((str(node), str(name))):
                return Atom(name) if node == self.node_name_ else (Atom(name), Atom(node))
        raise NodeException(f"a receiver is a pid, a name or (node, name), not {receiver!r:.80}")

    def _send_locally(self, process: LocalProcess, message: Any) -> None:
        match message:
            case tuple((Reference() as tag, reply)) if call := self._unanswered.pop(tag, None):
                call.reply = reply
                process._hosted.post(process._hosted.pid, (to_erlang(tag), REPLIED))
            case _:
                process.deliver_message(message)

    def _spawn(self, work: Coroutine[Any, Any, Any]) -> asyncio.Task[Any]:
        task = self._loop.create_task(work, context=self._context.copy())
        self._keep(task)
        return task

    def _start_eagerly(self, work: Coroutine[Any, Any, Any]) -> None:
        self._keep(start_eagerly(self._loop, work, self._context.copy()))

    def _keep(self, task: asyncio.Future[Any]) -> None:
        """Holds a task until it ends, since the event loop does not."""
        self._tasks.add(task)
        task.add_done_callback(self._finished_task)

    def _finished_task(self, task: asyncio.Future[Any]) -> None:
        self._tasks.discard(task)
        if not task.cancelled() and (error := task.exception()):
            log.error("%s: %s", self.node_name_, error, exc_info=error)

    async def _start(self) -> None:
        try:
            await self.bridge_node.__aenter__()
        except bridge.BridgeError as error:
            log.error("%s", error)  # A program that runs the event loop by itself hears of it only here.
            self._start_error = error
            self.destroy()

    async def _close(self) -> None:
        try:
            await self.bridge_node.close()
        finally:
            self._finished.set()


def _event_loop() -> asyncio.AbstractEventLoop:
    """Returns the loop that the program already uses, or else a new one that it will get if it asks for one."""
    with contextlib.suppress(RuntimeError), warnings.catch_warnings(action="ignore", category=DeprecationWarning):
        if not (loop := asyncio.get_event_loop()).is_closed():
            return loop
    loop = asyncio.new_event_loop()
    asyncio.set_event_loop(loop)
    return loop
