"""Scenarios on real nodes: the same verdicts wherever the services live."""

import asyncio
import itertools
import threading
from pathlib import Path

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from bridge.model.events import Deadlock, Step
from bridge.scenario import schema
from bridge.scenario.call_log import CallLog
from bridge.scenario.generator import generate
from bridge.scenario.placement import Setup, open_placement
from bridge.scenario.runner import run_once
from bridge.scenario.services import ScriptedService
from bridge.testing.background import Background

pytestmark = pytest.mark.beam


class Runner:
    def __init__(self, **settings):
        self.background = Background()
        self.opening = open_placement(Setup(**settings))
        self.placement = self.background.run(self.opening.__aenter__())

    def run(self, scenario, seed=0, timeout=30):
        if isinstance(scenario, str):
            scenario = schema.from_text(scenario, "s.conf") if "{" in scenario else schema.load(Path(scenario))
        self.events = []
        return self.background.run(run_once(self.placement, scenario, seed, timeout, self.events.append, steps=True))

    def steps(self, *actions):
        steps = [event for event in self.events if isinstance(event, Step) and event.action in actions]
        return [" ".join(filter(None, (step.service, step.action, step.peer))) for step in steps]

    def close(self):
        self.background.run(self.opening.__aexit__(None, None, None))
        self.background.close()


@pytest.fixture(scope="module", params=["python", "beam", "mixed"])
def runner(request):
    opened = Runner(place=request.param)
    yield opened
    opened.close()


def one(plan, more=""):
    return f"{{sessions, [{{s, {{0, {plan}}}}}]}}. {more}"


@pytest.mark.parametrize(
    ("scenario", "cycles"),
    [
        ("ring", ["0 -> 1 -> 2 -> 3 -> 4 -> 0"]),
        ("replicated", []),
        ("exhausted", ["1 -> 1.1 -> 2 -> 1.2 -> 3 -> 1"]),
        ("healthy", []),
        ("{sessions, []}.", []),
        (one("[0]"), ["0 -> 0"]),
        (one("[1, 1]"), ["1 -> 1"]),
        (one("{[1], [1, 0]}"), ["0 -> 1 -> 0"]),
        (one("{{'let', x, spawn}, x, [x, 1]}"), []),
        (one("[1 | {{'let', x, spawn}, [x, 2, x]}]"), ["2 -> x -> 2"]),
        (one("{1, 1, 1}", "{router, {0, 1}}. {router, {1, 1}}."), []),
        ("{sessions, [{a, {0, [1, 0]}}, {b, {2, [{wait, 150}, 3, 2]}}]}.", ["0 -> 1 -> 0", "2 -> 3 -> 2"]),
    ],
)
def test_verdicts(runner, scenario, cycles):
    outcome = runner.run(scenario)
    assert (outcome.verdict, outcome.cycles) == ("deadlock" if cycles else "terminated", cycles)
    assert sorted(event.path for event in runner.events if isinstance(event, Deadlock)) == cycles
    assert outcome.mistakes == 0


def test_services_live_where_they_were_placed(runner):
    runner.run(one("[1, 2, 3, 0]"))
    [deadlock] = [event for event in runner.events if isinstance(event, Deadlock)]
    place = runner.placement.setup.place
    assert [member.runtime for member in deadlock.cycle] == (
        ["python", "beam"] * 2 if place == "mixed" else [place] * 4
    )


def test_steps_come_in_the_order_of_their_causes(runner):
    outcome = runner.run(one("[1, {wait, 50}, 2]", "{router, {2, 1}}."))
    assert runner.steps("call", "reply", "cast", "wait", "done") == [
        *("s call 0", "0 call 1", "1 wait", "1 call 2", "2 reply 1", "1 call 2.1", "2.1 reply 1", "1 cast 2"),
        *("1 reply 0", "0 reply s", "s done"),
    ]
    assert runner.steps("lock")[0] == "0 lock 1"
    assert len(runner.steps("lock")) == len(runner.steps("unlock"))
    times = [event.at_ms for event in runner.events]
    assert times == sorted(times) and times[-1] >= 50
    assert (outcome.count("calls"), outcome.count("replies"), outcome.count("casts")) == (4, 4, 1)


def test_probes_go_against_the_calls(runner):
    runner.run(one("[1, 2, 0]"))
    assert set(runner.steps("probe")) == {"0 probe 2", "2 probe 1", "1 probe 0"}


def test_busy_workers_are_taken_in_turn(runner):
    sessions = ",".join(f"{{s{n}, {{1, {{wait, 100}}}}}}" for n in range(4))
    assert runner.run(f"{{router, {{1, 2}}}}. {{sessions, [{sessions}]}}.").verdict == "terminated"
    assert sorted(runner.steps("wait")) == ["1.1 wait", "1.1 wait", "1.2 wait", "1.2 wait"]


def test_a_session_that_can_finish_does_so_beside_a_deadlock(runner):
    runner.run("{sessions, [{a, {0, [1, 0]}}, {b, {2, {wait, 200}}}]}.")
    assert runner.steps("done") == ["b done"]


def test_the_time_limit(runner):
    assert runner.run(one("{wait, 60000}"), timeout=0.1).verdict == "timeout"
    assert runner.run("{sessions, [{a, {0, [0]}}, {b, {2, {wait, 60000}}}]}.", timeout=1).verdict == "deadlock"


_services = st.integers(0, 4).map(str)
PLANS = st.recursive(
    _services | st.just("{wait, 0, 3}"),
    lambda plans: st.builds("[{} | {}]".format, _services, plans) | st.builds("{{{}, {}}}".format, plans, plans),
    max_leaves=5,
)


@settings(max_examples=20, derandomize=True, deadline=None, suppress_health_check=list(HealthCheck))
@given(st.lists(st.tuples(_services, PLANS), min_size=1, max_size=3), st.booleans())
def test_monitors_agree_with_the_calls_of_any_scenario(runner, sessions, replicated):
    text = ",".join(f"{{s, {{{start}, {plan}}}}}" for start, plan in sessions)
    outcome = runner.run(f"{{sessions, [{text}]}}. " + "{router, {1, 2}}. " * replicated)
    assert outcome.mistakes == 0 and outcome.verdict != "timeout"
    assert (outcome.verdict == "terminated") == (outcome.count("calls") == outcome.count("replies"))


def test_generated_systems_deadlock_only_with_a_ring(runner):
    healthy = runner.run(generate(100, 1, ring_share=0))
    assert healthy.verdict == "terminated" and healthy.count("calls") > 200
    assert len(runner.run(generate(100, 1, pace_ms=600, ring_share=1)).cycles) == 1


def test_the_baseline_has_no_monitors_and_still_ends():
    runner = Runner(place="mixed", monitored=False)
    try:
        outcome = runner.run(one("[1, 2, 0]"))
        assert (outcome.verdict, outcome.cycles) == ("deadlock", ["0 -> 1 -> 2 -> 0"])
        assert {event.action for event in runner.events} == {"call"}
        assert outcome.count("probes", "proxy") == 0
    finally:
        runner.close()


def test_a_probe_delay_spares_short_waits_and_delays_the_report():
    async def run(text):
        async with open_placement(Setup(probe_delay=0.5)) as placement:
            return await run_once(placement, schema.from_text(text, "s.conf"), 0, 30)

    assert asyncio.run(run("{sessions, [{a, {0, [1, {wait, 9}]}}, {b, {2, [0]}}]}.")).count("probes") == 0
    [(formed, reported)] = asyncio.run(run(one("[1, 0]"))).detections
    assert reported - formed > 490


@pytest.mark.parametrize("spawned", [False, True], ids=["at the start", "in a plan"])
def test_an_interruption_while_services_start_logs_no_crash(monkeypatch, caplog, spawned):
    spawns = "{" + ", ".join(["{'let', x, spawn}"] * 500) + "}"
    scenario = schema.from_text(one(spawns), "s.conf") if spawned else generate(1000, 0)

    async def interrupted():
        command, started = asyncio.current_task(), itertools.count()

        async def init(self):
            if next(started) == 10:
                command.cancel()  # Ctrl-C does the same.

        monkeypatch.setattr(ScriptedService, "init", init)
        async with open_placement(Setup()) as placement:
            await run_once(placement, scenario, 0, 30)

    with pytest.raises(asyncio.CancelledError):
        asyncio.run(interrupted())
    # The module's `runner` lives on in another thread, and may yet log the end of an earlier test's deadlock.
    assert [record.getMessage() for record in caplog.records if record.thread == threading.get_ident()] == []


def test_the_call_log_takes_a_reply_before_its_call():
    call_log = CallLog([9])
    call_log.call(9, 0, 0)
    call_log.call(0, 1, 1)
    call_log.reply(1)
    call_log.call(1, 0, 2)
    assert call_log.cycles() == ([], False)
    call_log.call(1, 0, 3)
    assert call_log.cycles() == ([(0, 1)], True) and call_log.closed_at((0, 1)) == 3
