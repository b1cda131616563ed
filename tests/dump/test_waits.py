"""The scenes of tests/beam/waits get from their dumps the verdicts that they deserve."""

import pytest

from tests.beam.staging import ERLANG, SCENES, by_scene, stage, two_nodes
from tests.dump.dumping import checked_dumps, dumped, of_kind
from tests.support import cycles
from tests.support.libraries import ebins

GROUPS = {"stuck": "deadlock", "suspected": "suspected", "healthy": None, "shown": None, "quiet": None}
MODULES = {"collections": "", "devices": "", "forks": "", "protocols": "", "Elixir.Streams": "streams.ex"}


def groups_of(file):
    text = (SCENES / file).read_text()
    return [group for group in GROUPS if f"\n{group}() ->" in text or f"def {group}" in text]


@pytest.mark.parametrize(
    ("module", "group"),
    [
        pytest.param(module, group, marks=[pytest.mark.full_otp] if module in ("devices", "forks") else [])
        for module, ex in MODULES.items()
        for group in groups_of(ex or f"{module}.erl")
    ],
)
def test_the_verdicts(cluster, module, group, tmp_path, request):
    if elixir := MODULES[module]:
        request.getfixturevalue("with_elixir")
    libraries = [*ebins("p1_utils"), *ebins("rabbit_common")] if module == "forks" else ()
    nodes = two_nodes(cluster, [*ERLANG, *([SCENES / elixir] if elixir else [])], code_paths=libraries)
    staged = stage(nodes, module, group)
    result = checked_dumps(*dumped(tmp_path, *nodes))
    if not GROUPS[group]:
        assert (cycles(result.events), result.reason) == ([], None)
        return
    # A cycle between two dumps may be only suspected.
    between = [report for report in cycles(result.events) if len({member.node for member in report.cycle}) > 1]
    reports = [report for report in cycles(result.events) if report.event == GROUPS[group] or report in between]
    assert (by_scene(staged, reports).keys(), len(cycles(result.events))) == (staged.keys(), len(staged))
    assert group == "stuck" or not result.deadlocks


@pytest.mark.full_otp
def test_the_other_end_of_a_socket_is_said_to_be_unknown(cluster, tmp_path):
    nodes = two_nodes(cluster)
    stage(nodes, "wires", "suspected")
    result = checked_dumps(*dumped(tmp_path, *nodes))
    assert (result.verdict, cycles(result.events)) == ("waiting", [])
    assert any("other end of a socket" in stall.detail for stall in of_kind(result, "stalled"))


@pytest.mark.parametrize("group", ["healthy", "quiet"])
@pytest.mark.full_otp
def test_sockets_that_are_only_slow(cluster, group, tmp_path):
    nodes = two_nodes(cluster)
    stage(nodes, "wires", group)
    assert checked_dumps(*dumped(tmp_path, *nodes)).verdict in (
        ("clear",) if group == "quiet" else ("clear", "waiting")
    )
