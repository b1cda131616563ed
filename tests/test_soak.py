"""Nodes are killed, frozen and restarted under load. DDBRIDGE_SOAK_ROUNDS makes it a long run."""

import asyncio
import contextlib
import os
import random
from pathlib import Path

import pytest

from bridge import Atom, CallError, Watcher
from tests.support import Hop, eventually

pytestmark = [pytest.mark.ddbridge(watch=False), pytest.mark.timeout(3600)]

# Calls only ever go from a lower rung to a higher one, so the load itself cannot deadlock.
LOAD = """
    Pass = fun Keep() -> {Pid, Ref} = spawn_monitor(fun() -> catch puppet:through(Ladder, 300) end),
                         receive {'DOWN', Ref, _, _, _} -> timer:sleep(2), Keep() end end,
    Child = #{id => rung, start => {puppet, start_link, [rung, #{}]}},
    {ok, Sup} = supervisor:start_link(behaviours, {#{intensity => 100000, period => 1}, [Child]}), unlink(Sup),
    [spawn(Pass) || _ <- [1, 2, 3]]
"""


class Rung(Hop):
    async def handle_call(self, request, caller):
        with contextlib.suppress(CallError):
            return await super().handle_call(request, caller)


def test_no_false_deadlock_no_missed_one_and_no_leak(ddbridge_cluster):
    cluster, chance = ddbridge_cluster, random.Random(9)
    beams = [cluster.beam(name, args=["-kernel", "logger_level", "none"]) for name in ("one", "two")]
    python = cluster.python()
    python.start(Rung(), "rung")
    ladder = [(Atom("rung"), node.name) for node in (beams[0], python, beams[1])]

    async def resources():
        router = python.node._requester.router
        held = sum(len(process.watchers) + len(process.links) for process in router.processes())
        tables = (len(router.monitors), len(router.replies), held, len(python.node._detector.monitors.waiting))
        return len(asyncio.all_tasks()), len(list(Path("/proc/self/fd").iterdir())), *tables

    def kill_all():
        for beam in beams:
            beam.kill()

    kill_all()
    baseline = python.run(resources())
    for beam in beams:
        beam.restart()
        beam.eval(LOAD, Ladder=ladder)

    events, planted = [], []
    watcher = Watcher([beam.name for beam in beams], cluster.cookie, network=cluster.network, probe_delay=0)
    watcher.subscribe(events.append)
    python.run(watcher.__aenter__())
    for round_ in range(int(os.environ.get("DDBRIDGE_SOAK_ROUNDS", "6"))):
        victim = chance.choice(beams)
        if round_ % 3 == 0:
            victim.restart()
            victim.eval(LOAD, Ladder=ladder)
        elif round_ % 3 == 1:
            victim.freeze()
            python.run(asyncio.sleep(chance.uniform(0.4, 1.2)))  # Longer than the load's timeouts.
            victim.thaw()
        else:
            victim.eval("[disconnect_node(N) || N <- nodes(connected), N =/= 'ddbridge_test@127.0.0.1']")

        names = [f"planted_{round_}_{place}" for place in range(3)]
        ring = [beam.eval("puppet:start(Name)", Name=Atom(name)) for beam, name in zip(beams, names, strict=False)]
        ring.append(python.start(Hop(), names[2]))
        beams[0].eval("puppet:ring(Ring)", Ring=chance.sample(ring, 3))
        planted.append(set(names))
        eventually(lambda: len([event for event in events if event.event == "deadlock"]) >= len(planted), 40)

    assert [{member.name for member in e.cycle} for e in events if e.event in ("deadlock", "suspected")] == planted
    kill_all()
    eventually(lambda: not watcher.deadlocks)
    python.run(watcher.__aexit__())
    eventually(lambda: all(now <= then for now, then in zip(python.run(resources()), baseline, strict=True)))
