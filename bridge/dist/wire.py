"""One socket: it carries the handshake's packets, and then hands its bytes to a connection."""

from __future__ import annotations

import asyncio
import ssl
from typing import Protocol, cast

from bridge.dist import handshake
from bridge.model.errors import ProtocolError

READ_SIZE = 1 << 16  # One read takes this much at most, so that a busy peer cannot hold the loop for long.


class Sink(Protocol):
    """What a `Wire` needs of a `Connection`."""

    def feed(self, data: bytes) -> None: ...
    def close(self, reason: str) -> None: ...
    def refuse(self, reason: str) -> None: ...
    def set_writable(self, writable: bool) -> None: ...


class Wire(asyncio.BufferedProtocol):
    """The asyncio protocol of one socket. Until it has a sink, it holds at most two packets' worth of bytes."""

    transport: asyncio.Transport

    def __init__(self, scratch: memoryview) -> None:
        self._scratch = scratch
        self._sink: Sink | None = None
        self._early = b""
        self._arrived = asyncio.Event()
        self._ended = False
        self._cause: Exception | None = None

    async def shake_hands(self, steps: handshake.Steps, *, tls: bool) -> tuple[handshake.Identity, handshake.Identity]:
        """Carries out the steps of a handshake, and returns our identity and the peer's."""
        width = 4 if tls else 2  # The guide gives a packet's length 2 bytes, but `inet_tls_dist` uses 4.
        try:
            out = next(steps)
            while True:
                if out is not None:
                    self.transport.write(len(out).to_bytes(width) + out)
                    out = next(steps)
                    continue
                try:
                    packet = await self._packet(width)
                except EOFError as ended:
                    out = steps.throw(ended)
                else:
                    out = steps.send(packet)
        except StopIteration as done:
            return cast(tuple[handshake.Identity, handshake.Identity], done.value)

    def hand_over(self, sink: Sink) -> bytes:
        """Gives all further bytes to `sink`, and returns those that came in with the handshake."""
        self._sink = sink
        if self._ended:
            asyncio.get_running_loop().call_soon(sink.close, "it closed the connection")
        else:
            self.transport.resume_reading()
        return self._early

    async def linger(self, seconds: float) -> None:
        """Gives a closing socket that long to get its last bytes out; a frozen peer would hold it for ever."""
        try:
            async with asyncio.timeout(seconds):
                while not self._ended:
                    self._arrived.clear()
                    await self._arrived.wait()
        except TimeoutError:
            pass
        finally:
            self.abort()

    def abort(self) -> None:
        if hasattr(self, "transport") and not self._ended:  # A failed TLS handshake leaves none.
            self.transport.abort()

    async def _packet(self, width: int) -> bytes:
        while True:
            end = width + int.from_bytes(self._early[:width])
            if end > handshake.MAX_PACKET:
                raise ProtocolError("the peer does not speak plain Erlang distribution; does only one side use TLS?")
            if len(self._early) >= end:
                packet, self._early = self._early[width:end], self._early[end:]
                return packet
            if self._ended:
                # TLS 1.3 tells a client that its certificate is refused only after its own handshake.
                raise self._cause if isinstance(self._cause, ssl.SSLError) else EOFError
            self._arrived.clear()
            self.transport.resume_reading()
            await self._arrived.wait()

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self.transport = cast(asyncio.Transport, transport)

    def get_buffer(self, sizehint: int) -> memoryview:
        return self._scratch if self._sink else self._scratch[: handshake.MAX_PACKET]

    def buffer_updated(self, nbytes: int) -> None:
        if self._sink:
            try:
                self._sink.feed(self._scratch[:nbytes].tobytes())
            except MemoryError as error:
                error.__traceback__ = error.__context__ = None  # They hold the half-built term.
                self._sink.refuse("its message does not fit in memory")
        else:
            self._early += self._scratch[:nbytes]
            self._arrived.set()
            if len(self._early) >= handshake.MAX_PACKET:
                self.transport.pause_reading()

    def connection_lost(self, exc: Exception | None) -> None:
        self._ended, self._cause = True, exc
        self._arrived.set()
        if self._sink:
            self._sink.close("it closed the connection")

    def pause_writing(self) -> None:
        if self._sink:
            self._sink.set_writable(False)

    def resume_writing(self) -> None:
        if self._sink:
            self._sink.set_writable(True)
