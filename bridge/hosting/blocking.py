"""`Client`: calls to a cluster from plain, blocking code, such as a web worker, a script or a notebook.

The connections live on an event loop in a thread of their own, and each method waits for that thread.
"""

from __future__ import annotations

import asyncio
import os
import threading
import weakref
from collections.abc import Awaitable, Callable, Sequence
from concurrent.futures import CancelledError
from typing import Self, TypeVar

from bridge.dist.calls import DEFAULT_TIMEOUT, GEN_CAST
from bridge.dist.cookie import find_cookie
from bridge.dist.process import Address
from bridge.dist.settings import Network, dialect_named, node_name
from bridge.hosting.sessions import Sessions
from bridge.model.errors import ConfigError
from bridge.term import Term

Result = TypeVar("Result")

_CLOSED = "this Client is closed"


class Client:
    """Calls servers on other nodes and blocks until they answer. Close it, or use it with `with`.

    One client can serve all threads of a program, and goes on working in a child after `fork`. It opens no port
    and needs no name, since each node that it dials gives it one. `cookie`, `dialect` and `network` are as for `Node`.
    """

    def __init__(self, cookie: str | None = None, *, dialect: str = "erlang", network: Network | None = None) -> None:
        self._settings = find_cookie(cookie), network or Network(), dialect_named(dialect)
        self._closed = False
        # There is one worker for each process id. After a fork, the child must not touch its parent's worker, nor
        # let it be collected: the two share its sockets and its selector.
        self._workers: dict[int, _Worker] = {}
        weakref.finalize(self, _abandon, self._workers)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def call(self, address: Address, request: Term, timeout: float | None = DEFAULT_TIMEOUT) -> Term:
        """Calls a server and returns its reply. Raises `CallError`. `timeout=None` waits for ever."""
        return self._run(lambda sessions: sessions.call(address, request, timeout))

    def cast(self, address: Address, request: Term) -> None:
        """Sends a cast. As in Erlang, it is lost without an error if the server or its node is missing."""
        self._run(lambda sessions: sessions.send(address, request, envelope=GEN_CAST))

    def send(self, address: Address, message: Term) -> None:
        """Sends a plain message, which may be lost as a cast may."""
        self._run(lambda sessions: sessions.send(address, message))

    def rpc(
        self, node: str, module: str, function: str, args: Sequence[Term] = (), timeout: float | None = DEFAULT_TIMEOUT
    ) -> Term:
        """Runs a function on a BEAM node. Raises `RemoteError` if it raises, and `CallError`."""
        return self._run(lambda sessions: sessions.rpc(node_name(node), (module, function, args), timeout))

    def connect(self, node: str) -> None:
        """Connects now rather than on first use. Raises `ConnectError` with the likely cause."""
        self._run(lambda sessions: sessions.connect(node_name(node)))

    def close(self) -> None:
        """Closes the connections. The calls that other threads have in flight fail."""
        self._closed = True
        self._worker().stop(wait=True)

    def _run(self, work: Callable[[Sessions], Awaitable[Result]]) -> Result:
        if self._closed:
            raise ConfigError(_CLOSED)
        return self._worker().run(work)

    def _worker(self) -> _Worker:
        pid = os.getpid()
        if pid not in self._workers:
            known = [node for worker in list(self._workers.values()) for node in worker.sessions.known_nodes]
            self._workers.setdefault(pid, _Worker(Sessions(*self._settings, known)))  # Of two threads, one wins.
        return self._workers[pid]


class _Worker:
    """The thread and the event loop of one client in one process. They start on first use."""

    def __init__(self, sessions: Sessions) -> None:
        self.sessions = sessions
        self._lock = threading.RLock()  # The garbage collector may call `stop` while its thread holds the lock.
        self._running: tuple[asyncio.AbstractEventLoop, threading.Thread] | None = None
        self._stopping = asyncio.Event()
        self._stopped = False

    def run(self, work: Callable[[Sessions], Awaitable[Result]]) -> Result:
        async def on_loop() -> Result:
            return await work(self.sessions)

        with self._lock:  # No work may be handed over after the request to stop, or it would never finish.
            if self._stopped:
                raise ConfigError(_CLOSED)
            self._running = self._running or self._start()
            future = asyncio.run_coroutine_threadsafe(on_loop(), self._running[0])
        try:
            return future.result()
        except CancelledError:
            raise ConfigError(_CLOSED) from None
        finally:
            future.cancel()  # After Ctrl-C, nobody waits for the call any more.

    def stop(self, *, wait: bool) -> None:
        with self._lock:
            if self._running and not self._stopped:
                self._running[0].call_soon_threadsafe(self._stopping.set)
            self._stopped = True
        if wait and self._running:
            self._running[1].join()

    def _start(self) -> tuple[asyncio.AbstractEventLoop, threading.Thread]:
        loop = asyncio.new_event_loop()

        def serve() -> None:
            with asyncio.Runner(loop_factory=lambda: loop) as runner:
                runner.run(self._stopping.wait())
                runner.run(self.sessions.close())

        thread = threading.Thread(target=serve, name="ddbridge client", daemon=True)
        thread.start()
        return loop, thread


def _abandon(workers: dict[int, _Worker]) -> None:
    """Stops the worker of a client that nobody closed. This may run on any thread, so it does not wait."""
    if worker := workers.get(os.getpid()):
        worker.stop(wait=False)
