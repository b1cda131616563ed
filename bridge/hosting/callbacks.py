"""The callbacks of a service, and the means by which they answer a call."""

from __future__ import annotations

import logging
from typing import Any, Final

from bridge.dist import calls, frames
from bridge.dist.process import Process
from bridge.model.errors import Exit
from bridge.term import Atom, Pid, Term, TermError, format_term
from bridge.term.encoder import with_place

log = logging.getLogger("bridge.hosting")


class _NoReply:
    def __repr__(self) -> str:
        return "NO_REPLY"


NO_REPLY: Final = _NoReply()
"""Return this from `handle_call` to answer later, with `caller.reply`."""


class Caller:
    """Who made a call. Keep it to answer later."""

    __slots__ = ("_answered", "_sender", "_tag", "pid")

    def __init__(self, sender: Process, pid: Pid, tag: Term) -> None:
        self.pid = pid
        self._sender = sender
        self._tag = tag
        self._answered = False

    def reply(self, value: Term) -> None:
        """Answers the call. Only the first answer is sent. A value with no Erlang form makes the call fail."""
        if self._answered:
            return
        try:
            calls.reply(self._sender, self.pid, self._tag, value)
        except TermError as error:
            self._fail(with_place(error, value, self._sender.dialect))
        self._answered = True

    def _fail(self, error: TermError) -> None:
        sender = self._sender
        log.error("service %r cannot send its reply: %s", sender.name or sender.pid, error)
        reason: Term = ((Atom("TermError"), str(error).encode(errors="replace")), [])
        if not sender.fail_call(frames.reference_in(self._tag), reason):
            # The caller has given up, or set no monitor. If it still waits, only a reply can reach it.
            calls.reply(sender, self.pid, self._tag, (Atom("error"), reason))


class Callbacks:
    """The part of `GenServer` that a node calls. Derive from `GenServer`, which adds what a service can call."""

    trap_exit = False
    """If true, the end of a linked process arrives in `handle_info` as `("EXIT", pid, reason)`."""
    pid: Pid
    """The service's own pid. It is set before `init` runs."""

    # `GenServer` gives these two their types, which are defined in modules that import this one.
    node: Any
    _service: Any

    async def init(self) -> None:
        """Runs before the first message. If it raises, so does `Node.start`."""

    async def handle_call(self, request: Term, caller: Caller) -> Term:
        """Returns the reply, or `NO_REPLY`."""
        raise Exit((Atom("bad_call"), request))

    async def handle_cast(self, request: Term) -> None:
        """Runs for each cast."""
        raise Exit((Atom("bad_cast"), request))

    async def handle_info(self, message: Term) -> None:
        """Runs for each message that is neither a call nor a cast."""
        shown = format_term(message, 200, strings=True)
        log.warning("%s has no handle_info and dropped %s", type(self).__name__, shown)

    async def terminate(self, reason: Term) -> None:
        """Runs when the service stops, unless an exit signal kills it."""
