"""OTP's conventions on top of messages: calls, casts, replies, erpc and ping."""

from __future__ import annotations

import asyncio
import math
import time
from collections.abc import Sequence
from typing import ClassVar

from bridge.dist import frames
from bridge.dist.connection import Connection
from bridge.dist.process import NOCONNECTION, Address, Handler, Monitor, Process, ProcessTable, locate
from bridge.model.errors import CallError, CallTimeout, RemoteError
from bridge.term import Atom, ImproperList, Pid, Reference, Term, TermError
from bridge.term.encoder import identity
from bridge.term.outline import outline

GEN_CALL, GEN_CAST, SYSTEM, TIMEOUT = Atom("$gen_call"), Atom("$gen_cast"), Atom("system"), Atom("timeout")
DEFAULT_TIMEOUT = 5.0  # This is the default of `gen_server:call/2`.
_ONLY_ALIAS = [Atom("alias")]


class Pending:
    """A wait of a Python process for another process, which it monitors. Await `outcome()` once.

    `ref` is the reference of the monitor. `key` is the reference by which the other side knows the request.
    """

    __slots__ = ("_connection", "_timer", "began", "future", "key", "node", "owner", "ref", "timeout")
    kind: ClassVar[str]

    def __init__(self, owner: Process, node: Atom, timeout: float | None) -> None:
        self.owner, self.node, self.timeout = owner, node, None if timeout == math.inf else timeout
        self.key = self.ref = owner.router.make_ref(for_call=True)
        self.future: asyncio.Future[Term] = owner.router.mesh.batch.loop.create_future()
        self.began = time.monotonic()
        self._timer: asyncio.TimerHandle | None = None
        self._connection: Connection | None = None

    @property
    def target(self) -> Pid | Atom | None:
        """The process that it still waits for, if that is known."""
        monitor = self.owner.monitors.get(self.ref)
        return monitor.target if monitor and not self.future.done() else None

    @property
    def request(self) -> str | None:
        """The outline of what was asked, with no data."""
        return None

    async def outcome(self) -> Term:
        router = self.owner.router
        try:
            if self.timeout is not None:
                self._timer = router.mesh.batch.loop.call_later(self.timeout, self.fail, TIMEOUT)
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
    """A `gen_server:call/3`. If `address` was looked up, `known_as` is the name to show in an error."""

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
        except BaseException as error:
            owner.demonitor(self.ref)
            if isinstance(error, TermError):
                owner.check_sendable(request)  # Its error gives the place of the bad value.
            raise
        router.replies[self.ref] = self.succeed

    @property
    def request(self) -> str:
        return outline(self._request)

    def error(self, why: Term) -> Exception:
        return call_error(why, self._address, self._request, self.timeout)


class Rpc(Pending):
    """An `erpc:call/5`. After a timeout the function keeps running on its node."""

    __slots__ = ("_mfa",)
    kind = "rpc"

    def __init__(self, owner: Process, node: Atom, mfa: tuple[str, str, Sequence[Term]], timeout: float | None) -> None:
        super().__init__(owner, node, timeout)
        router = owner.router
        self.key = router.make_ref()
        self._mfa = (Atom(mfa[0]), Atom(mfa[1]), list(mfa[2]))
        leader = router.find("net_kernel") or owner
        entry = (Atom("erpc"), Atom("execute_call"), 4)
        control = (frames.SPAWN_REQUEST, self.ref, owner.pid, leader.pid, entry, [Atom("monitor")])
        try:
            connection = self._connection = router.emit(node, control, [self.key, *self._mfa], dialect=owner.dialect)
        except TermError:
            owner.check_sendable(self._mfa[2])  # Its error gives the place of the bad argument.
            raise
        owner.monitors[self.ref] = router.monitors[self.ref] = Monitor(owner, connection, None, self._ended)

    @property
    def request(self) -> str:
        module, function, arguments = self._mfa
        return f"{outline(module)}:{outline(function)}/{len(arguments)}"

    def error(self, why: Term) -> Exception:
        return rpc_error(why, self.node, self._mfa)

    def _ended(self, reason: Term) -> None:
        match reason:
            case (Reference() as key, "return", value) if key == self.key:
                self.succeed(value)
            case (Reference() as key, Atom() as kind, why, *stack) if key == self.key and not self.future.done():
                self.future.set_exception(RemoteError(kind, why, *stack[:1]))
            case _:
                self.fail(reason)


class Stop(Pending):
    """A `gen_server:stop/3`."""

    __slots__ = ("_arguments",)
    kind = "stop"

    def __init__(self, owner: Process, address: Address, reason: Term, timeout: float | None) -> None:
        node, target = locate(address, owner.router.name)
        super().__init__(owner, node, timeout)
        self._arguments = [target if isinstance(target, Pid) else (target, node), reason]
        expected = identity(reason, owner.dialect)  # The reason comes back in Erlang's form, such as text as bytes.

        def ended(why: Term) -> None:
            if identity(why, owner.dialect) == expected:
                self.succeed(None)
            else:
                self.fail(why)

        owner.watch(node, target, self.ref, ended)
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


def rpc_error(why: Term, node: Atom, mfa: tuple[str, str, Sequence[Term]]) -> CallError:
    return _failure(why, "erpc", "call", [node, Atom(mfa[0]), Atom(mfa[1]), list(mfa[2])])


async def call(owner: Process, address: Address, request: Term, timeout: float | None = DEFAULT_TIMEOUT) -> Term:
    return await Request(owner, address, request, timeout).outcome()


def reply(sender: Process, to: Pid, tag: Term, value: Term) -> None:
    """Answers a call as `gen:reply/2` does: to the alias in its tag, if there is one."""
    if type(tag) is ImproperList and type(tag.tail) is Reference and tag.items == _ONLY_ALIAS:  # noqa: SIM102
        # Every call from Erlang has this tag. The bytes show that the alias is of the caller's node.
        if tag.tail.wire.startswith(to.wire[1:-12], 3):
            frame = frames.alias_reply(sender.pid, tag.tail, value, sender.dialect)
            sender.router.mesh.to(to.node).write(frame)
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

    def __init__(self, router: ProcessTable) -> None:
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
