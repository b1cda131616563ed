"""The stream of frames to and from one node: gathered writes, ticks, back-pressure and one way to end."""

from __future__ import annotations

import asyncio
import logging
import sys
from collections.abc import Callable

from bridge.dist.batch import Batch
from bridge.dist.flags import SPAWN
from bridge.dist.frames import TICK, length, unusable
from bridge.dist.handshake import Identity
from bridge.dist.settings import Limits
from bridge.dist.wire import Wire
from bridge.model.errors import BridgeError, ConnectError, ProtocolError
from bridge.term import Atom, Pid, TermError

log = logging.getLogger("bridge.dist")

_HIGH_WATER = 1 << 20  # Senders wait while more than this is unsent, as with OTP's busy limit.
_HOLD_SECONDS = 0.01  # While we are not reading, we look this often whether we can go on.
_TICKS = 4  # We tick this many times within the tick time, as OTP's `net_tickintensity` has it.
_TICK_ANSWER_SECONDS = 0.1  # We answer at most one tick in this time, or two of our nodes would tick without end.
_size = length.unpack_from


class Connection:
    """The connection to one peer. Frames can be written at once; they wait here until the socket is open.

    A node also has a connection to itself, with no socket. Local signals therefore take the same path as
    remote ones, and a message means the same on one node as on several.
    """

    def __init__(
        self,
        peer: Atom,
        batch: Batch,
        limits: Limits,
        on_frame: Callable[[Connection, bytes], None],
        on_close: Callable[[Connection], None],
    ) -> None:
        self.peer = peer
        self.pid_size = len(Pid(peer, 0, 0, 0).wire)
        self.flags = 0
        self.max_values = sys.maxsize
        self.wire: Wire | None = None
        self.is_open = False
        self.error: BridgeError | None = None
        self._batch = batch
        self._limits = limits
        self._on_frame = on_frame
        self._on_close = on_close
        self._transport: asyncio.Transport | None = None
        self._out: list[bytes] = []
        self._out_size = 0
        self._writable = False
        self._progress = asyncio.Event()
        self._parts: list[bytes] = []
        self._missing = 0
        self._quiet_ticks = 0
        self._answer_tick = True
        self._held = False
        self._ticker: asyncio.TimerHandle | None = None

    def open(self, wire: Wire | None = None, peer: Identity | None = None) -> None:
        self.is_open = True
        if wire and peer:
            self.flags, self.max_values, self.wire = peer.flags, self._limits.values, wire
            self._transport = wire.transport
            self._transport.set_write_buffer_limits(_HIGH_WATER)
            self._parts = [wire.hand_over(self)]
            self._batch.loop.call_soon(self.feed, b"")
            self._ticker = self._batch.loop.call_later(self._limits.tick_seconds / _TICKS, self._tick)
        self.set_writable(True)
        self._batch.later(self._flush)

    @property
    def is_foreign(self) -> bool:
        """Whether the peer is neither a BEAM node nor a ddbridge node, but Pyrlang, a C node or the like.

        It is known once the connection is open. Such a node can hold no agent, and may never answer a call
        to a name that it does not have, so ask it nothing.
        """
        return self.wire is not None and not self.flags & SPAWN

    def close(self, reason: str) -> None:
        self.fail(ConnectError(f"lost {self.peer}: {reason}"))

    def fail(self, error: BridgeError, *, gently: bool = False) -> None:
        """Ends the connection. The first cause is kept; `gently` lets what was written get out."""
        if self.error:
            return
        if self._transport and gently:
            self._flush()
            self._transport.close()
        elif self._transport:
            self._transport.abort()
        self.error, self.is_open = error, False
        self._out, self._parts = [], []
        if self._ticker:
            self._ticker.cancel()
        self._progress.set()
        self._on_close(self)

    # Writing

    def write(self, frame: bytes) -> None:
        if self.error:
            return
        if not self._out:
            self._batch.later(self._flush)
        self._out.append(frame)
        self._out_size += len(frame)

    @property
    def unsent(self) -> int:
        return self._out_size + (self._transport.get_write_buffer_size() if self._transport else 0)

    async def drain(self) -> None:
        """Waits until the connection is up and the peer keeps up; raises why it ended, if it did."""
        while not self.error and (not self._writable or self._out_size > _HIGH_WATER):
            self._progress.clear()
            await self._progress.wait()
        if self.error:
            raise self.error.with_traceback(None)

    def set_writable(self, writable: bool) -> None:
        self._writable = writable
        self._progress.set()

    def _flush(self) -> None:
        if not self.is_open or not self._out:
            return
        frames, size = self._out, self._out_size
        self._out, self._out_size = [], 0
        if size > _HIGH_WATER:
            self._progress.set()
        if self._transport is None:
            for frame in frames:
                try:
                    self._on_frame(self, frame[4:])
                except Exception:  # The frames behind it belong to other processes.
                    log.exception("a message within %s was lost", self.peer)
        elif not self._writable and self.unsent > self._limits.unsent:
            self.refuse(f"it has left more than {self._limits.unsent:,} bytes unread")
        elif not self._transport.is_closing():
            self._transport.write(b"".join(frames))

    # Reading

    def feed(self, data: bytes) -> None:
        """Passes on each frame that `data` completes, and keeps the rest for the next read."""
        self._quiet_ticks = 0
        if self._parts:
            self._parts.append(data)
            self._missing -= len(data)
            if self._missing > 0:
                return
            data, self._parts = b"".join(self._parts), []
        batch, on_frame, limit = self._batch, self._on_frame, self._limits.frame
        batch.will_finish = True
        at, total, end = 0, len(data), 0
        try:
            while at + 4 <= total and self.is_open:
                size = _size(data, at)[0]
                end = at + 4 + size
                if size > limit:
                    raise ProtocolError(f"it sent a message of {size:,} bytes; the limit is {limit:,}")
                if end > total:
                    break
                if size:
                    on_frame(self, data[at + 4 : end])
                elif self._answer_tick:  # The peer's tick time may be shorter than ours.
                    self._answer_tick = False
                    self._batch.loop.call_later(_TICK_ANSWER_SECONDS, setattr, self, "_answer_tick", True)
                    self.write(TICK)
                at = end
            if at < total and self.is_open:
                self._parts, self._missing = [data[at:]], end - total
        except ProtocolError as error:
            self.refuse(str(error))
        except TermError as error:  # A term was read, but cannot be written into the answer.
            self.refuse(str(unusable(error)))
        finally:
            batch.finish()

    def refuse(self, reason: str) -> None:
        """Closes the connection because of something that the peer did, and logs why."""
        self._parts = []  # Logging needs memory, which may be what has run out.
        log.warning("closing the connection to %s: %s", self.peer, reason)
        self.close(reason)

    def hold_while(self, congested: Callable[[], bool]) -> None:
        """Stops reading for as long as `congested` holds, so that TCP slows the peer down."""

        def look_again(transport: asyncio.Transport) -> None:
            if self.is_open and congested():
                self._quiet_ticks = 0
                self._batch.loop.call_later(_HOLD_SECONDS, look_again, transport)
            elif self.is_open:
                self._held = False
                transport.resume_reading()

        if self._transport and not self._held and congested():
            self._held = True
            self._transport.pause_reading()
            look_again(self._transport)

    def _tick(self) -> None:
        self._quiet_ticks += 1
        if self._quiet_ticks > _TICKS:
            self.close(f"it has been silent for {self._limits.tick_seconds:g} s")
        else:
            self.write(TICK)
            self._ticker = self._batch.loop.call_later(self._limits.tick_seconds / _TICKS, self._tick)
