"""The agent's reading of backtraces. DDBRIDGE_FUZZ_RUNS makes the seeded run a long one."""

import os
from pathlib import Path

import pytest

from bridge import Atom
from bridge.beam.bytecode import AGENT, sources_of

HERE = Path(__file__).parent
SOURCES = [HERE.parent / "support", HERE / "mangler.erl", *sources_of(AGENT)]


@pytest.mark.timeout(3600)
def test_damaged_backtraces_never_make_the_reader_raise(cluster):
    node = cluster.beam(sources=SOURCES, watch=False)
    runs = int(os.environ.get("DDBRIDGE_FUZZ_RUNS", "5000"))
    node.eval(
        "[scenes:Scene(node()) || Scene <- Scenes], timer:sleep(100)",
        Scenes=[*map(Atom, ["pair", "state_machine", "event_call", "dynamic_shutdown", "multicall", "stop"])],
    )
    readable, failures = node.rpc("mangler", "run", 1, runs, timeout=None)
    assert failures == []
    assert readable > runs // 2


def test_a_reference_has_one_key_in_text_and_on_the_wire(cluster):
    pairs = cluster.beam(sources=SOURCES, watch=False).eval(
        "[{R, ddbridge_frames:key(R)} || R <- [make_ref(), alias(), monitor(process, self(), [{alias, demonitor}])]]"
    )
    assert [key for _, key in pairs] == [ref.words[:3] for ref, _ in pairs]
