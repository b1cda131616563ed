"""The listening socket. It bounds what peers that have not proved the cookie can hold."""

from __future__ import annotations

import asyncio
import contextlib
import logging
import socket
from collections.abc import Awaitable, Callable

log = logging.getLogger("bridge.dist")

_REST_SECONDS = 1.0  # Without file descriptors, we stop accepting for this long.


class Listener:
    """Runs `greet` on each new socket, at most `most` at a time.

    It accepts by itself, since an asyncio server would start TLS on any number of sockets unseen.
    """

    def __init__(self, sock: socket.socket, most: int, greet: Callable[[socket.socket], Awaitable[None]]) -> None:
        self.address, self.port = sock.getsockname()[:2]
        self.unproved: dict[asyncio.Task[None], None] = {}
        self._socket = sock
        self._most = most
        self._greet = greet
        self._tasks: dict[asyncio.Task[None], socket.socket | None] = {}  # A task's socket is ours until it starts.
        self._loop = asyncio.get_running_loop()
        self._socket.setblocking(False)
        self._watch()

    @staticmethod
    async def bind(host: str, port: int) -> socket.socket:
        found = await asyncio.get_running_loop().getaddrinfo(host, port, type=socket.SOCK_STREAM)
        family, *_, address = min(found, key=lambda entry: entry[0] != socket.AF_INET)  # Erlang dials IPv4.
        return socket.create_server(address, family=family)

    def stop(self) -> list[asyncio.Task[None]]:
        """Closes the socket and cancels the greetings, which it returns."""
        self._loop.remove_reader(self._socket.fileno())
        self._socket.close()
        for task in self._tasks:
            task.cancel()
        return list(self._tasks)

    def _watch(self) -> None:
        if self._socket.fileno() >= 0:
            self._loop.add_reader(self._socket.fileno(), self._admit)

    def _admit(self) -> None:
        try:
            sock, _ = self._socket.accept()
        except (BlockingIOError, ConnectionError):
            return
        except OSError as error:  # We are out of file descriptors. The readable socket would spin the loop.
            log.warning("cannot accept a connection: %s", error.strerror)
            self._loop.remove_reader(self._socket.fileno())
            self._loop.call_later(_REST_SECONDS, self._watch)
            return
        with contextlib.suppress(OSError):
            sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        if len(self.unproved) >= self._most:
            # The oldest goes, so that idle strangers cannot lock a real peer out.
            oldest = next(iter(self.unproved))
            del self.unproved[oldest]
            oldest.cancel()

        async def greet() -> None:
            self._tasks[task] = None
            await self._greet(sock)

        task = self._loop.create_task(greet())
        self._tasks[task], self.unproved[task] = sock, None
        task.add_done_callback(self._done)

    def _done(self, task: asyncio.Task[None]) -> None:
        self.unproved.pop(task, None)
        if sock := self._tasks.pop(task):
            sock.close()
