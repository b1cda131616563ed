"""`GenServer`, the class that a Python service derives from."""

from __future__ import annotations

import enum
import logging
from typing import TYPE_CHECKING, Final

from bridge.dist import calls
from bridge.dist.calls import DEFAULT_TIMEOUT
from bridge.dist.process import NORMAL, Address, Process
from bridge.model.errors import Exit
from bridge.term import Atom, Pid, Reference, Term, format_term

if TYPE_CHECKING:
    from bridge.hosting.node import Node
    from bridge.hosting.service import Service

log = logging.getLogger("bridge.hosting")


class _NoReply(enum.Enum):
    NO_REPLY = enum.auto()


NO_REPLY: Final = _NoReply.NO_REPLY
"""Returned from `handle_call` to answer later, with `caller.reply`."""


class Caller:
    """Who made a call. Keep it to answer later."""

    __slots__ = ("_answered", "_sender", "_tag", "pid")

    def __init__(self, sender: Process, pid: Pid, tag: Term) -> None:
        self.pid = pid
        self._sender = sender
        self._tag = tag
        self._answered = False

    def reply(self, value: Term) -> None:
        """Answers the call. Only the first answer is sent."""
        if not self._answered:
            calls.reply(self._sender, self.pid, self._tag, value)
            self._answered = True


class GenServer:
    """A service that handles one message at a time, as an Erlang `gen_server` does.

    Override the callbacks that you need, and pass an instance to `Node.start`.
    An exception in a callback stops the service; raise `Exit(reason)` to choose the reason.
    """

    trap_exit = False
    """If true, the end of a linked process arrives in `handle_info` as `("EXIT", pid, reason)`."""
    pid: Pid
    node: Node
    _service: Service

    async def init(self) -> None:
        """Runs before the first message. If it raises, so does `Node.start`."""

    async def handle_call(self, request: Term, caller: Caller) -> Term:
        """Returns the reply, or `NO_REPLY`."""
        raise Exit((Atom("bad_call"), request))

    async def handle_cast(self, request: Term) -> None:
        raise Exit((Atom("bad_cast"), request))

    async def handle_info(self, message: Term) -> None:
        log.warning("%s has no handle_info and dropped %s", type(self).__name__, format_term(message, 200))

    async def terminate(self, reason: Term) -> None:
        """Runs when the service stops, unless an exit signal kills it."""

    async def call(self, address: Address, request: Term, timeout: float | None = DEFAULT_TIMEOUT) -> Term:
        """Calls a server and returns its reply. Raises `CallError`. `timeout=None` waits for ever."""
        return await self._service.client.call(self._service, address, request, timeout)

    async def cast(self, address: Address, request: Term) -> None:
        await self._service.client.send(self._service, address, (calls.GEN_CAST, request))

    async def send(self, address: Address | Reference, message: Term) -> None:
        await self._service.client.send(self._service, address, message)

    def stop(self, reason: Term = NORMAL) -> None:
        """Stops the service once the current callback has returned. A call still gets its reply."""
        self._service.stop_after_callback(reason)

    def monitor(self, address: Address) -> Reference:
        """Has `("DOWN", ref, "process", address, reason)` sent to `handle_info` when that process ends."""
        return self._service.monitor(address)

    def demonitor(self, ref: Reference) -> None:
        self._service.demonitor(ref)

    def link(self, pid: Pid) -> None:
        self._service.link(pid)

    def unlink(self, pid: Pid) -> None:
        self._service.unlink(pid)
