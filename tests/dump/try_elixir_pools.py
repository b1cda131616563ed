"""Tries dumps of real NimblePool and DBConnection. pytest does not collect it; tests/beam/record_elixir_pools.py says why.

LIB_EBINS="nimble_pool/ebin db_connection/ebin telemetry/ebin" pytest tests/dump/try_elixir_pools.py
"""

import pytest

from tests.beam.contention import stage
from tests.beam.record_elixir_pools import SCENES, nodes
from tests.dump.dumping import checked_dumps, dumped
from tests.dump.test_contention import assert_as_deserved

__all__ = ["nodes"]


@pytest.mark.parametrize(
    "group",
    [
        ["nimble_nested", "nimble_among_monitors", "nimble_lazy_with_task", "nimble_bystander"],
        "nimble_healthy",
        ["db_nested"],
    ],
    ids=str,
)
def test_the_verdicts(nodes, group, tmp_path):
    assert_as_deserved(nodes, SCENES, group, tmp_path)


@pytest.mark.parametrize("group", ["db_stuck", "db_healthy"])
def test_the_connections_of_several_pools_cannot_be_told_apart(nodes, group, tmp_path):
    stage(*nodes, SCENES, group)
    result = checked_dumps(*dumped(tmp_path, *nodes))
    assert (result.verdict, "several pools" in result.reason) == ("unknown", True)
