"""Metrics, as a scraper sees them."""

import re
import socket
import sys
from contextlib import closing
from http.client import HTTPConnection
from pathlib import Path

import pytest
from prometheus_client.parser import text_string_to_metric_families

from bridge.model.errors import ConfigError
from bridge.model.events import Statistics
from bridge.report.metrics import MAX_NODE_LABELS, Metrics
from tests.report.samples import HOSTILE, resolved, ring, stall, suspicion


@pytest.fixture
def metrics():
    with closing(Metrics("0")) as metrics:
        yield metrics


def scrape(metrics, host="127.0.0.1"):
    with closing(HTTPConnection(host, metrics.port, timeout=30)) as connection:
        connection.request("GET", "/metrics")
        families = text_string_to_metric_families(connection.getresponse().read().decode())
    samples = [sample for family in families for sample in family.samples]
    return {":".join((each.name.removeprefix("ddbridge_"), *each.labels.values())): each.value for each in samples}


def test_a_suspicion_becomes_a_deadlock_and_ends(metrics):
    names = ("suspicions_standing", "deadlocks_standing", "blocked_processes", "deadlocks_total", "resolved_total")
    assert set(scrape(metrics).values()) == {0}
    for event, expected in [
        (suspicion("d1"), [1, 0, 0, 0, 0]),
        (ring(2, 7), [0, 1, 7, 1, 0]),
        (ring(2, 7), [0, 1, 7, 1, 0]),
        (suspicion("d1"), [0, 1, 7, 1, 0]),
        (resolved(), [0, 0, 0, 1, 1]),
    ]:
        metrics.add(event)
        values = scrape(metrics)
        assert [values[name] for name in names] == expected


def test_a_long_wait_is_counted_once_and_its_end_is_no_resolved_cycle(metrics):
    for event, expected in [
        (stall("w1"), [1, 1, 0]),
        (stall("w1"), [1, 1, 0]),
        (stall("w2", blocked=0), [2, 2, 0]),
        (resolved("w1"), [2, 1, 0]),
    ]:
        metrics.add(event)
        values = scrape(metrics)
        assert [values[name] for name in ("stalls_total", "stalls_standing", "resolved_total")] == expected


def test_statistics_are_read_at_each_scrape_and_every_metric_is_documented(metrics):
    metrics.statistics = lambda: Statistics(9, ("a@h", "b@h"), ("c@h",), {"a@h": 0.25}, {"a@h": 70}, 3)
    values = scrape(metrics)
    expected = {"probes_total": 9, "nodes_attached": 2, "nodes_lost": 1, "proxied_services": 3}
    assert values.items() >= (expected | {"sweep_seconds_total:a@h": 0.25, "node_processes:a@h": 70}).items()
    manual = (Path(__file__).parents[2] / "docs" / "alerts.md").read_text()
    assert set(re.findall(r"ddbridge_(\w+)", manual)) == {name.partition(":")[0] for name in values}


def test_labels_stay_bounded_as_nodes_come_and_go(metrics):
    series = set()
    for prefix in HOSTILE:
        nodes = {f"{number}{prefix}": 1 for number in range(25)}
        metrics.statistics = lambda nodes=nodes: Statistics(processes=nodes)
        values = {name: value for name, value in scrape(metrics).items() if name.startswith("node_processes")}
        assert sum(values.values()) == 25
        series |= set(values)
    assert len(series) == MAX_NODE_LABELS + 1


def test_failing_statistics_do_not_hide_a_deadlock(metrics, caplog):
    metrics.statistics = lambda: 1 / 0
    metrics.add(ring(1))
    assert scrape(metrics)["deadlocks_standing"] == 1
    assert "ZeroDivisionError" in caplog.text


def test_a_silent_client_holds_up_nobody_and_nothing_is_printed(metrics, capfd):
    with socket.create_connection(("127.0.0.1", metrics.port)):
        assert scrape(metrics)["deadlocks_standing"] == 0
        metrics.close()
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize("address", ["0", ":0", "localhost:0"])
def test_loopback_is_the_default(address):
    with closing(Metrics(address)) as metrics:
        assert metrics._server.socket.getsockname() == ("127.0.0.1", metrics.port)


def test_ipv6():
    try:
        socket.create_server(("::1", 0), family=socket.AF_INET6).close()
    except OSError:
        pytest.skip("this machine has no IPv6 loopback")
    with closing(Metrics("[::1]:0")) as metrics:
        assert scrape(metrics, "::1")["deadlocks_standing"] == 0


@pytest.mark.parametrize("address", ["", "localhost", "65536", "-1", "::1:9100", "[::1]", "http://localhost:9100"])
def test_a_bad_address_is_refused(address):
    with pytest.raises(ConfigError, match=r"give \[HOST:\]PORT"):
        Metrics(address)


def test_a_port_is_refused_while_in_use_and_free_after_close(metrics):
    with pytest.raises(ConfigError, match=f"127.0.0.1:{metrics.port}: the port is in use"):
        Metrics(str(metrics.port))
    metrics.close()
    with closing(Metrics(str(metrics.port))) as second:
        assert second.port == metrics.port


def test_a_missing_package_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "prometheus_client", None)
    with pytest.raises(ConfigError, match="pip install prometheus-client"):
        Metrics("0")
