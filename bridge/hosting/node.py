"""`Node`: a Python program as a member of an Erlang cluster."""

from __future__ import annotations

import asyncio
import contextvars
import logging
from collections.abc import Callable, Sequence
from typing import Self

from bridge.detect.detector import Detector
from bridge.dist.calls import DEFAULT_TIMEOUT, Kernel, Pending
from bridge.dist.cookie import find_cookie
from bridge.dist.process import NORMAL, Address, Mailbox, Process
from bridge.dist.router import Router
from bridge.dist.settings import Network, dialect_named, node_name
from bridge.hosting.agent import PythonAgent
from bridge.hosting.callbacks import Callbacks
from bridge.hosting.global_names import GlobalNames
from bridge.hosting.monitor import WaitReporter
from bridge.hosting.registries import is_global
from bridge.hosting.requester import Requester
from bridge.hosting.service import SHUTDOWN, Service, running
from bridge.hosting.watchdog import Watchdog
from bridge.model.errors import CallError, ConfigError, Exit
from bridge.model.events import Cycle, Deadlock, Event, Resolved, Suspected
from bridge.term import Atom, Pid, Reference, Term

log = logging.getLogger("bridge.deadlock")

DEFAULT_PROBE_DELAY = 0.1  # Nearly all healthy calls end sooner, and so cost no probe.
SHUTDOWN_SECONDS = 5.0  # `terminate` gets as long as an OTP supervisor gives a worker.
_LOGGED_MEMBERS = 20  # The log names the members of a cycle up to this size, and else only the first.


class _Start(Pending):
    """The wait of whoever starts a service for the end of its `init`."""

    kind = "start"

    def error(self, why: Term) -> Exception:
        return Exit(why)


class Node:
    """A hidden Erlang node that hosts monitored services. Use it with `async with`.

    Without `cookie`, it is found as the `ddbridge` command finds it. A wait gets probes once it has
    lasted `probe_delay` seconds; 0 is the paper's eager mode. With `dialect="elixir"`, `None` is the atom `nil`
    in both directions, and not `undefined`.
    """

    def __init__(
        self,
        name: str,
        cookie: str | None = None,
        *,
        probe_delay: float = DEFAULT_PROBE_DELAY,
        network: Network | None = None,
        dialect: str = "erlang",
    ) -> None:
        if not probe_delay >= 0:
            raise ConfigError("the probe delay cannot be negative")
        self.name = node_name(name)
        self._cookie = find_cookie(cookie)
        self._network = network or Network()
        self._dialect = dialect_named(dialect)
        self._probe_delay = probe_delay
        self._detector = Detector()
        self._detector.subscribe(_log)
        self._closed = asyncio.Event()
        self._closing: asyncio.Task[None] | None = None
        self._started: Requester | None = None

    async def __aenter__(self) -> Self:
        if self._started or self._closed.is_set():
            raise ConfigError(f"{self.name} was started before; make a new Node")
        router = Router(self.name, self._cookie, self._network, self._dialect)
        self._kernel = Kernel(router)
        self._agent = self._detector.sites[self.name] = PythonAgent(router, self._detector)
        self._reporter = WaitReporter(self._detector, self._probe_delay)
        self._started = Requester(router, GlobalNames(self._kernel), self._reporter)
        self._watchdog = Watchdog(self.name)
        self._detector.start()
        try:
            await router.mesh.listen()
        except BaseException:
            await self.close()
            raise
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close()

    async def close(self) -> None:
        """Stops every service with reason `shutdown`, then leaves the cluster."""
        if not self._started:
            return
        self._closed.set()
        # Closing has a task of its own, since the caller may be one of those services, or be cancelled by Ctrl-C.
        self._closing = self._closing or asyncio.create_task(self._close(self._started))
        asker = self._asker
        if not (isinstance(asker, Service) and asker.ending):  # Closing waits for `terminate`.
            await asyncio.shield(self._closing)

    async def _close(self, requester: Requester) -> None:
        router = requester.router
        await self._detector.close()
        services = [process for process in router.processes() if isinstance(process, Service)]
        for service in services:
            service.interrupt(SHUTDOWN)
        if services:
            await asyncio.wait([service.task for service in services], timeout=SHUTDOWN_SECONDS)
        for process in router.processes():
            if isinstance(process, Service | Mailbox):
                process.exit(Atom("killed") if isinstance(process, Service) else SHUTDOWN)
        self._reporter.close()
        self._watchdog.close()
        await self._agent.close()
        await requester.names.close()
        await router.mesh.close()

    async def serve_forever(self) -> None:
        """Returns when the node is closed."""
        await self._closed.wait()

    @property
    def _requester(self) -> Requester:
        if not self._started:
            raise ConfigError(f"{self.name} is not running; use it as `async with Node(...) as node`")
        return self._started

    @property
    def _asker(self) -> Process:
        """The process for which a method acts: the service whose callback is running, or else the node's own."""
        router, service = self._requester.router, running.get()
        return service if service and service.alive and service.router is router else self._kernel

    # Services

    async def start(self, server: Callbacks, name: str | tuple[str, Term] | None = None) -> Pid:
        """Starts a `GenServer`, and returns its pid once `init` has run. `name` is local, or `("global", name)`."""
        if not isinstance(server, Callbacks):
            raise ConfigError(f"Node.start takes an instance of a GenServer subclass, not {server!r:.80}")
        if hasattr(server, "_service") and server._service.alive:
            raise ConfigError(f"this {type(server).__name__} is running already; make another instance")
        if self._closed.is_set():
            raise ConfigError(f"{self.name} has stopped")
        if not (name is None or isinstance(name, str) or is_global(name)):
            raise ConfigError('the name of a service is text or ("global", name)')
        asker = self._asker
        started_by = (asker.label or type(asker.server).__qualname__) if isinstance(asker, Service) else None
        service = server._service = Service(
            self._requester, server, name if isinstance(name, str) else None, started_by
        )
        server.pid, server.node = service.pid, self
        started = _Start(asker, self.name, None)
        started.owner.watch(self.name, service.pid, started.ref, started.fail)
        service.start(started)
        try:
            await self._requester.wait(started)
            if isinstance(name, tuple):
                await self._requester.names.register(name[1], service)
        except BaseException:
            service.interrupt(SHUTDOWN)
            raise
        return service.pid

    async def stop(self, address: Address, reason: Term = NORMAL, timeout: float | None = None) -> None:
        """Stops a Python or BEAM server as `gen_server:stop` does, and waits until it has gone."""
        await self._requester.stop(self._asker, address, reason, timeout)

    def whereis(self, name: str) -> Pid | None:
        """The pid of the process that has `name` on this node."""
        process = self._requester.router.find(name)
        return process.pid if process else None

    def mailbox(self, name: str | None = None) -> Mailbox:
        """A plain process, to receive messages and to link and monitor from outside a service."""
        return Mailbox(self._requester.router, name)

    # Other processes and nodes

    async def call(self, address: Address, request: Term, timeout: float | None = DEFAULT_TIMEOUT) -> Term:
        """Calls a server and returns its reply. Raises `CallError`. `timeout=None` waits for ever."""
        return await self._requester.call(self._asker, address, request, timeout)

    async def cast(self, address: Address, request: Term) -> None:
        await self._requester.cast(self._asker, address, request)

    async def send(self, address: Address | Reference, message: Term) -> None:
        await self._requester.send(self._asker, address, message)

    async def rpc(
        self, node: str, module: str, function: str, args: Sequence[Term] = (), timeout: float | None = DEFAULT_TIMEOUT
    ) -> Term:
        """Runs a function on a BEAM node. Raises `RemoteError` if it raises, and `CallError`."""
        return await self._requester.rpc(self._asker, node, (module, function, args), timeout)

    async def connect(self, node: str) -> None:
        """Connects now rather than on first use. Raises `ConnectError` with the likely cause."""
        await self._requester.router.mesh.to(node_name(node)).drain()

    async def ping(self, node: str) -> bool:
        """Whether `node` can be reached and accepts our cookie."""
        try:
            return bool(await self.call(("net_kernel", node_name(node)), (Atom("is_auth"), self.name)) == "yes")
        except CallError:
            return False

    @property
    def nodes(self) -> list[Atom]:
        """The nodes that are connected."""
        return [connection.peer for connection in self._requester.router.mesh.peers()]

    # Deadlocks

    def subscribe(self, callback: Callable[[Event], None]) -> Callable[[], None]:
        """Has `callback` called with each event about this node's services, until the result is called."""
        context = contextvars.copy_context()  # Else a task that it starts would belong to a deadlocked service.
        return self._detector.subscribe(lambda event: context.copy().run(callback, event))

    @property
    def deadlocks(self) -> list[Deadlock]:
        """The confirmed deadlocks that stand now."""
        return [report for report in self._detector.standing if isinstance(report, Deadlock)]


def _log(event: Event) -> None:
    if isinstance(event, Cycle):
        path = (
            event.path
            if len(event.cycle) <= _LOGGED_MEMBERS
            else f"{len(event.cycle)} members from {event.cycle[0].label}"
        )
        doubt = f" ({event.reason})" if isinstance(event, Suspected) else ""
        level = logging.WARNING if doubt else logging.ERROR
        log.log(level, "%s %s: %s", event.event, event.id, repr(path + doubt)[1:-1], extra={"ddbridge": event})
    elif isinstance(event, Resolved):
        log.warning("resolved %s: %s", event.id, repr(event.reason)[1:-1], extra={"ddbridge": event})
