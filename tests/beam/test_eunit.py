"""Runs the agent's own EUnit tests, which are in erlang_src/test."""

import os

import pytest

from bridge import Atom
from bridge.beam.bytecode import AGENT, APPLICATION, sources_of

TESTS = APPLICATION / "test"


@pytest.mark.timeout(3600)
@pytest.mark.parametrize("module", sorted(path.stem for path in TESTS.glob("*_tests.erl")))
def test_the_agent(with_elixir, cluster, module):
    node = cluster.beam(sources=[TESTS, *sources_of(AGENT)], watch=False)
    code = (
        'os:putenv("DDBRIDGE_FUZZ_RUNS", binary_to_list(Runs)), group_leader(whereis(user), self()), eunit:test(Module)'
    )
    runs = os.environ.get("DDBRIDGE_FUZZ_RUNS", "3000")
    assert node.eval(code, Module=Atom(module), Runs=runs, timeout=None) == "ok", node.output
