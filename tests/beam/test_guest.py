"""What ddbridge does to a node that it visits, and that it leaves nothing there."""

import random
import signal
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from bridge import Atom, BridgeError
from bridge.beam import bytecode
from tests.support import cycle_names, eventually
from tests.support.commands import Running, attached
from tests.support.watching import checked, traces, watching

RING = "puppet:ring([puppet:start(a), puppet:start(b)])"


@pytest.mark.parametrize("ending", [signal.SIGKILL, signal.SIGTERM, signal.SIGINT])
def test_nothing_stays_when_the_last_ddbridge_leaves(cluster, shop, ending):
    shop.eval(RING)
    before = shop.eval("processes()")
    with attached(cluster, shop.name) as first, attached(cluster, shop.name) as second:
        assert first.next("deadlock")["id"] == second.next("deadlock")["id"] == checked(cluster, shop).deadlocks[0].id
        first.kill()
        shop.eval("puppet:ring([puppet:start(c), puppet:start(d)]), put(new, processes() -- Before)", Before=before)
        assert cycle_names(second.next("deadlock")) == {"c", "d"}
        assert traces(shop)
        second.process.send_signal(ending)
        assert second.process.wait(20) == (-signal.SIGKILL if ending == signal.SIGKILL else 0)
    eventually(lambda: not traces(shop))
    eventually(lambda: len(shop.eval("processes() -- Before", Before=before)) == 3)  # c, d and their client


def test_nothing_stays_after_a_kill_at_any_moment(cluster, shop):
    moments = random.Random(3)
    for _ in range(6):
        with Running(cluster, "attach", shop.name):
            eventually(lambda: len(shop.rpc("erlang", "nodes", Atom("hidden"))) > 1)
            time.sleep(moments.uniform(0, 0.05))
        eventually(lambda: len(shop.rpc("erlang", "nodes", Atom("hidden"))) == 1 and not traces(shop))


def test_visits_make_no_atoms_no_files_and_no_traces(cluster, shop):
    shop.eval(RING)
    state = """
        {erlang:system_info(atom_count), file:list_dir("."), erlang:trace_info(new, flags), seq_trace:get_system_tracer(),
         erlang:system_monitor(), erlang:trace_info(whereis(a), flags), erlang:system_info(multi_scheduling)}"""

    def visit():
        assert len(checked(cluster, shop).deadlocks) == 1
        eventually(lambda: not traces(shop))
        return shop.eval(state)

    visit()
    assert [visit() for _ in range(4)] == [shop.eval(state)] * 4
    assert shop.output == ""


def test_checks_that_arrive_and_leave_at_once_all_succeed(cluster, shop):
    shop.eval(RING)
    with ThreadPoolExecutor(4) as pool:
        results = list(pool.map(lambda _: checked(cluster, shop), range(16)))
    assert len({result.deadlocks[0].id for result in results}) == 1
    eventually(lambda: not traces(shop))


def test_a_frozen_ddbridge_does_not_hinder_another(cluster, shop):
    with attached(cluster, shop.name) as frozen:
        frozen.process.send_signal(signal.SIGSTOP)
        shop.eval(RING)
        assert len(checked(cluster, shop).deadlocks) == 1
        frozen.process.send_signal(signal.SIGCONT)
        assert cycle_names(frozen.next("deadlock")) == {"a", "b"}


def test_nonsense_sent_to_the_agent_does_not_end_it(cluster, shop):
    with watching(cluster, shop) as watch:
        agent = shop.eval("whereis(ddbridge)")
        answers = shop.eval("""
            [ddbridge ! M || M <- [x, {'$gen_cast', {probe, 1, 2}}, {'$gen_cast', {forward, 1, 2}}, {'$gen_call', x, y}]],
            [gen_server:call(ddbridge, R) || R <- [x, {attest, x, [y]}, {look, [{1, 2, 3}]}, {describe, x}, {proxy, x, y}]]""")
        assert [answer[0] for answer in answers] == ["error"] * 5
        shop.eval(RING)
        watch.wait_for("deadlock")
        assert shop.eval("whereis(ddbridge)") == agent


def test_a_host_without_bytecode_has_the_node_compile_the_agent(with_elixir, cluster, monkeypatch):
    monkeypatch.setattr(bytecode, "from_this_host", lambda: None)
    node = cluster.beam(watch=False)
    node.eval(RING)
    assert len(checked(cluster, node).deadlocks) == 1

    bare = cluster.beam("bare", watch=False)
    bare.eval("code:del_path(compiler)")
    with pytest.raises(BridgeError, match="the node has no compiler"):
        checked(cluster, bare)


def test_reports_hold_no_payload_and_no_state(cluster, shop):
    shop.eval("""
        {A, B} = {puppet:start(a, #{password => hunter2}), puppet:start(b)},
        puppet:tell(A, fun() -> puppet:do(B, fun() -> gen_server:call(A, {card, 4111111111111111}, infinity) end) end)""")
    report = repr(eventually(lambda: checked(cluster, shop).deadlocks))
    assert "hunter2" not in report
    assert "4111111111111111" not in report
