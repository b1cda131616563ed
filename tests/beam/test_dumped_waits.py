"""A crash dump gives the scenes of tests/beam/waits their verdicts too, where it holds the facts."""

import pytest

from tests.beam.staging import ERLANG, SCENES, by_scene, cycles, stage
from tests.dump.dumping import checked_dumps, dumped

ACROSS_NODES = {"on_another_node", "far_device", "far_own_call", "postponing_across_nodes", "across_nodes"}


def from_dump(cluster, folder, module, groups, sources=ERLANG):
    node = cluster.beam("shop", sources=sources, watch=False)
    scenes = {group: [each for each in node.rpc(module, group) if each not in ACROSS_NODES] for group in groups}
    staged = {group: stage([node], module, theirs) for group, theirs in scenes.items()}
    node.eval("timer:sleep(200)")  # A scene's members are at rest, but the processes that they started may not be.
    return staged, checked_dumps(*dumped(folder, node)).events


def assert_verdicts(staged, events):
    for group, event in (("stuck", "deadlock"), ("suspected", "suspected")):
        reports = [report for report in events if report.event == event]
        assert by_scene(staged.get(group, {}), reports).keys() == staged.get(group, {}).keys()
        assert len(reports) == len(staged.get(group, {}))


@pytest.mark.parametrize(
    ("module", "groups"),
    [
        ("collections", ["stuck", "suspected", "healthy"]),
        ("devices", ["stuck", "suspected", "healthy", "quiet"]),
        ("protocols", ["suspected", "healthy", "quiet"]),
    ],
)
def test_the_verdicts_of_a_dump(cluster, tmp_path, module, groups):
    assert_verdicts(*from_dump(cluster, tmp_path, module, groups))


def test_task_streams_in_a_dump(with_elixir, cluster, tmp_path):
    sources = [*ERLANG, SCENES / "streams.ex"]
    assert_verdicts(*from_dump(cluster, tmp_path, "Elixir.Streams", ["stuck", "healthy"], sources))


def test_a_dump_has_no_addresses_so_no_socket_is_followed(cluster, tmp_path):
    _, events = from_dump(cluster, tmp_path, "wires", ["suspected"])
    assert cycles(events) == []
