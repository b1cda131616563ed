"""Pyrlang's `Process`: an object with a pid and an inbox, which other processes can link to and monitor."""

from __future__ import annotations

import asyncio
import contextlib
import inspect
import itertools
import logging
from collections.abc import Callable
from typing import Any

from bridge import Exit, Mailbox
from bridge.pyrlang.eager import as_running
from bridge.pyrlang.errors import ProcessTimeoutError
from bridge.pyrlang.hosted import Hosted
from bridge.pyrlang.inbox import Inbox
from bridge.pyrlang.local_calls import LocalCalls
from bridge.pyrlang.match import Match
from bridge.pyrlang.node import Node
from bridge.pyrlang.node_db import NodeDB
from bridge.pyrlang.term import Atom, Pid, from_erlang, to_erlang
from bridge.term import Term, TermError, encode

log = logging.getLogger("bridge.pyrlang")

# A process with a full inbox lets the rest of the node run this often. It is more than one read from a peer brings.
_MESSAGES_PER_TURN = 2048


class Process:
    """Override `handle_one_inbox_message`, or `process_loop` to call `receive` yourself.

    A `passive` process has no loop: each message goes to `handle_one_inbox_message` as it arrives.
    Every exit signal calls `exit`, so a subclass may override that to clean up, or to stay alive.
    """

    node_db = NodeDB()
    _match: Match | None = None  # A subclass may set the default of `receive` here.

    def __init__(self, passive: bool = False) -> None:
        node: Node = self.node_db.get()
        self.__node = node
        self.node_name_ = node.node_name_
        self.state: Any = "init"
        self.passive_ = passive
        self.is_exiting_ = False
        self._local_calls = LocalCalls()
        self._hosted, self.inbox_ = self._host()
        self._hosted.on_exit_signal(self._on_exit_signal)
        self.pid_ = Pid.from_wire(self._hosted.pid.wire)
        node.processes_[self.pid_] = self
        if not passive:
            node._spawn(self.__run())

    def __etf__(self) -> Pid:
        """A process is sent as its pid."""
        return self.pid_

    def get_node(self) -> Node:
        return self.__node

    # Messages

    async def process_loop(self) -> None:
        for count in itertools.count(1):
            if self.is_exiting_:
                return
            handled = self.handle_one_inbox_message(await self.receive())
            if inspect.isawaitable(handled):
                await handled
            if not count % _MESSAGES_PER_TURN:
                await asyncio.sleep(0)

    def handle_one_inbox_message(self, msg: Any) -> Any:
        log.warning("%s has no handle_one_inbox_message and dropped %.200r", type(self).__name__, msg)

    def handle_inbox(self) -> int:
        """Handles the messages that wait in the inbox, and returns how many there were."""
        count = 0
        while not self.inbox_.empty():
            self.handle_one_inbox_message(self.inbox_.get_nowait())
            count += 1
        return count

    def deliver_message(self, msg: Any) -> None:
        if self.passive_:
            self.handle_one_inbox_message(msg)
        else:
            self.inbox_.put_nowait(msg)

    async def receive(
        self,
        match: Match | None = None,
        timeout: float | None = None,
        timeout_callback: Callable[[], Any] | None = None,
    ) -> Any:
        """Waits for a message that `match` takes. As in Pyrlang, a timeout of 0 is no timeout."""
        try:
            async with asyncio.timeout(timeout or None) as limit:
                return await self.inbox_.take(match or self._match or Match())
        except TimeoutError:
            if not limit.expired():  # A clause raised it.
                raise
        if not timeout_callback:
            raise ProcessTimeoutError(f"{self.pid_!r} received no matching message within {timeout:g} s")
        return timeout_callback()

    # Links and exits

    async def link(self, pid: Pid) -> None:
        await self.__node.link(self.pid_, pid)

    async def unlink(self, pid: Pid) -> None:
        await self.__node.unlink(self.pid_, pid)

    def exit(self, reason: Any = None) -> None:
        """Ends the process, after the messages that `send_nowait` was given. No reason means `normal`."""
        term = Atom("normal") if reason is None else to_erlang(reason)
        encode(term)  # The caller must get the error for a reason that cannot be sent.
        if not self.is_exiting_:
            self.is_exiting_ = True
            self._end_soon(Atom("killed") if term == "kill" else term)

    # `GenServer` overrides the next three methods.

    def _host(self) -> tuple[Hosted, Inbox]:
        with as_running(self.__node.get_loop()):
            mailbox = self.__node.bridge_node.mailbox()
        self.__node._spawn(self.__forward(mailbox))
        return Hosted(mailbox), Inbox()

    def _end_soon(self, reason: Term) -> None:
        self.__node.get_loop().call_soon(self._end, reason)

    def _end(self, reason: Term) -> None:
        self.is_exiting_ = True
        self.__node._forget(self.pid_)
        self._hosted.exit(reason)
        self.inbox_.close()

    def _on_exit_signal(self, reason: Term) -> None:
        # The node is in the middle of reading from a peer, which is no place for the program's code.
        self.__node.get_loop().call_soon(self._call_exit, reason)

    def _call_exit(self, reason: Term) -> None:
        """Calls `exit`, unless the process is ending already. It ends also if an override of `exit` fails."""
        try:
            if not self.is_exiting_:
                self.exit(from_erlang(reason))
        except Exception:
            log.exception("%s.exit failed", type(self).__name__)
            self._end(reason)

    def _from_mailbox(self, term: Term) -> Any:
        """Returns a message from the node as the program sees it."""
        match term:
            case tuple(("$gen_call", tuple((_, tag)) as sender, request)) if call := self._local_calls.find(request):
                self.__node._unanswered[from_erlang(tag)] = call
                return (term[0], from_erlang(sender), call.request)
        return from_erlang(term)

    def _taken(self, term: Term) -> None:
        """Notes that the program has been given a message from the node."""
        if type(term) is tuple and len(term) == 3:
            self._local_calls.redeem(term[2])

    async def __forward(self, mailbox: Mailbox) -> None:
        """Passes each message from the node to `deliver_message`."""
        with contextlib.suppress(Exit):
            while True:
                term = await mailbox.receive()
                try:
                    message = self._from_mailbox(term)
                except TermError as error:
                    log.warning("%s dropped a message: %s", type(self).__name__, error)
                    continue
                self._taken(term)
                try:
                    self.deliver_message(message)
                except Exception as error:
                    self.__crash(error)

    async def __run(self) -> None:
        try:
            await self.process_loop()
        except Exception as error:
            self.__crash(error)

    def __crash(self, error: Exception) -> None:
        log.error("%s %r stopped", type(self).__name__, self.pid_, exc_info=error)
        reason: Term = ((Atom(type(error).__name__), str(error).encode(errors="replace")), [])
        self._call_exit(reason)
        self.__node.get_loop().call_soon(self._end, reason)
