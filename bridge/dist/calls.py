"""OTP's conventions on top of messages: calls, casts, replies, erpc and ping."""

from __future__ import annotations

import asyncio
import math
import time
from collections.abc import Sequence
from typing import ClassVar

from bridge.dist import frames
from bridge.dist.connection import Connection
from bridge.dist.process import NOCONNECTION, Address, Handler, Monitor, Process, locate
from bridge.dist.router import Router
from bridge.model.errors import CallError, CallTimeout, RemoteError
from bridge.term import Atom, ImproperList, Pid, Reference, Term
from bridge.term.encoder import encode_after, identity

GEN_CALL, GEN_CAST, SYSTEM, TIMEOUT = Atom("$gen_call"), Atom("$gen_cast"), Atom("system"), Atom("timeout")
DEFAULT_TIMEOUT = 5.0
_ONLY_ALIAS = [Atom("alias")]


class Pending:
    """A wait of a Python process for another process, which it monitors. Await `outcome()` once."""

    __slots__ = ("_connection", "_timer", "began", "future", "key", "node", "owner", "ref", "timeout")
    kind: ClassVar[str]

    def __init__(self, owner: Process, node: Atom, timeout: float | None) -> None:
        self.owner, self.node, self.timeout = owner, node, None if timeout == math.inf else timeout
        self.key = self.ref = owner.router.make_ref(for_call=True)
        self.future: asyncio.Future[Term] = owner.router.mesh.turn.loop.create_future()
        self.began = time.monotonic()
        self._timer: asyncio.TimerHandle | None = None
        self._connection: Connection | None = None

    @property
    def target(self) -> Pid | Atom | None:
        """Whom it still waits for."""
        monitor = self.owner.monitors.get(self.ref)
        return monitor.target if monitor and not self.future.done() else None

    async def outcome(self) -> Term:
        router = self.owner.router
        try:
            if self.timeout is not None:
                self._timer = router.mesh.turn.loop.call_later(self.timeout, self.fail, TIMEOUT)
            return await self.future
        finally:
            router.replies.pop(self.ref, None)
            self.owner.demonitor(self.ref)
            if self._timer:
                self._timer.cancel()

    def error(self, why: Term) -> Exception:
        raise NotImplementedError

    def succeed(self, value: Term) -> None:
        if not self.future.done():
            self.future.set_result(value)

    def fail(self, why: Term) -> None:
        if not self.future.done():
            error = self.error((Atom("nodedown"), self.node) if why == NOCONNECTION else why)
            if self._connection and self._connection.error:  # `nodedown` alone would hide a wrong cookie.
                error.__cause__ = self._connection.error
            self.future.set_exception(error)


class Request(Pending):
    """`gen_server:call/3`. `known_as` is the address to name in an error, if it is another."""

    __slots__ = ("_address", "_request")
    kind = "call"

    def __init__(
        self, owner: Process, address: Address, request: Term, timeout: float | None, known_as: Term = None
    ) -> None:
        router = owner.router
        node, target = locate(address, router.name)
        super().__init__(owner, node, timeout)
        self._address = known_as or (target if isinstance(address, Pid | str) else (target, node))
        self._request = request
        router.check_room(node, target)
        owner.watch(node, target, self.ref, self.fail)
        try:
            self._connection = owner.post_at(node, target, (GEN_CALL, (owner.pid, self.ref), request))
        except BaseException:
            owner.demonitor(self.ref)
            raise
        router.replies[self.ref] = self.succeed

    def error(self, why: Term) -> Exception:
        return call_error(why, self._address, self._request, self.timeout)


class Rpc(Pending):
    """`erpc:call/5`. After a timeout the function keeps running on its node."""

    __slots__ = ("_mfa",)
    kind = "rpc"

    def __init__(self, owner: Process, node: Atom, mfa: tuple[str, str, Sequence[Term]], timeout: float | None) -> None:
        super().__init__(owner, node, timeout)
        router = owner.router
        self.key = router.make_ref()
        self._mfa = [Atom(mfa[0]), Atom(mfa[1]), list(mfa[2])]
        leader = router.find("net_kernel") or owner
        entry = (Atom("erpc"), Atom("execute_call"), 4)
        control = (frames.SPAWN_REQUEST, self.ref, owner.pid, leader.pid, entry, [Atom("monitor")])
        connection = self._connection = router.emit(node, control, [self.key, *self._mfa])
        owner.monitors[self.ref] = router.monitors[self.ref] = Monitor(owner, connection, None, self._ended)

    def error(self, why: Term) -> Exception:
        return _failure(why, "erpc", "call", [self.node, *self._mfa])

    def _ended(self, reason: Term) -> None:
        match reason:
            case (Reference() as key, "return", value) if key == self.key:
                self.succeed(value)
            case (Reference() as key, Atom() as kind, why, *stack) if key == self.key and not self.future.done():
                self.future.set_exception(RemoteError(kind, why, *stack[:1]))
            case _:
                self.fail(reason)


class Stop(Pending):
    """`gen_server:stop/3`."""

    __slots__ = ("_arguments",)
    kind = "stop"

    def __init__(self, owner: Process, address: Address, reason: Term, timeout: float | None) -> None:
        node, target = locate(address, owner.router.name)
        super().__init__(owner, node, timeout)
        self._arguments = [target if isinstance(target, Pid) else (target, node), reason]
        expected = identity(reason)  # It comes back as Erlang has it: text as bytes, for one.
        owner.watch(
            node, target, self.ref, lambda why: self.succeed(None) if identity(why) == expected else self.fail(why)
        )
        self._connection = owner.post_at(node, target, (SYSTEM, (owner.pid, self.ref), (Atom("terminate"), reason)))

    def error(self, why: Term) -> Exception:
        return _failure(why, "gen_server", "stop", self._arguments)


def _failure(why: Term, module: str, function: str, arguments: list[Term]) -> CallError:
    return (CallTimeout if why is TIMEOUT else CallError)(why, (Atom(module), Atom(function), arguments))


def call_error(why: Term, address: Term, request: Term, timeout: float | None) -> CallError:
    """The exit that `gen_server:call` has for the same failure."""
    arguments = [address, request]
    if timeout != DEFAULT_TIMEOUT:
        arguments.append(Atom("infinity") if timeout is None or timeout == math.inf else round(timeout * 1000))
    return _failure(why, "gen_server", "call", arguments)


async def call(owner: Process, address: Address, request: Term, timeout: float | None = DEFAULT_TIMEOUT) -> Term:
    return await Request(owner, address, request, timeout).outcome()


def reference_in(tag: Term) -> Reference | None:
    """The reference that identifies a call, from any form of its tag."""
    while True:
        if type(tag) is ImproperList:
            tag = tag.tail if tag.items[0] == "alias" else tag.items[0]
        elif type(tag) in (tuple, list) and tag:
            tag = tag[0]
        else:
            return tag if type(tag) is Reference else None


def reply(sender: Process, to: Pid, tag: Term, value: Term) -> None:
    """Answers a call as `gen:reply/2` does: to the alias in its tag, if there is one."""
    if type(tag) is ImproperList and type(tag.tail) is Reference and tag.items == _ONLY_ALIAS:
        # Every call from Erlang has this form, so its frame is put together from bytes.
        wire = tag.tail.wire
        if wire.startswith(to.wire[1:-12], 3):
            head = b"p\x83h\x03a\x21%b%b\x83h\x02l\0\0\0\x01w\x05alias%b" % (sender.pid.wire, wire, wire)
            body = encode_after(head, value)
            sender.router.mesh.to(to.node).write(frames.length.pack(len(body)) + body)
            return
    match tag:
        case (
            ImproperList(["alias"], Reference() as alias)
            | ImproperList([ImproperList(["alias"], Reference() as alias), *_])
            | list([ImproperList(["alias"], Reference() as alias), *_])
        ):
            sender.post(alias, (tag, value))
        case _:
            sender.post(to, (tag, value))


class Kernel(Handler):
    """The process `net_kernel`. It answers pings, and is the group leader of what we run on BEAM nodes."""

    def __init__(self, router: Router) -> None:
        super().__init__(router, self._answer, "net_kernel")

    def _answer(self, message: Term) -> None:
        match message:
            case ("$gen_call", (Pid() as caller, tag), ("is_auth", _)):
                reply(self, caller, tag, Atom("yes"))
            case ("$gen_call", (Pid() as caller, tag), _):
                reply(self, caller, tag, (Atom("error"), Atom("enotsup")))
            case ("io_request", Pid() as sender, tag, request):  # The sender blocks until it has an answer.
                printing = type(request) is tuple and request[:1] == ("put_chars",)
                self.post(sender, (Atom("io_reply"), tag, Atom("ok") if printing else (Atom("error"), Atom("enotsup"))))
