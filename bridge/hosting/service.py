"""The process behind a `GenServer`: its loop over the mailbox, and the ways in which it ends."""

from __future__ import annotations

import asyncio
import contextlib
import logging
import traceback
from collections.abc import Iterator
from contextvars import ContextVar
from typing import TYPE_CHECKING

from bridge.dist import calls
from bridge.dist.calls import GEN_CALL, GEN_CAST, SYSTEM, Pending
from bridge.dist.process import NORMAL, Queued
from bridge.dist.turn import Doorbell
from bridge.hosting import system
from bridge.hosting.server import NO_REPLY, Caller, GenServer
from bridge.model.errors import Exit
from bridge.term import Atom, Pid, Reference, Term, TermError, encode, format_term

if TYPE_CHECKING:
    from bridge.hosting.client import Client

log = logging.getLogger("bridge.hosting")

running: ContextVar[Service | None] = ContextVar("ddbridge_service", default=None)
"""The service on whose behalf the current task runs."""

SHUTDOWN = Atom("shutdown")
_MESSAGES_PER_TURN = 2048  # More than one read brings, so a full mailbox still shrinks.


class Service(Queued):
    def __init__(self, client: Client, server: GenServer, name: str | None) -> None:
        super().__init__(client.router, name)
        self.client = client
        self.server = server
        self.trap_exit = server.trap_exit
        self.current: Caller | None = None
        self.pending: dict[Pending, asyncio.Task[Term] | None] = {}
        self.ready = False
        self.ending = False
        self.suspended = False
        self._stop: tuple[Term] | None = None
        self._bell = Doorbell(self.router.mesh.turn)
        self.arrived = self._bell.ring  # type: ignore[method-assign]

    def start(self, started: Pending) -> None:
        self.task = asyncio.create_task(self._live(started), name=f"service {self.name or self.pid!r}")
        self.task.add_done_callback(lambda _: self.exit(self._stop[0] if self._stop else Atom("cancelled")))

    def is_at(self, node: Atom, target: Pid | Atom | None) -> bool:
        return node == self.router.name and target is not None and target in (self.pid, self.name)

    def stop_after_callback(self, reason: Term) -> None:
        encode(reason)  # Whoever chose a reason that cannot be sent gets the error.
        self._stop = self._stop or (reason,)
        self._bell.ring()

    def interrupt(self, reason: Term) -> None:
        """Cancels the callback that is running, and goes on to `terminate`."""
        self.stop_after_callback(reason)
        if not self.ending:
            self.task.cancel()

    def exit(self, reason: Term = NORMAL) -> None:
        if self.alive:
            own_callers = [pending for pending in self.pending if self.is_at(pending.node, pending.target)]
            super().exit(reason)
            self.queue.clear()
            if self.task is not asyncio.current_task():
                self.task.cancel()
            for pending in own_callers:  # Its background tasks learn of its end as any caller does.
                if pending.kind == "stop" and self._stop == (reason,):
                    pending.succeed(None)
                pending.fail(reason)
            for pending in self.pending:
                pending.future.cancel()

    def debts(self) -> Iterator[tuple[Pid, Reference | None]]:
        """The calls that only this service can answer: the one it is handling, and those queued."""
        if self.current and not self.current._answered:
            yield self.current.pid, calls.reference_in(self.current._tag)
        for message, _ in self.queue:
            match message:
                case ("$gen_call" | "system", (Pid() as pid, tag), _):
                    yield pid, calls.reference_in(tag)

    async def _live(self, started: Pending) -> None:
        running.set(self)
        try:
            await self.server.init()
        except (Exception, asyncio.CancelledError) as error:
            if not started.future.done():
                started.future.set_exception(error if isinstance(error, Exception) else Exit(self._reason(error)))
            self.exit(self._reason(error))
            return
        self.ready = True
        started.succeed(self.pid)
        last_reply: tuple[Term, ...] = ()
        try:
            last_reply = await self._serve()
            reason = self._stop[0] if self._stop else NORMAL
        except (Exception, asyncio.CancelledError) as error:
            reason = self._crashed(error)
        if not self.alive:
            return
        self.ending = True
        self.task.uncancel()
        try:
            try:
                await self.server.terminate(reason)
            finally:
                if last_reply and self.current and self.alive:
                    self.current.reply(last_reply[0])
        except (Exception, asyncio.CancelledError) as error:
            reason = self._crashed(error)
        self.exit(reason)

    async def _serve(self) -> tuple[Term, ...]:
        """Handles messages until told to stop. A reply that is left waits for `terminate`, as in OTP."""
        queue, server, bell = self.queue, self.server, self._bell
        while self._stop is None and self.alive:
            if not queue:
                await bell
                continue
            if not (self.taken + 1) % _MESSAGES_PER_TURN:
                await asyncio.sleep(0)
            message = self.take()
            size = len(message) if type(message) is tuple else 0
            if size == 3 and message[0] == GEN_CALL and _is_from(sender := message[1]):
                caller = self.current = Caller(self, sender[0], sender[1])
                value = await server.handle_call(message[2], caller)
                if value is not NO_REPLY and self.alive:
                    if self._stop:
                        return (value,)
                    caller.reply(value)
                self.current = None
            elif size == 2 and message[0] == GEN_CAST:
                await server.handle_cast(message[1])
            elif _is_system(message):
                await self._system(message)
            else:
                await server.handle_info(message)
        return ()

    async def _system(self, message: Term) -> None:
        """Answers a request of `sys`. While that leaves the service suspended, other messages stay queued."""
        await system.answer(self, Caller(self, *message[1]), message[2])
        passed = 0
        while self.suspended and self._stop is None:
            if passed == len(self.queue):
                await self._bell
                continue
            message, size = self.queue[passed]
            if _is_system(message):
                del self.queue[passed]
                self.queued_bytes -= size
                await system.answer(self, Caller(self, *message[1]), message[2])
            else:
                passed += 1

    def _crashed(self, error: BaseException) -> Term:
        reason = self._reason(error)
        orderly = reason in (NORMAL, SHUTDOWN) or (type(reason) is tuple and reason[:1] == (SHUTDOWN,))
        if self.alive and not orderly and not (self._stop and isinstance(error, asyncio.CancelledError)):
            log.error("service %r stopped: %s", self.name or self.pid, format_term(reason, 200), exc_info=error)
        return reason

    def _reason(self, error: BaseException) -> Term:
        """An exception as an exit reason: `{{Class, Text}, Stack}`, in the shape of an Erlang error."""
        if isinstance(error, asyncio.CancelledError):
            return self._stop[0] if self._stop else Atom("cancelled")
        if isinstance(error, Exit):
            try:
                encode(error.reason)
                return error.reason
            except TermError as unsendable:
                error = unsendable
        stack = [
            (
                Atom(frame.f_globals.get("__name__", "python")[:255]),
                Atom(frame.f_code.co_name[:255]),
                frame.f_code.co_argcount,
                [(Atom("file"), list(map(ord, frame.f_code.co_filename))), (Atom("line"), line)],
            )
            for frame, line in traceback.walk_tb(error.__traceback__)
        ]
        text = b""
        with contextlib.suppress(Exception):  # Its `__str__` is the program's code too.
            text = str(error).encode(errors="replace")
        return ((Atom(type(error).__name__[:255]), text), stack[:-9:-1])


def _is_system(message: Term) -> bool:
    return type(message) is tuple and len(message) == 3 and message[0] == SYSTEM and _is_from(message[1])


def _is_from(term: Term) -> bool:
    return type(term) is tuple and len(term) == 2 and type(term[0]) is Pid
