"""Waits on sockets and ports, with both of gen_tcp's backends and with ssl."""

import pytest

from tests.beam.staging import ERLANG, SCENES, assert_found, assert_no_cycle, stage, two_nodes
from tests.support.watching import checked


@pytest.mark.full_otp
def test_cycles_through_sockets_are_suspected(cluster):
    _, reports = assert_found(cluster, two_nodes(cluster), "wires", "suspected")
    assert {scene: each.reason for scene, each in reports.items() if "socket whose other end" not in each.reason} == {}


@pytest.mark.parametrize("group", ["healthy", "quiet"])
@pytest.mark.full_otp
def test_readers_and_acceptors_are_no_cycle(cluster, group):
    assert_no_cycle(cluster, two_nodes(cluster), "wires", group)


@pytest.mark.full_otp
def test_a_blocked_server_is_shown_with_nobody_behind_it(cluster):
    nodes = two_nodes(cluster)
    staged = stage(nodes, "wires", "shown")
    stalls = checked(cluster, nodes[0]).events
    assert len(stalls) == len(staged)
    words = {"socket_recv": "to receive", "socket_send": "to send", "socket": "a connection", "port": "a port"}
    for scene, (server,) in staged.items():
        (stall,) = [stall for stall in stalls if server.is_(stall.end)]
        assert (stall.state, stall.blocked) == ("blocked", ())
        assert words[server.waits] in stall.detail, scene


def test_a_server_in_system_cmd_is_shown(with_elixir, cluster):
    node = cluster.beam("shop", sources=[*ERLANG, SCENES / "streams.ex"], watch=False)
    stage([node], "wires", ["server_in_system_cmd"])
    (stall,) = checked(cluster, node).events
    assert "an external program" in stall.detail
