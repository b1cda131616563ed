"""Tries the rules on real NimblePool and DBConnection, and records their facts for tests/rules/test_recorded.py.

Debian packages neither, so this file is not among the tests that pytest collects. Name it, and their ebin folders:

    LIB_EBINS="nimble_pool/ebin db_connection/ebin telemetry/ebin" DDBRIDGE_RECORD=1 pytest tests/beam/record_elixir_pools.py
"""

import os

import pytest

from tests.beam.contention import assert_deserved, assert_silent_under_churn, stage, start
from tests.support.watching import checked

SCENES = "Elixir.ElixirPoolScenes"


@pytest.fixture
def nodes(cluster):
    assert os.environ.get("LIB_EBINS"), "set LIB_EBINS to the ebin folders of nimble_pool, db_connection and telemetry"
    return start(cluster, "elixir_pool_scenes.ex", os.environ["LIB_EBINS"].split())


@pytest.mark.parametrize("group", ["nimble_stuck", "nimble_healthy", "db_stuck", "db_healthy"])
def test_the_verdicts(cluster, nodes, group):
    assert_deserved(cluster, nodes[0], stage(*nodes, SCENES, group), group.replace("_", "-"))


@pytest.mark.parametrize(
    ("scene", "least", "most"), [("db_nested", 1_500_000, 1_500_000), ("db_with_deadline", 150_000, 200_000)]
)
def test_the_pool_ends_a_wait_by_its_queue_or_by_a_deadline(cluster, nodes, scene, least, most):
    stage(*nodes, SCENES, [scene])
    (report,) = checked(cluster, nodes[0]).deadlocks
    assert least <= report.cycle[0].timeout_ms <= most


@pytest.mark.parametrize(("use", "pool"), [("worker", "nimble"), ("connection", "repo")])
def test_a_pool_whose_workers_change_hands_stays_silent(cluster, nodes, use, pool):
    assert_silent_under_churn(cluster, nodes[0], f"'{SCENES}':{use}('{SCENES}':{pool}([{{pool_size, 2}}]))")
