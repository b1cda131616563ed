"""Joins a Pyrlang-style process to the process that ddbridge hosts for it.

A plain `Process` gets a `Mailbox`, and a `GenServer` gets the process of a `bridge.GenServer`, which is what makes it
a monitored member. Pyrlang allows a few things that those two do not offer: a name that is given after the start,
exit signals as calls of a method, and a selective receive inside a handler. They are done here, and no other module of
this package uses a private part of the node.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from bridge import GenServer, Mailbox
from bridge.dist import calls, frames
from bridge.dist.process import Address, Queued
from bridge.term import Atom, Pid, Reference, Term
from bridge.term.types import atom_wire


class Hosted:
    """The hosted process behind one Pyrlang-style process. Its methods take the terms of `bridge.term`."""

    def __init__(self, host: Mailbox | GenServer) -> None:
        self._server = host if isinstance(host, GenServer) else None
        self._process: Queued = host._service if isinstance(host, GenServer) else host
        self.pid = host.pid
        self.link, self.unlink, self.monitor, self.demonitor = host.link, host.unlink, host.monitor, host.demonitor

    async def call(self, address: Address, request: Term, timeout: float | None) -> Term:
        if self._server:
            return await self._server.call(address, request, timeout)
        return await calls.call(self._process, address, request, timeout)

    def post(self, to: Address | Reference, message: Term) -> None:
        self._process.post(to, message)

    # Exits

    def exit(self, reason: Term) -> None:
        """Ends the process at once, also in the middle of a handler."""
        self._process.exit(reason)

    def send_exit_signal(self, sender: Pid, receiver: Pid, reason: Term) -> None:
        """Does what `erlang:exit/2` does."""
        self._process.router.emit(receiver.node, (frames.EXIT2, sender, receiver, reason))

    def on_exit_signal(self, handle: Callable[[Term], None]) -> None:
        """Has `handle` called with the reason of each exit signal, except when a linked process ends normally."""

        def exit_signal(sender: Pid, reason: Term, *, linked: bool) -> None:
            if not (linked and reason == "normal"):
                handle(reason)

        self._process.exit_signal = exit_signal  # type: ignore[method-assign]

    # Names

    def add_name(self, name: Atom) -> None:
        """The first name of a process is the one that deadlock reports show."""
        self._process.router._processes[atom_wire(name)] = self._process
        if self._process.name is None:
            self._process.name = name

    def remove_name(self, name: Atom) -> None:
        self._process.router._processes.pop(atom_wire(name), None)
        if self._process.name == name:
            self._process.name = None

    # The queue of messages

    def enqueue(self, message: Any) -> None:
        """Queues a Python object as it is."""
        if self._process.alive:
            self._process.deliver(message, 0, None)

    def queued(self) -> list[Any]:
        return [message for message, _ in self._process.queue]

    def dequeue(self, index: int) -> None:
        self._process.queued_bytes -= self._process.queue[index][1]
        del self._process.queue[index]

    def on_arrival(self, tell: Callable[[], None]) -> None:
        """Has `tell` called whenever a message is queued."""
        arrived = self._process.arrived

        def arrived_and_tell() -> None:
            arrived()
            tell()

        self._process.arrived = arrived_and_tell  # type: ignore[method-assign]
