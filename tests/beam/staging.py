"""Stages the scenes in tests/beam/waits, and compares reports with what they deserve.

A module of scenes lists them in groups: `stuck` (each is a deadlock), `suspected`, `healthy` (a long wait at most),
`shown` (a long wait with nobody behind it) and `quiet` (nothing to report). A scene takes a second node, or else the
argument with which it is listed. It returns some of its members, each with the kind of wait that it is in.
"""

import contextlib
from pathlib import Path
from typing import NamedTuple

from bridge import Atom, Pid
from tests.support import cycle_names, cycles, eventually
from tests.support.watching import checked, watching

SUPPORT, SCENES = Path(__file__).parents[1] / "support", Path(__file__).parent / "waits"
ERLANG = [SUPPORT / "*.erl", SCENES / "*.erl"]


class Staged(NamedTuple):
    pid: Pid
    printed: str
    waits: str

    def is_(self, member):
        return (member.node, member.pid) == (self.pid.node, self.printed)


def two_nodes(cluster, sources=ERLANG, **options):
    nodes = [cluster.beam(name, sources=sources, watch=False, **options) for name in ("shop", "depot")]
    assert nodes[0].eval("pong = net_adm:ping(Depot), global:sync()", Depot=nodes[1].name) == "ok"
    return nodes


def stage(nodes, module, scenes):
    """Starts a group of scenes, or those in a list, and returns the members of each."""
    staged = {}
    for scene in nodes[0].rpc(module, scenes) if isinstance(scenes, str) else scenes:
        name, argument = scene if isinstance(scene, tuple) else (scene, nodes[-1].name)
        rows = nodes[0].eval("staging:stage(M, F, A)", M=Atom(module), F=Atom(name), A=Atom(argument))
        staged[scene] = [Staged(pid, printed.decode(), waits) for pid, printed, waits in rows]
    return staged


def member_of(report, staged):
    return next((member for member in (*report.cycle, *report.knot) if staged.is_(member)), None)


def by_scene(staged, reports):
    """The report of each scene that has exactly one, with its members in the right kinds of wait."""

    def fits(report, members):
        return all((found := member_of(report, each)) and found.waits == each.waits for each in members)

    found = {scene: [report for report in reports if fits(report, members)] for scene, members in staged.items()}
    return {scene: theirs[0] for scene, theirs in found.items() if len(theirs) == 1}


def assert_found(cluster, nodes, module, group):
    """`attach` reports each scene as it forms, and `check` once it stands. Returns the members and `check`'s reports."""
    event = "deadlock" if group == "stuck" else "suspected"
    with watching(cluster, nodes[0]) as watch:
        staged = stage(nodes, module, group)
        result = checked(cluster, nodes[0])
        reports = by_scene(staged, [report for report in result.events if report.event == event])
        assert not (missed := staged.keys() - reports.keys()), f"{missed} in {_summary(result)}"
        assert len(cycles(result.events)) == len(staged), _summary(result)
        with contextlib.suppress(AssertionError):
            eventually(lambda: by_scene(staged, watch.of(event)).keys() == staged.keys())
        assert not (missed := staged.keys() - by_scene(staged, watch.of(event)).keys()), f"attach missed {missed}"
        assert event == "deadlock" or not watch.of("deadlock")
    return staged, reports


def assert_no_cycle(cluster, nodes, module, group="healthy"):
    """Returns the members and the result of `check`."""
    with watching(cluster, nodes[0], probe_delay=0) as watch:
        staged = stage(nodes, module, group)
        result = checked(cluster, nodes[0])
        assert cycles(result.events) == [], _summary(result)
        assert result.verdict == ("clear" if group == "quiet" else "waiting"), _summary(result)
        nodes[0].eval("puppet:ring([puppet:start(a), puppet:start(b)])")  # Shows that the watcher was looking.
        watch.wait_for("deadlock")
        assert [cycle_names(report) for report in cycles(watch.events)] == [{"a", "b"}]
    return staged, result


def _summary(result):
    def members(event):
        return [event.end] if event.event == "stalled" else getattr(event, "cycle", ())

    events = [(event.event, *((member.pid, member.waits) for member in members(event))) for event in result.events]
    return f"{result.verdict} ({result.reason}): {events}"
