"""Our end of one BEAM's socket, and the channels over it. erlang_src/exec/ddbridge_exec.erl lists the messages."""

from __future__ import annotations

import asyncio
import contextlib
import itertools
import socket
import struct
from collections.abc import AsyncIterator, Callable, Sequence
from typing import NamedTuple

from bridge.dist import calls
from bridge.dist.calls import GEN_CAST, TIMEOUT
from bridge.model.errors import BridgeError, ConnectError, Exit, RemoteError
from bridge.term import Atom, ImproperList, Pid, Reference, Term, decode, encode

_OPEN_SECONDS = 30.0  # The connector answers at once, unless its BEAM is frozen.
_NO_CONNECTION = ("down", Atom("noconnection"))
_LENGTH = struct.Struct(">I")
_CREDENTIALS = struct.Struct("iII")  # Linux's `ucred`, which starts with the pid.


class Named(NamedTuple):
    """The BEAM has this name from now on."""

    node: Atom


class Stopping:
    """The BEAM is about to end, and waits for `go_on`."""


class BeamConnection:
    """One BEAM, under whatever names it takes."""

    def __init__(self, connection: socket.socket) -> None:
        self.os_pid = _peer_pid(connection)
        self.has_spoken = asyncio.Event()  # It is set when the BEAM has told its name, or has ended.
        self._socket = connection
        self._writer: asyncio.StreamWriter | None = None
        self._ids = itertools.count()
        self._channels: dict[int, SocketChannel] = {}
        self._answers: dict[int, tuple[int, asyncio.Future[Term]]] = {}  # Each has the number of its channel.

    async def notices(self) -> AsyncIterator[Named | Stopping]:
        """Serves the channels until the BEAM ends. Each `Named` has ended the channels that were open."""
        reader, self._writer = await asyncio.open_unix_connection(sock=self._socket)
        with contextlib.suppress(asyncio.IncompleteReadError, ConnectionError):
            while True:
                (length,) = _LENGTH.unpack(await reader.readexactly(_LENGTH.size))
                match decode(await reader.readexactly(length)):
                    case ("answer", int(request), outcome) if request in self._answers:
                        _settle(self._answers[request][1], outcome)
                    case ("message", int(number), message) if number in self._channels:
                        self._channels[number].on_message(message)
                    case ("node", Atom() as node, int(os_pid)):
                        self.os_pid = self.os_pid or os_pid
                        self._end_channels("has changed its name")
                        yield Named(node)
                        self.has_spoken.set()
                    case "stopping":
                        yield Stopping()

    def go_on(self) -> None:
        self.write(Atom("go_on"))

    def hang_up(self) -> None:
        """Makes `notices` end."""
        with contextlib.suppress(OSError):
            self._socket.shutdown(socket.SHUT_RDWR)

    def close(self) -> None:
        self._end_channels("has ended")
        self.has_spoken.set()
        if self._writer:
            self._writer.transport.abort()  # A frozen BEAM would never take what is left to write.

    def write(self, message: Term) -> None:
        if self._writer and not self._writer.is_closing():
            data = encode(message)
            self._writer.write(_LENGTH.pack(len(data)) + data)

    def add(self, channel: SocketChannel) -> int:
        """Returns the number by which the connector will know the channel."""
        number = next(self._ids)
        self._channels[number] = channel
        return number

    def remove(self, number: int) -> None:
        self._channels.pop(number, None)
        self.write((number, Atom("close")))
        for channel, answer in self._answers.values():
            if channel == number:
                _settle(answer, _NO_CONNECTION)

    async def ask(self, number: int, kind: str, arguments: Sequence[Term], seconds: float | None) -> Term:
        """The connector's outcome. Silence and the end of the connection are `down` too."""
        if number not in self._channels:
            return _NO_CONNECTION
        request = next(self._ids)
        answer: asyncio.Future[Term] = asyncio.get_running_loop().create_future()
        self._answers[request] = number, answer
        try:
            self.write((number, (Atom(kind), request, *arguments)))
            async with asyncio.timeout(seconds):
                return await answer
        except TimeoutError:
            return ("down", TIMEOUT)
        finally:
            del self._answers[request]

    def _end_channels(self, what_happened: str) -> None:
        for channel in self._channels.values():
            channel.failure = ConnectError(f"{channel.node} {what_happened}")
        self._channels.clear()
        for _, answer in self._answers.values():
            _settle(answer, _NO_CONNECTION)


class SocketChannel:
    """A `Channel` whose pid is a stand-in on the node."""

    router = None

    def __init__(self, node: Atom, connection: BeamConnection) -> None:
        self.node = node
        self.failure: BridgeError | None = None
        self._connection = connection
        self._number = connection.add(self)

    async def open(self, on_message: Callable[[Term], None]) -> None:
        self.on_message = on_message
        match await self._connection.ask(self._number, "open", (), _OPEN_SECONDS):
            case ("ok", Pid() as pid):
                self.pid = pid
            case _:
                raise self.failure or ConnectError(f"{self.node} does not answer; is it frozen or overloaded?")

    async def close(self) -> None:
        self._connection.remove(self._number)

    async def call(self, name: Atom, request: Term, seconds: float) -> Term:
        status, value = await self._connection.ask(self._number, "call", (name, request), seconds)
        if status != "ok":
            raise calls.call_error(value, name, None, seconds)
        return value

    async def rpc(self, mfa: tuple[str, str, Sequence[Term]], seconds: float | None) -> Term:
        arguments = (Atom(mfa[0]), Atom(mfa[1]), list(mfa[2]))
        match await self._connection.ask(self._number, "rpc", arguments, seconds):
            case ("ok", value):
                return value
            case ("raised", kind, why):
                raise RemoteError(kind, why)
            case ("down", why):
                raise calls.rpc_error(why, self.node, (mfa[0], mfa[1], ()))
            case other:
                raise Exit(other)

    def cast(self, to: Atom | Pid, message: Term) -> None:
        self._send(to, (GEN_CAST, message))

    def reply(self, caller: Pid, tag: Term, answer: Term) -> None:
        match tag:
            case ImproperList(["alias"], Reference() as alias):
                self._send(alias, (tag, answer))
            case _:
                self._send(caller, (tag, answer))

    def _send(self, to: Term, message: Term) -> None:
        self._connection.write((self._number, (Atom("send"), to, message)))


def _settle(answer: asyncio.Future[Term], outcome: Term) -> None:
    if not answer.done():
        answer.set_result(outcome)


def _peer_pid(connection: socket.socket) -> int:
    """The pid as we know it, or 0 if the system does not tell. In a sandbox, the BEAM knows itself by another."""
    if not hasattr(socket, "SO_PEERCRED"):
        return 0
    credentials = connection.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, _CREDENTIALS.size)
    return int(_CREDENTIALS.unpack(credentials)[0])
