"""What a report says of its members, and of the ends of long waits."""

from pathlib import Path

import pytest

from bridge import Stalled
from bridge.report.text.reports import plain_text
from tests.support import eventually
from tests.support.watching import checked, watching

HERE = Path(__file__).parent


def deadlock_of(cluster, node):
    (deadlock,) = eventually(lambda: checked(cluster, node).deadlocks)
    return deadlock


def stalls_of(cluster, node):
    return {event.end.label: event for event in checked(cluster, node).events if isinstance(event, Stalled)}


def test_child_ids_labels_applications_and_requests(cluster, shop):
    shop.eval("""
        Spec = fun(Id, Restart) -> (behaviours:child(#{}))#{id => Id, restart => Restart} end,
        ok = behaviours:application(store, [Spec({shard, 3}, permanent), Spec(job, temporary)]),
        Children = [Pid || {_, Pid, _, _} <- lists:sort(supervisor:which_children(store))],
        Cart = puppet:start(), puppet:do(Cart, fun() -> put('$process_label', {cart, <<"ann">>}) end),
        puppet:ring(Children ++ [Cart, puppet:start()])""")
    members = {member.label: member for member in deadlock_of(cluster, shop).cycle}
    job, shard, cart = (members.pop(label) for label in ("job", "{shard,3}", '{cart,<<"ann">>}'))
    (nameless,) = members.values()
    assert (shard.known_as, shard.application, shard.supervisor) == (("child {shard,3} of store",), "store", "store")
    assert (job.known_as, job.supervisor) == (("child job of store",), None)
    assert (cart.known_as, cart.application) == (('label {cart,<<"ann">>}',), None)
    assert nameless.known_as[0].startswith("started by ")
    assert {member.request for member in (job, shard, cart, nameless)} == {"{hop,_,_}"}
    assert shard.own_frame.startswith("puppet:handle_call/3 (puppet.erl:")


def test_a_crowd_with_no_frame_of_its_own_is_known_by_its_request(cluster, shop):
    shop.eval("""
        puppet:ring([puppet:start(a), puppet:start(b)]), timer:sleep(100),
        [spawn(gen_server, call, [a, {echo, <<"hunter2">>}, infinity]) || _ <- lists:seq(1, 5)]""")
    blocked = deadlock_of(cluster, shop).blocked
    assert [member.request for member in blocked if not member.own_frame] == ["{echo,_}"] * 5


def test_a_via_name_is_learnt_from_its_caller(cluster):
    node = cluster.beam(sources=[HERE.parent / "support", HERE / "costly.erl"], watch=False)
    node.eval(
        """puppet:start(b), costly:nested(puppet:start(a), {via, costly, {room, <<"41">>}}, fun costly:plainly/1)"""
    )
    names = {member.name: member.known_as for member in deadlock_of(cluster, node).cycle}
    assert names["b"][0] == 'name {room,<<"41">>} via costly'


def test_a_registry_key_and_the_own_frame_under_a_deep_library(with_elixir, cluster):
    node = cluster.beam(sources=[HERE.parent / "support", HERE / "rooms.ex"], watch=False)
    node.rpc("Elixir.Rooms", "deadlock")
    deadlock = deadlock_of(cluster, node)
    rooms = {member.label: member for member in deadlock.cycle}
    assert rooms['"lobby"'].known_as == ('key "lobby" in the Registry Rooms.Names',)
    assert rooms["{:room, 7}"].supervisor == "Rooms.Supervisor"
    assert rooms['"lobby"'].own_frame == "Rooms.handle_cast/2"
    assert "hunter2" not in repr(deadlock)


def test_a_cycle_through_an_application_starts_at_the_programs_own_code(cluster, shop):
    shop.eval("scenes:application_start(node())")
    first, master, top, *_ = deadlock_of(cluster, shop).cycle
    assert (master.label, top.label) == ("the master of application starts", "the top process of application starts")
    assert (first.module, first.resource) == ("puppet", "application starts to start")


def test_a_cycle_is_not_called_endless_while_a_supervisor_waits_to_kill_a_member(cluster, shop):
    shop.eval("""
        Ring = fun() -> puppet:through([other, self()], infinity) end, puppet:start(other),
        ok = behaviours:application(store, [behaviours:child(#{terminate => Ring})]), spawn(application, stop, [store])""")
    text = plain_text(eventually(lambda: (found := deadlock_of(cluster, shop)).blocked and found))
    assert ("may yet kill its child" in text, "will not end" in text) == (True, False)


def test_the_ends_of_long_waits_beside_a_deadlock(cluster, shop):
    shop.eval("""
        Call = fun(Name, Handler) -> puppet:start(Name), spawn(gen_server, call, [Name, {return, Handler}, infinity]) end,
        Call(working, fun Again(F, S) -> lists:seq(1, 5000), timer:sleep(1), Again(F, S) end),
        Call(deferring, fun(From, State) -> {noreply, State#{later => [From]}} end),
        Call(forgetful, fun(_, State) -> {noreply, State} end),
        Call(blocked, fun(_, _) -> monitor(process, whereis(forgetful)), puppet:hang() end),
        register(postponing, Machine = behaviours:machine()), spawn(gen_statem, call, [Machine, postpone]),
        sys:suspend(puppet:start(paused)), spawn(scenes:ask(paused)),
        puppet:ring([puppet:start(a), puppet:start(b)])""")
    stalls = eventually(lambda: len(found := stalls_of(cluster, shop)) == 6 and found)
    expected = {
        "working": ("working", "reductions a second"),
        "deferring": ("idle", "has deferred these replies"),
        "postponing": ("idle", "has postponed these requests"),
        "forgetful": ("idle", "no trace of the request"),
        "paused": ("blocked", "sys:resume"),
        "blocked": ("blocked", "in puppet:hang/0, a wait that ddbridge cannot follow. It monitors forgetful."),
    }
    for name, (state, words) in expected.items():
        assert (name, stalls[name].state, len(stalls[name].blocked)) == (name, state, 1)
        assert words in stalls[name].detail
        assert "init waits for" not in stalls[name].detail


def test_a_waiter_is_listed_only_behind_what_it_waits_for(cluster, shop):
    shop.eval("""
        puppet:ring([puppet:start(a), puppet:start(b)]), puppet:start(slow),
        puppet:tell(puppet:start(watchful), fun() -> monitor(process, whereis(a)), puppet:do(slow, fun puppet:hang/0) end)""")
    deadlock, stall = eventually(lambda: len(events := checked(cluster, shop).events) == 2 and events)
    assert [member.name for member in deadlock.blocked] == [None]
    assert (stall.end.name, [member.name for member in stall.blocked]) == ("slow", ["watchful"])


def test_calls_that_keep_finishing_are_no_long_wait(cluster, shop):
    shop.eval("S = puppet:start(), spawn(fun Again() -> puppet:do(S, fun() -> timer:sleep(300) end), Again() end)")
    assert [checked(cluster, shop).verdict for _ in range(2)] == ["clear", "clear"]


def test_a_boot_that_has_not_finished(cluster):
    hangs = "behaviours:application(slow, [behaviours:child(#{init => fun puppet:hang/0})])"
    ready = 'io:format("~nddbridge: ready~n")'  # The fixture's own line comes after this one, and never runs.
    node = cluster.beam(args=["-eval", f"{ready}, {hangs}"], watch=False)
    (stall,) = eventually(lambda: stalls_of(cluster, node)).values()
    assert "has not finished its boot" in stall.detail


def test_a_shutdown_that_has_not_finished(cluster, shop):
    shop.eval("behaviours:application(slow, [behaviours:child(#{terminate => fun puppet:hang/0})]), init:stop()")
    (stall,) = eventually(lambda: stalls_of(cluster, shop)).values()
    assert "has not finished its shutdown" in stall.detail


def test_a_watcher_reports_a_long_wait_once_and_its_end(cluster, shop):
    with watching(cluster, shop, long_wait=0.3) as watch, watching(cluster, shop) as quiet:
        shop.eval("puppet:start(slow), spawn(puppet, do, [slow, fun() -> receive go -> ok end end])")
        stall = watch.wait_for("stalled")
        shop.eval("spawn(scenes:ask(slow)), puppet:start(other), spawn(puppet, do, [other, fun puppet:hang/0])")
        assert (stall.end.name, watch.wait_for("stalled", 2).end.name) == ("slow", "other")
        shop.eval("slow ! go")
        assert watch.wait_for("resolved").id == stall.id
        assert (len(watch.of("stalled")), quiet.of("stalled")) == (2, [])


@pytest.mark.parametrize(
    ("outer", "inner", "first"), [(500_000, 600_000, "a"), (600_000, 600_000, "a"), (600_000, 500_000, None)]
)
def test_a_timeout_is_named_only_if_it_is_known_to_be_the_first(cluster, shop, outer, inner, first):
    """`check` cannot know when a wait began, only that a's call came before b's."""
    shop.eval(
        """{A, B} = {puppet:start(a), puppet:start(b)},
        puppet:tell(A, fun() -> puppet:do(B, fun() -> gen_server:call(A, {echo, 1}, Inner) end, Outer) end)""",
        Inner=inner,
        Outer=outer,
    )
    member = deadlock_of(cluster, shop).first_timeout
    assert (member and member.name) == first
