"""A node that is slow to join changes no verdict, although its peer's waiters have been read without it by then."""

import asyncio
import math

import pytest

from bridge.beam.node_watch import NodeWatch
from bridge.survey.survey import Survey
from tests.beam import contention
from tests.beam.test_waits import assert_exactly, stage
from tests.support import eventually
from tests.support.libraries import ebins
from tests.support.watching import checked, watching


@pytest.fixture(autouse=True)
def slow_depot(monkeypatch):
    """`depot` joins only after the survey has made a pass without it, and no guess is ever made again for its age."""
    attach = NodeWatch.attach

    async def attach_late(watch):
        if watch.node.startswith("depot@"):
            await watch._survey.update()
            await asyncio.sleep(0.3)
        return await attach(watch)

    monkeypatch.setattr(NodeWatch, "attach", attach_late)
    monkeypatch.setattr(Survey, "_next_pause", lambda *_: math.inf)


def test_check_finds_the_cycles_between_the_nodes(cluster, shop, depot):
    staged = stage(shop, depot, "lifecycle")
    assert_exactly(staged, checked(cluster, shop).deadlocks)


def test_attach_finds_them(cluster, shop, depot):
    staged = stage(shop, depot, "lifecycle")
    with watching(cluster, shop) as watch:
        watch.wait_for("deadlock", len(staged))
        assert_exactly(staged, watch.of("deadlock"))


def test_a_pool_on_the_slow_node(cluster):
    nodes = contention.start(cluster, "poolboy_scenes.erl", ebins("poolboy"))
    staged = contention.stage(*nodes, "poolboy_scenes", "across_nodes")
    contention.assert_cycles(staged, checked(cluster, nodes[0]).events)


def test_locks_on_the_slow_node(cluster):
    nodes = contention.start(cluster, "lock_scenes.erl")
    staged = contention.stage(*nodes, "lock_scenes", "global_stuck")
    contention.assert_cycles(staged, checked(cluster, nodes[0]).events)


def test_the_last_look_of_a_check_reads_again_a_wait_that_was_refuted(cluster, shop):
    ((first, _), (second, _)) = shop.rpc("scenes", "pair", shop.name)

    async def refute_and_look():
        async with contention.surveying(cluster, shop) as followed:
            survey = followed.survey
            await survey.update()
            (wait,) = survey.map.readings.pop(first).blocked.waits
            survey._refuted(wait)  # It comes while the reading is being renewed, so it holds nothing up.
            await survey.update()
            assert survey.map.leads_of(first).targets == (second,)
            survey._refuted(wait)
            await survey.update()
            assert survey.map.leads_of(first).targets == ()
            await survey.update(afresh=True)
            assert survey.map.leads_of(first).targets == (second,)

    eventually(lambda: checked(cluster, shop).deadlocks)
    asyncio.run(refute_and_look())
