"""A deadlock among processes that are costly to read is never called clear, and reading never harms the node."""

from pathlib import Path

import pytest

from bridge import Atom, Suspected
from tests.support import cycle_names, eventually
from tests.support.watching import checked, watching

HERE = Path(__file__).parent
RING = "puppet:ring([puppet:start(a), puppet:start(b)]), [costly:await_call(whereis(N)) || N <- [a, b]]"


@pytest.fixture
def start(cluster):
    def start(name="shop", args=()):
        return cluster.beam(name, sources=[HERE.parent / "support", HERE / "costly.erl"], args=args, watch=False)

    return start


def stuck(node, scene):
    node.eval("costly:Scene(), [costly:await_call(whereis(Name)) || Name <- [a, b]]", Scene=Atom(scene))
    return node


def peak_megabytes(node):
    status = dict(line.split(":", 1) for line in Path(f"/proc/{node.os_pid}/status").read_text().splitlines())
    return int(status["VmHWM"].split()[0]) // 1024


PROVED = ["large_state", "piled_up", "deep_stack", "deep_over_little", "deep_and_piled_up", "sensitive_caller"]


@pytest.mark.parametrize("scene", [*PROVED, "among_clients"])
def test_it_is_proved_within_the_bound_on_memory(cluster, start, scene):
    node = stuck(start(), scene)
    before = peak_megabytes(node)
    result = checked(cluster, node)
    assert [cycle_names(report) for report in result.deadlocks] == [{"a", "b"}]
    assert peak_megabytes(node) - before <= 256
    with watching(cluster, node) as watch:
        assert watch.wait_for("deadlock").id == result.deadlocks[0].id


@pytest.mark.parametrize("scene", ["crossed_beside_literal", "deep_among_monitors"])
def test_what_is_too_costly_is_unknown_until_asked_for(cluster, start, scene):
    node = stuck(start(), scene)
    before = peak_megabytes(node)
    result = checked(cluster, node)
    assert (result.verdict, peak_megabytes(node) - before <= 64) == ("unknown", True)
    assert "too large to read safely" in result.reason
    assert "--thorough" in result.reason
    assert [cycle_names(event) for event in result.events if isinstance(event, Suspected)] == [{"a", "b"}]
    assert [cycle_names(report) for report in checked(cluster, node, thorough=True).deadlocks] == [{"a", "b"}]


def test_a_hidden_mailbox_is_not_taken_for_an_empty_one(cluster, start):
    result = checked(cluster, stuck(start(), "both_sensitive"), thorough=True)
    assert (result.verdict, "sensitive" in result.reason) == ("unknown", True)


HEALTHY = ["deep_over_literal", "deep_over_table", "integer_in_caller", "integer_among_monitors", "integer_in_idle_end"]


@pytest.mark.parametrize("scene", HEALTHY)
def test_a_costly_process_on_a_healthy_node_is_never_read(cluster, start, scene):
    node, peer = start(), start("peer")
    node.eval("costly:Scene(Far), put(reads, costly:note_reads())", Scene=Atom(scene), Far=peer.rpc("puppet", "start"))
    eventually(lambda: checked(cluster, node).verdict == "waiting")
    with watching(cluster, node, long_wait=0.2) as watch:
        watch.wait_for("stalled")
    read = node.eval("gen_server:call(get(reads), read)")
    assert read  # The staged wait of the self-test is among them, so reads are seen.
    assert node.eval("whereis(a)") not in read


@pytest.mark.parametrize(
    ("module", "old", "new", "problem"),
    [
        ("gen", "do_call", "do_cell", "the caller's wait"),
        ("gen_server", "handle_msg", "handle_mug", "the server handle"),
    ],
)
def test_other_internals_give_unknown_also_on_a_healthy_node(cluster, start, module, old, new, problem):
    node = start()
    node.rpc("costly", "rename", Atom(module), Atom(old), Atom(new))
    result = checked(cluster, node)
    assert (result.verdict, problem in result.reason) == ("unknown", True)
    with watching(cluster, node) as watch:
        assert problem in watch.wait_for("warning").reason


def test_with_frame_pointers(cluster, start):
    node = start(args=["+JPperf", "map"])
    Path(f"/tmp/perf-{node.os_pid}.map").unlink(missing_ok=True)
    node.eval(RING)
    assert checked(cluster, node).verdict == "deadlock"


@pytest.mark.parametrize("flags", ["[local, call_time]", "[local]"])
def test_under_a_profilers_tracing(cluster, start, flags):
    node = start()
    node.eval(f"""
        code:ensure_loaded(puppet), Drop = fun Again() -> receive _ -> Again() end end,
        erlang:trace(new_processes, true, [call, return_to, {{tracer, spawn(Drop)}}]),
        Spec = case {flags} of [local] -> [{{'_', [], [{{exception_trace}}]}}]; _ -> true end,
        [erlang:trace_pattern({{M, '_', '_'}}, Spec, {flags}) || M <- [gen, gen_server, puppet]], {RING}""")
    assert checked(cluster, node).verdict == "deadlock"


def test_every_process_of_ours_has_a_heap_limit(cluster, start):
    node = start()
    before = node.eval("processes()")
    with watching(cluster, node):
        limits = node.eval(
            """[maps:get(size, Limit) || Pid <- processes() -- Before, {_, Stack} <- [process_info(Pid, current_stacktrace)],
                lists:keymember(ddbridge_guest, 1, Stack), {_, Limit} <- [process_info(Pid, max_heap_size)]]""",
            Before=before,
        )
    assert len(limits) >= 4  # They are the loader, the agent, the sweeper and the proxy.
    assert all(limits)


def test_a_large_crowd_is_listed_whole(cluster, start):
    node = start()
    node.eval(RING)
    node.eval("[costly:await_call(Pid) || Pid <- [spawn(scenes:ask(a)) || _ <- lists:seq(1, 12000)]], ok")
    (deadlock,) = checked(cluster, node).deadlocks
    assert len({member.pid for member in deadlock.blocked}) == len(deadlock.blocked) == 12001
    with watching(cluster, node) as watch:
        assert len(watch.wait_for("deadlock").blocked) == 12001
