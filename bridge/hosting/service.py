"""The process behind a `GenServer`: its loop over the mailbox, and the ways in which it ends."""

from __future__ import annotations

import asyncio
import contextlib
import inspect
import logging
import traceback
from collections.abc import Iterator
from contextvars import ContextVar
from types import CoroutineType

from bridge.dist import frames
from bridge.dist.batch import Wakeup
from bridge.dist.calls import GEN_CALL, GEN_CAST, SYSTEM, Pending
from bridge.dist.process import NORMAL
from bridge.hosting import system
from bridge.hosting.callbacks import NO_REPLY, Callbacks, Caller
from bridge.hosting.requester import Requester
from bridge.hosting.waiter import Waiter
from bridge.model.errors import Exit
from bridge.term import Atom, Pid, Reference, Term, TermError, format_term
from bridge.term.types import MAX_ATOM_LENGTH

log = logging.getLogger("bridge.hosting")

running: ContextVar[Service | None] = ContextVar("ddbridge_service", default=None)
"""The service on whose behalf the current task runs."""

SHUTDOWN = Atom("shutdown")
_OK, _ERROR = Atom("ok"), Atom("error")
# A busy service lets others run after this many messages. It is more than one read brings, so its mailbox shrinks.
_MESSAGES_PER_TURN = 2048
_REASON_FRAMES = 8  # An exit reason holds as many frames as an Erlang stack trace does.


class Service(Waiter):
    """Runs the callbacks of `server` in one task. `started_by` is the label of the service that started it."""

    def __init__(
        self, requester: Requester, server: Callbacks, name: str | None, started_by: str | None = None
    ) -> None:
        super().__init__(requester.router, name)
        self.requester = requester
        self.server = server
        self.trap_exit = server.trap_exit
        self.started_by = started_by
        self.current: Caller | None = None  # This is the call that is being handled.
        self.ready = False  # It is true once `init` has returned.
        self.ending = False  # It is true once `terminate` has begun.
        self.suspended = False
        self._stop: tuple[Term] | None = None  # The reason to stop is in a tuple, since None is a reason too.
        self._wakeup = Wakeup(self.router.mesh.batch)
        self.arrived = self._wakeup.set  # type: ignore[method-assign]

    def start(self, started: Pending) -> None:
        self.task = asyncio.create_task(self._live(started), name=f"service {self.name or self.pid!r}")
        self.task.add_done_callback(lambda _: self.exit(self._stop[0] if self._stop else Atom("cancelled")))

    @property
    def label(self) -> str | None:
        """Its local or global name, as a report shows it."""
        if self.name is not None:
            return str(self.name)
        if name := self.requester.names.name_of(self):
            return str(name.key) if isinstance(name.key, str) else format_term(name.key, 120)
        return None

    def stop_after_callback(self, reason: Term) -> None:
        self.check_sendable(reason)  # Whoever chose a reason that cannot be sent gets the error.
        self._stop = self._stop or (reason,)
        self._wakeup.set()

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

    def unanswered_calls(self) -> Iterator[tuple[Pid, Reference | None]]:
        """The calls that only this service can answer: the one it is handling, and those queued."""
        if self.current and not self.current._answered:
            yield self.current.pid, frames.reference_in(self.current._tag)
        for message, _ in self.queue:
            match message:
                case ("$gen_call" | "system", (Pid() as pid, tag), _):
                    yield pid, frames.reference_in(tag)

    async def _live(self, started: Pending) -> None:
        running.set(self)
        try:
            await _result(self.server.init())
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
                await _result(self.server.terminate(reason))
            finally:
                if last_reply and self.current and self.alive:
                    self.current.reply(last_reply[0])
        except (Exception, asyncio.CancelledError) as error:
            reason = self._crashed(error)
        self.exit(reason)

    async def _serve(self) -> tuple[Term, ...]:
        """Handles messages until told to stop. A reply that is left waits for `terminate`, as in OTP."""
        queue, server, wakeup = self.queue, self.server, self._wakeup
        while self._stop is None and self.alive:
            if not queue:
                await wakeup
                continue
            if not (self.taken + 1) % _MESSAGES_PER_TURN:
                await asyncio.sleep(0)
            message = self.take()
            size = len(message) if type(message) is tuple else 0
            if size == 3 and message[0] == GEN_CALL and _is_from(sender := message[1]):
                caller = self.current = Caller(self, sender[0], sender[1])
                value: Term = server.handle_call(message[2], caller)
                value = await (value if type(value) is CoroutineType else _result(value))
                if value is not NO_REPLY and self.alive:
                    if self._stop:
                        return (value,)
                    caller.reply(value)
                self.current = None
            elif size == 2 and message[0] == GEN_CAST:
                await _result(server.handle_cast(message[1]))
            elif _is_system(message):
                await self._system(message)
            else:
                await _result(server.handle_info(message))
        return ()

    async def _system(self, message: Term) -> None:
        """Answers a request of `sys`. While that leaves the service suspended, other messages stay queued."""
        await self._answer_system(message)
        passed = 0
        while self.suspended and self._stop is None:
            if passed == len(self.queue):
                await self._wakeup
                continue
            message, size = self.queue[passed]
            if _is_system(message):
                del self.queue[passed]
                self.queued_bytes -= size
                await self._answer_system(message)
            else:
                passed += 1

    async def _answer_system(self, message: Term) -> None:
        caller = Caller(self, *message[1])
        match request := message[2]:
            case "suspend" | "resume":
                self.suspended = request == "suspend"
                caller.reply(_OK)
            case "get_state":
                caller.reply(await system.state_reply(self, self.server, caller.pid.node))
            case "get_status":
                caller.reply(system.status_reply(self, self.server, suspended=self.suspended))
            case ("terminate", reason):
                caller.reply(_OK)
                self.stop_after_callback(reason)
            case _:
                caller.reply((_ERROR, (Atom("unknown_system_msg"), request)))

    def _crashed(self, error: BaseException) -> Term:
        """The exit reason for an exception from a callback. It is logged unless the end is an orderly one."""
        reason = self._reason(error)
        orderly = reason in (NORMAL, SHUTDOWN) or (type(reason) is tuple and reason[:1] == (SHUTDOWN,))
        if self.alive and not orderly and not (self._stop and isinstance(error, asyncio.CancelledError)):
            log.error(
                "service %r stopped: %s", self.name or self.pid, format_term(reason, 200, strings=True), exc_info=error
            )
        return reason

    def _reason(self, error: BaseException) -> Term:
        """An exception as an exit reason: `{{Class, Text}, Stack}`, in the shape of an Erlang error."""
        if isinstance(error, asyncio.CancelledError):
            return self._stop[0] if self._stop else Atom("cancelled")
        if isinstance(error, Exit):
            try:
                self.check_sendable(error.reason)
                return error.reason
            except TermError as unsendable:
                error = unsendable
        stack = [
            (
                Atom(frame.f_globals.get("__name__", "python")[:MAX_ATOM_LENGTH]),
                Atom(frame.f_code.co_name[:MAX_ATOM_LENGTH]),
                frame.f_code.co_argcount,
                [(Atom("file"), system.charlist(frame.f_code.co_filename)), (Atom("line"), line)],
            )
            for frame, line in traceback.walk_tb(error.__traceback__)
        ]
        text = b""
        with contextlib.suppress(Exception):  # Its `__str__` is the program's code too.
            text = str(error).encode(errors="replace")
        return ((Atom(type(error).__name__[:MAX_ATOM_LENGTH]), text), stack[::-1][:_REASON_FRAMES])


async def _result(returned: Term) -> Term:
    """What a callback returned, whether it is an `async def` or a plain `def`."""
    return await returned if inspect.isawaitable(returned) else returned


def _is_system(message: Term) -> bool:
    return type(message) is tuple and len(message) == 3 and message[0] == SYSTEM and _is_from(message[1])


def _is_from(term: Term) -> bool:
    return type(term) is tuple and len(term) == 2 and type(term[0]) is Pid
