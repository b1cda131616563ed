"""Serves what `attach` knows as Prometheus metrics."""

from __future__ import annotations

import errno
import logging
import re
import socket
import socketserver
import threading
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from typing import TYPE_CHECKING, Any
from wsgiref.simple_server import WSGIRequestHandler, WSGIServer

from bridge.model.errors import ConfigError
from bridge.model.events import Cycle, Deadlock, Event, Resolved, Stalled, Statistics
from bridge.report.wording import printable

if TYPE_CHECKING:
    from prometheus_client import Metric

log = logging.getLogger("bridge.report")

# Every label value is a series that Prometheus must keep. Further nodes are summed under node="other".
MAX_NODE_LABELS = 200

_ADDRESS = re.compile(r"(?:(?:\[(?P<ipv6>[^\]\s]+)\]|(?P<host>[^:\[\]\s/]*)):)?(?P<port>[0-9]{1,5})")
_TOTALS = {
    "deadlock": ("deadlocks", "Deadlocks reported."),
    "suspected": ("suspicions", "Suspected deadlocks reported."),
    "resolved": ("resolved", "Deadlocks and suspicions that ended."),
    "stalled": ("stalls", "Long waits without a cycle reported."),
    "uninspected": ("uninspected", "Reports of a node that could not be inspected."),
    "warning": ("warnings", "Warnings about what can be seen on a node."),
    "node_down": ("node_losses", "Times that contact with a node was lost."),
}


class Metrics:
    """Listens on `address`, which is `[HOST:]PORT`, until closed. Raises ConfigError if it cannot."""

    def __init__(self, address: str) -> None:
        host, port = _parse(address)
        try:
            from prometheus_client import CollectorRegistry, make_wsgi_app
        except ImportError:
            raise ConfigError("metrics need the prometheus-client package: pip install prometheus-client") from None
        self.statistics: Callable[[], Statistics] = Statistics
        """The server's thread calls this at each scrape."""
        self._lock = threading.Lock()
        self._totals: Counter[str] = Counter()
        self._standing: dict[str, tuple[bool, int]] = {}
        """For each standing cycle, by id: whether it is proved, and how many processes are behind it."""
        self._long_waits: set[str] = set()
        self._labelled: set[str] = set()
        registry = CollectorRegistry(auto_describe=False)
        registry.register(self)
        self._server = _listen(host, port)
        self._server.set_app(make_wsgi_app(registry))
        self.port: int = self._server.server_port
        threading.Thread(target=self._server.serve_forever, args=(0.1,), name="ddbridge-metrics", daemon=True).start()

    def add(self, event: Event) -> None:
        with self._lock:
            if isinstance(event, Cycle):
                proved, known = isinstance(event, Deadlock), self._standing.get(event.id)
                if known and known[0] >= proved:
                    return
                self._standing[event.id] = (proved, len(event.blocked))
            elif isinstance(event, Stalled) and event.id is not None:
                if event.id in self._long_waits:
                    return
                self._long_waits.add(event.id)
            elif isinstance(event, Resolved):
                if event.id in self._long_waits:  # The count of resolved events is one of cycles.
                    self._long_waits.remove(event.id)
                    return
                self._standing.pop(event.id, None)
            self._totals[event.event] += 1

    def close(self) -> None:
        self._server.shutdown()
        self._server.server_close()

    def collect(self) -> Iterator[Metric]:
        """Yields every metric. prometheus-client calls this for each scrape."""
        from prometheus_client.core import CounterMetricFamily as Total
        from prometheus_client.core import GaugeMetricFamily as Gauge

        with self._lock:
            standing, totals = list(self._standing.values()), self._totals.copy()
            long_waits = len(self._long_waits)
        behind = [blocked for proved, blocked in standing if proved]
        yield Gauge("ddbridge_deadlocks_standing", "Deadlocks that stand now.", len(behind))
        yield Gauge("ddbridge_suspicions_standing", "Unproved cycles that stand now.", len(standing) - len(behind))
        yield Gauge("ddbridge_blocked_processes", "Processes behind the standing deadlocks when found.", sum(behind))
        yield Gauge("ddbridge_stalls_standing", "Long waits that have not ended.", long_waits)
        for kind, (name, meaning) in _TOTALS.items():
            yield Total(f"ddbridge_{name}", meaning, totals[kind])
        try:
            now = self.statistics()
            sweeps, processes = self._by_label(now.sweep_seconds), self._by_label(now.processes)
        except Exception as error:
            # The alert on deadlocks must not depend on the figures of lesser use.
            log.warning("a scrape of the metrics went without node figures: %r", error)
            return
        yield Total("ddbridge_probes", "Probes sent.", now.probes)
        yield Gauge("ddbridge_nodes_attached", "Nodes watched now.", len(now.attached))
        yield Gauge("ddbridge_nodes_lost", "Nodes that were watched and are out of contact now.", len(now.lost))
        yield Gauge("ddbridge_proxied_services", "Services behind a proxy.", now.proxied)
        for family, values in (
            (
                Total("ddbridge_sweep_seconds", "Time that the node's agent has spent sweeping.", labels=["node"]),
                sweeps,
            ),
            (Gauge("ddbridge_node_processes", "Processes on the node.", labels=["node"]), processes),
        ):
            for node, value in values.items():
                family.add_metric([node], value)
            yield family

    def _by_label(self, values: Mapping[str, float]) -> dict[str, float]:
        """A node keeps its label for good, so that nodes which come and go cannot add series without end."""
        summed: dict[str, float] = {}
        with self._lock:
            for node, value in dict(values).items():
                if len(self._labelled) < MAX_NODE_LABELS:
                    self._labelled.add(node)
                label = printable(node) if node in self._labelled else "other"
                summed[label] = summed.get(label, 0) + value
        return summed


def _parse(address: str) -> tuple[str, int]:
    match = _ADDRESS.fullmatch(address.strip())
    if not match or int(match["port"]) > 65535:
        raise ConfigError(
            f"'{printable(address, 80)}' is not an address for metrics; "
            "give [HOST:]PORT, such as 9100, 0.0.0.0:9100 or [::1]:9100"
        )
    return match["ipv6"] or match["host"] or "127.0.0.1", int(match["port"])


def _listen(host: str, port: int) -> _Server:
    where = printable(f"[{host}]:{port}" if ":" in host else f"{host}:{port}")
    try:
        found = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)
        # IPv4 first, so that "localhost" means the same on every machine.
        family, _, _, _, address = min(found, key=lambda each: each[0] != socket.AF_INET)
        return _Server(family, address)
    except (socket.gaierror, UnicodeError):
        cause = "the host is not known"
    except OSError as error:
        causes: dict[int | None, str] = {
            errno.EADDRINUSE: "the port is in use; choose another",
            errno.EADDRNOTAVAIL: "that is not an address of this machine",
        }
        cause = causes.get(error.errno) or (error.strerror or str(error)).lower()
    raise ConfigError(f"cannot serve metrics on {where}: {cause}")


class _Handler(WSGIRequestHandler):
    # A client that connects and says nothing must give its thread back.
    timeout = 10

    def log_message(self, format: str, *args: Any) -> None:
        """Logs nothing, since a scrape every few seconds would bury the reports."""


class _Server(socketserver.ThreadingMixIn, WSGIServer):
    """Unlike prometheus-client's own server, it drops idle clients and prints no traceback for a broken one."""

    daemon_threads = True

    def __init__(self, family: socket.AddressFamily, address: Any) -> None:
        self.address_family = family
        super().__init__(address, _Handler)

    def server_bind(self) -> None:
        # HTTPServer would look up our name here, which stalls while DNS is down.
        socketserver.TCPServer.server_bind(self)
        self.server_name, self.server_port = self.socket.getsockname()[:2]
        self.setup_environ()

    def handle_error(self, request: Any, client_address: Any) -> None:
        log.debug("a request for metrics failed", exc_info=True)
