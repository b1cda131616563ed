"""Pyrlang's `GenServer`, and `GenServerInterface` for calling one.

Each server has a `bridge.GenServer` behind it, whose callbacks await the decorated handlers. So a call that a handler
makes is a wait of that service, and the deadlock detector sees it.
"""

from __future__ import annotations

import asyncio
import contextlib
import functools
import logging
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import bridge
from bridge.pyrlang.errors import ProcessTimeoutError, ServerGoneError
from bridge.pyrlang.gen.decorators import AsyncMethod, handlers_of
from bridge.pyrlang.hosted import Hosted
from bridge.pyrlang.inbox import Inbox
from bridge.pyrlang.local_calls import REPLIED, LocalCall
from bridge.pyrlang.process import Process
from bridge.pyrlang.term import Atom, from_erlang, to_erlang
from bridge.term import Term, TermError, format_term

log = logging.getLogger("bridge.pyrlang")

_CALL_SECONDS = 5.0  # This is the default of Pyrlang and of OTP.


class GenServer(Process):
    """A process whose methods, decorated with `call`, `cast` and `info`, handle one message at a time."""

    def __init__(self) -> None:
        self.__timer: asyncio.TimerHandle | None = None
        self.__ended = asyncio.Event()
        kind: type = type(self)
        self.__service = _service_class(kind)(self)
        super().__init__()

    def timeout(self, seconds: float | None = None) -> None:
        """Has the atom `timeout` delivered after `seconds`, in place of an earlier timer. None only cancels."""
        if self.__timer:
            self.__timer.cancel()
        if seconds is not None:
            self.__timer = self.get_node().get_loop().call_later(seconds, self.deliver_message, Atom("timeout"))

    async def process_loop(self) -> None:
        """Lets the handlers run until the server ends. An override may prepare the server before it calls this."""
        self.state = "running"
        self.__service._may_handle.set()
        await self.__ended.wait()
        self.state = "exiting"

    def _host(self) -> tuple[Hosted, Inbox]:
        node = self.get_node()

        async def start() -> None:
            with contextlib.suppress(bridge.Exit):  # The program may end the server before the event loop runs.
                await node.bridge_node.start(self.__service)

        node._start_eagerly(start())
        hosted = Hosted(self.__service)
        return hosted, _ServerInbox(self, hosted)

    def _end_soon(self, reason: Term) -> None:
        if self.__service._is_in_handler():
            self.__service.stop(reason)  # The handler finishes first, and its caller gets the reply.
        else:
            super()._end_soon(reason)

    def _end(self, reason: Term) -> None:
        super()._end(reason)
        self.__ended.set()


class GenServerInterface:
    """Calls a server on any node, as `calling_process`. The destination is a pid, a name or `(node, name)`."""

    def __init__(self, calling_process: Process, destination_pid: Any) -> None:
        self._calling_process = calling_process
        self._destination_pid = destination_pid
        self._node = calling_process.get_node()

    async def call(self, request: Any, timeout: float | None = _CALL_SECONDS) -> Any:
        """Returns the reply. Raises `ProcessTimeoutError`, also if the server is gone. None or 0 waits for ever."""
        address = self._node._address(self._destination_pid)
        server: Process | None = self._node.where_is_process(address)
        local = LocalCall(request)
        term = server._local_calls.ticket_for(local) if server else to_erlang(request)
        try:
            reply = await self._calling_process._hosted.call(to_erlang(address), term, timeout or None)
        except bridge.CallTimeout as error:
            raise ProcessTimeoutError(f"{self._destination_pid!r} gave no reply within {timeout:g} s") from error
        except bridge.CallError as error:
            why = format_term(error.why, 200)
            raise ServerGoneError(f"the call to {self._destination_pid!r} failed: {why}") from error
        return local.reply if server else from_erlang(reply)

    async def cast(self, request: Any) -> None:
        await self._node.send(self._calling_process.pid_, self._destination_pid, (Atom("$gen_cast"), request))

    def cast_nowait(self, request: Any) -> None:
        self._node._spawn(self.cast(request))


@dataclass
class _AsIs:
    """Marks a queued value from this program, which needs no conversion."""

    value: Any


class _ServerInbox(Inbox):
    """A view of the service's own queue, where the detector must find the calls that the server owes."""

    def __init__(self, server: GenServer, hosted: Hosted) -> None:
        super().__init__()
        self._server, self._hosted = server, hosted
        hosted.on_arrival(self._changed.set)

    def put_nowait(self, item: Any) -> None:
        match item:
            case tuple(("$gen_call", tuple((bridge.Pid(), _)) as sender, request)):
                self._hosted.enqueue((Atom("$gen_call"), to_erlang(sender), _AsIs(request)))
            case tuple(("$gen_cast", request)):
                self._hosted.enqueue((Atom("$gen_cast"), _AsIs(request)))
            case _:
                self._hosted.enqueue(_AsIs(item))

    def qsize(self) -> int:
        return len(self._hosted.queued())

    def _waiting(self) -> Iterator[Any]:
        for term in self._hosted.queued():
            match term:
                case _AsIs(value):
                    yield value
                case tuple((*envelope, _AsIs(value))):
                    yield (*from_erlang(tuple(envelope)), value)
                case _:
                    yield self._server._from_mailbox(term)

    def _remove(self, index: int) -> None:
        self._server._taken(self._hosted.queued()[index])
        self._hosted.dequeue(index)


class _Service(bridge.GenServer):
    """Passes each message to the first handler of `server` that accepts it."""

    def __init__(self, server: GenServer) -> None:
        self._server = server
        self._handlers = handlers_of(type(server))
        self._may_handle = asyncio.Event()
        self._task: asyncio.Task[Any] | None = None

    async def init(self) -> None:
        self._task = asyncio.current_task()
        await self._may_handle.wait()

    async def handle_call(self, request: Term, caller: bridge.Caller) -> Term:
        local = self._server._local_calls.redeem(request)
        handler, message = self._choose("call", _AsIs(local.request) if local else request)
        if not handler:
            return bridge.NO_REPLY
        reply = await handler(self._server, message)
        if local:
            local.reply = reply
        return REPLIED if local else to_erlang(reply)

    async def handle_cast(self, request: Term) -> None:
        handler, message = self._choose("cast", request)
        if handler:
            await handler(self._server, message)

    async def handle_info(self, message: Term) -> None:
        handler, message = self._choose("info", message)
        if handler:
            await handler(self._server, message)

    async def terminate(self, reason: Term) -> None:
        """The service may also end by a crash or by `gen_server:stop`, and the server must then hear of it."""
        self._server._call_exit(reason)
        self._server.get_node()._forget(self._server.pid_)
        asyncio.get_running_loop().call_soon(self._server._end, reason)

    def _is_in_handler(self) -> bool:
        return self._task is not None and self._task is asyncio.current_task(self._task.get_loop())

    def _choose(self, kind: str, term: Term) -> tuple[AsyncMethod | None, Any]:
        """Returns the handler and its message. As in Pyrlang, a message that no handler accepts is dropped."""
        name = type(self._server).__name__
        try:
            message = term.value if isinstance(term, _AsIs) else from_erlang(term)
        except TermError as error:
            log.warning("%s dropped a message: %s", name, error)
            return None, None
        for handler in self._handlers:
            if handler.kind == kind and handler.pattern.match(message):
                return handler.method, message
        log.warning("%s has no @%s handler that accepts %.200r, and dropped it", name, kind, message)
        return None, message


@functools.cache
def _service_class(kind: type) -> type[_Service]:
    """A deadlock report shows the class of each service, so that class is named after the program's own."""
    return type(kind.__name__, (_Service,), {"__module__": kind.__module__, "__qualname__": kind.__qualname__})
