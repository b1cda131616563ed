"""Stages the scenes of pools and locks, and compares what ddbridge finds with what they deserve."""

import contextlib
from pathlib import Path

from bridge import Atom, Deadlock, Stalled, Suspected
from bridge.beam.channel import DirectChannel
from bridge.beam.cluster import Cluster
from bridge.detect.detector import Detector
from bridge.rules import catalogue
from bridge.rules.spelling import pid_text
from tests.support.recording import record
from tests.support.watching import checked, watching

HERE = Path(__file__).parent
KINDS = {"call", "start", "task", "global_lock", "mnesia_lock", "mnesia_restart"}  # A checkout may be a call too.


def start(cluster, scenes, code_paths=(), names=("shop", "depot")):
    """Connected nodes with the file of `scenes` loaded."""
    sources = [HERE.parent / "support/puppet.erl", HERE / "contention.erl", HERE / scenes]
    nodes = [cluster.beam(name, sources=sources, code_paths=code_paths, watch=False) for name in names]
    assert nodes[0].eval("pong = net_adm:ping(Peer), global:sync()", Peer=nodes[-1].name) == "ok"
    return nodes


def stage(node, peer, module, scenes):
    """For each verdict, the pids that each of its scenes names. `scenes` is a list, or a function that gives one."""
    staged = {"deadlock": [], "suspected": [], "ends_at": []}
    for name in node.rpc(module, scenes) if isinstance(scenes, str) else scenes:
        if (
            deserved := node.eval("Module:Scene(Peer)", Module=Atom(module), Scene=Atom(name), Peer=peer.name)
        ) != "quiet":
            staged[deserved[0]].append(deserved[1])
    return staged


@contextlib.asynccontextmanager
async def surveying(cluster, node):
    """The node's `Cluster`, whose survey makes a pass only when it is told to."""
    detector = Detector()
    nodes = Cluster([node.name], detector, lambda n: DirectChannel(n, cluster.cookie, cluster.network), follow=False)
    try:
        await nodes.join([node.name])
        yield nodes
    finally:
        await nodes.stop()
        await detector.close()
        await nodes.close()


def addresses(pids):
    return sorted((pid.node, pid_text(pid)) for pid in pids)


def members(report):
    return sorted((member.node, member.pid) for member in (*report.cycle, *report.knot))


def assert_cycles(staged, events):
    for verdict, kind in (("deadlock", Deadlock), ("suspected", Suspected)):
        found = sorted(members(event) for event in events if isinstance(event, kind))
        deserved = sorted(map(addresses, staged[verdict]))
        assert found == deserved, f"{verdict}: found {found}, and not {deserved}"


def is_in_scene(glance):
    """The node's own waiters, and the holders that only hold, would double the size of a recording."""
    return any(kind.name in KINDS for kind in catalogue.kinds_of(glance.posture))


def assert_deserved(cluster, node, staged, recording=None):
    """Both `check` and `attach` find exactly the staged cycles, and the long waits end where they should."""
    with watching(cluster, node) as watch:
        result = checked(cluster, node)
        assert result.verdict != "unknown", result.reason
        assert_cycles(staged, result.events)
        ends = {(event.end.node, event.end.pid) for event in result.events if isinstance(event, Stalled)}
        assert ends >= {end for pids in staged["ends_at"] for end in addresses(pids)}, ends
        for verdict in ("deadlock", "suspected"):
            if staged[verdict]:
                watch.wait_for(verdict, len(staged[verdict]))
        assert_cycles(staged, watch.events)
        assert not watch.of("resolved")
    if recording:
        record(cluster, node, recording, deadlocks=staged["deadlock"], suspicions=staged["suspected"], only=is_in_scene)
    return result


def assert_silent_under_churn(cluster, node, with_worker):
    node.eval(f"contention:churn({with_worker}, 2000)")
    with watching(cluster, node, probe_delay=0) as watch:
        for _ in range(2):
            assert all(isinstance(event, Stalled) for event in checked(cluster, node).events)
        assert [event.event for event in watch.events] == ["attached"]
