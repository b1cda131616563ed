"""One socket: it carries the handshake's packets, and then hands its bytes to a connection."""

from __future__ import annotations

import asyncio
from collections.abc import Callable
from typing import Protocol, cast

from bridge.dist import handshake
from bridge.dist.errors import ProtocolError

READ_SIZE = 1 << 16


class Sink(Protocol):
    def feed(self, data: bytes) -> None: ...
    def close(self, reason: str) -> None: ...
    def set_writable(self, writable: bool) -> None: ...


class Wire(asyncio.BufferedProtocol):
    """Until it has a sink it holds two packets' worth of bytes at most, whatever the peer sends."""

    transport: asyncio.Transport

    def __init__(self, scratch: memoryview, on_connect: Callable[[Wire], None] | None = None) -> None:
        self._scratch = scratch
        self._on_connect = on_connect
        self._sink: Sink | None = None
        self._early = b""
        self._arrived = asyncio.Event()
        self._ended = False

    async def shake_hands(self, steps: handshake.Steps) -> tuple[handshake.Identity, handshake.Identity]:
        try:
            out = next(steps)
            while True:
                if out is not None:
                    self.transport.write(len(out).to_bytes(2) + out)
                    out = next(steps)
                    continue
                try:
                    packet = await self._packet()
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

    async def _packet(self) -> bytes:
        while True:
            end = 2 + int.from_bytes(self._early[:2])
            if end > handshake.MAX_PACKET:
                raise ProtocolError("the peer does not speak plain Erlang distribution; does only one side use TLS?")
            if len(self._early) >= end:
                packet, self._early = self._early[2:end], self._early[end:]
                return packet
            if self._ended:
                raise EOFError
            self._arrived.clear()
            self.transport.resume_reading()
            await self._arrived.wait()

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self.transport = cast(asyncio.Transport, transport)
        if self._on_connect:
            self._on_connect(self)

    def get_buffer(self, sizehint: int) -> memoryview:
        return self._scratch if self._sink else self._scratch[: handshake.MAX_PACKET]

    def buffer_updated(self, nbytes: int) -> None:
        if self._sink:
            self._sink.feed(self._scratch[:nbytes].tobytes())
        else:
            self._early += self._scratch[:nbytes]
            self._arrived.set()
            if len(self._early) >= handshake.MAX_PACKET:
                self.transport.pause_reading()

    def connection_lost(self, exc: Exception | None) -> None:
        self._ended = True
        self._arrived.set()
        if self._sink:
            self._sink.close("it closed the connection")

    def pause_writing(self) -> None:
        if self._sink:
            self._sink.set_writable(False)

    def resume_writing(self) -> None:
        if self._sink:
            self._sink.set_writable(True)
