"""A dump is of one instant, and several dumps are not. Neither may lead to a claim that the files do not prove."""

import re

import pytest

from tests.dump.dumping import checked_dumps, checked_text, cycle_labels, dumped, dumped_at_once, of_kind
from tests.support import eventually

# `stock` answers early and calls back, and `orders` has yet to take that answer.
EARLY_ANSWER = """
    {Orders, Stock} = {puppet:start(orders), puppet:start(stock)},
    Answer = fun(From, _) -> Hold(Orders), gen_server:reply(From, ok), gen_server:call(Orders, {echo, x}, infinity) end,
    puppet:tell(Orders, fun() -> gen_server:call(Stock, {return, Answer}, infinity) end)
"""


def until_queued(node, name, count):
    eventually(lambda: node.eval(f"process_info(whereis({name}), message_queue_len)")[1] == count)


def flags_of(path, name):
    return re.search(rb"(?s)\nName: %b\n.*?\nInternal State: ([^\n]*)" % name, path.read_bytes())[1]


def with_flags(text, name, flags=b"SIG_IN_Q | ACTIVE_SYS"):
    """The dump as it would be if signals had just come for this process."""
    return re.sub(
        rb"(?s)State: Waiting(\nName: %b\n.*?\nInternal State: )" % name, rb"State: Scheduled\1%b | " % flags, text
    )


def ring(*nodes):
    """Deadlocks a server on each node: `a` on the first, `b` on the second, and so on."""
    addresses = [
        node.eval(f"puppet:start({name}), {{{name}, node()}}") for node, name in zip(nodes, "abc", strict=False)
    ]
    nodes[0].rpc("puppet", "ring", addresses)
    until_queued(nodes[0], "a", 1)


def test_a_reply_that_lies_in_the_mailbox_of_its_caller_ends_the_wait(shop, tmp_path):
    shop.eval("Hold = fun erlang:suspend_process/1," + EARLY_ANSWER)
    until_queued(shop, "orders", 2)
    (path,) = dumped(tmp_path, shop)
    result = checked_dumps(path)
    assert cycle_labels(result) == cycle_labels(result, "suspected") == []
    flags = flags_of(path, b"orders")
    assert b"ACTIVE" in flags.split(b" | ")  # The reader relies on this sign of mail that has not been tried.


@pytest.mark.parametrize("flag", [b"SIG_IN_Q | ACTIVE_SYS", b"NMSG_SIG_IN_Q | ACTIVE_SYS", b"SIG_Q"])
def test_a_caller_with_unlisted_signals_and_new_mail_may_have_its_reply(sample, tmp_path, flag):
    result = checked_text(tmp_path, with_flags(sample.text, b"orders", flag + b" | ACTIVE"))
    assert (result.verdict, cycle_labels(result, "suspected")) == ("unknown", [{"orders", "stock"}])
    assert "only just arrived" in result.reason


def test_unlisted_signals_hold_no_reply_if_the_caller_has_slept_since_the_call_back(sample, tmp_path):
    text = with_flags(with_flags(sample.text, b"orders"), b"stock")
    assert cycle_labels(checked_text(tmp_path, text)) == [{"orders", "stock"}]


@pytest.mark.parametrize(
    ("timeout", "replies", "verdicts"),
    [
        ("infinity", "false", {"deadlock"}),
        ("infinity", "true", {"clear"}),
        ("600000", "false", {"unknown"}),
        ("600000", "true", {"unknown", "clear"}),
    ],
)
def test_signals_that_a_ring_has_yet_to_handle_matter_only_if_its_calls_have_aliases(
    shop, tmp_path, timeout, replies, verdicts
):
    shop.eval(f"""
        [A, B, C] = [puppet:start(Name) || Name <- [a, b, c]],
        {{Me, Timeout}} = {{self(), {timeout}}},
        Close = fun(From, _) -> Me ! {{from, From}}, gen_server:call(A, {{echo, x}}, Timeout) end,
        puppet:tell(A, fun() -> puppet:do(B, fun() -> gen_server:call(C, {{return, Close}}, Timeout) end, Timeout) end),
        receive {{from, Sender}} -> put(from, Sender) end""")
    until_queued(shop, "a", 1)
    eventually(lambda: shop.eval("[P || P <- [a, b, c], process_info(whereis(P), status) =/= {status, waiting}]") == [])
    signals = f"[monitor(process, P) || P <- [a, b, c]], {replies} andalso gen_server:reply(get(from), ok)"
    path = dumped_at_once(tmp_path, shop, signals)
    assert flags_of(path, b"b").count(b"SIG_")
    assert checked_dumps(path).verdict in verdicts


def test_a_call_back_to_another_process_does_not_rule_out_an_unlisted_reply(shop, tmp_path):
    shop.eval("puppet:ring([puppet:start(a), puppet:start(b), puppet:start(c)], 600000)")
    until_queued(shop, "a", 1)
    (path,) = dumped(tmp_path, shop)
    assert checked_text(tmp_path, with_flags(path.read_bytes(), b"b")).verdict == "unknown"
    assert checked_text(tmp_path, with_flags(path.read_bytes(), b"c")).verdict == "deadlock"


def test_a_cycle_that_outlived_the_connection_in_both_dumps_is_reported_once(shop, depot, tmp_path):
    ring(shop, depot)
    first, second = dumped(tmp_path, shop, depot)
    second.write_bytes(with_flags(second.read_bytes().replace(b"\n=visible_node:", b"\n=not_connected:"), b"b"))
    result = checked_dumps(first, second)
    assert (cycle_labels(result), cycle_labels(result, "suspected")) == ([{"a", "b"}], [])


def test_a_caller_that_is_only_about_to_look_at_its_mail_still_waits(sample, tmp_path):
    text = sample.text.replace(b"State: Waiting\nName: orders\n", b"State: Scheduled\nName: orders\n")
    assert checked_text(tmp_path, text).verdict == "deadlock"


def test_the_function_of_a_running_process_proves_nothing(sample, tmp_path):
    result = checked_text(tmp_path, sample.text.replace(b"Waiting\nName: orders\n", b"Running\nName: orders\n"))
    assert (result.verdict, "was running" in result.reason) == ("unknown", True)


def test_a_call_back_on_the_same_connection_proves_a_cycle_between_two_dumps(shop, depot, tmp_path):
    ring(shop, depot)
    assert cycle_labels(checked_dumps(*dumped(tmp_path, shop, depot))) == [{"a", "b"}]


def test_among_three_dumps_a_reply_may_have_been_on_its_way(cluster, shop, depot, tmp_path):
    ring(shop, depot, third := cluster.beam("third", watch=False))
    result = checked_dumps(*dumped(tmp_path, shop, depot, third))
    assert (result.verdict, cycle_labels(result, "suspected")) == ("suspected", [{"a", "b", "c"}])
    assert "not of one instant" in of_kind(result, "suspected")[0].reason


def test_a_wait_on_a_node_with_no_dump_is_uninspected(shop, depot, tmp_path):
    ring(shop, depot)
    result = checked_dumps(*dumped(tmp_path, shop))
    (missing,) = of_kind(result, "uninspected")
    assert (missing.node, missing.blocked[0].name) == (depot.name, "a")
    assert (result.verdict, result.complete, depot.name in result.reason) == ("unknown", False, True)
    assert not of_kind(result, "suspected")  # Nothing shows who is behind the name `b`.


def test_such_a_wait_hides_no_cycle_if_nothing_there_waits_for_the_waiter(shop, depot, tmp_path):
    depot.eval("puppet:tell(puppet:start(b), fun puppet:hang/0)")
    shop.eval("spawn(puppet, through, [[{b, Depot}], infinity])", Depot=depot.name)
    until_queued(depot, "b", 1)
    result = checked_dumps(*dumped(tmp_path, shop))
    assert (result.verdict, [event.node for event in of_kind(result, "uninspected")]) == ("waiting", [depot.name])


def test_one_half_of_a_cycle_is_suspected(shop, depot, tmp_path):
    shop.rpc("puppet", "ring", [shop.eval("puppet:start(a)"), depot.eval("puppet:start(b)")])
    until_queued(shop, "a", 1)
    result = checked_dumps(*dumped(tmp_path, shop))
    (suspicion,) = of_kind(result, "suspected")
    assert [(member.node, member.name) for member in suspicion.cycle] == [(shop.name, "a"), (depot.name, None)]
    assert result.verdict == "unknown"


@pytest.mark.parametrize(
    ("work", "verdict", "halves"), [("scenes:ask(A)", "unknown", 1), ("fun puppet:hang/0", "waiting", 0)]
)
def test_the_half_of_a_cycle_through_an_rpc_is_suspected(shop, depot, tmp_path, work, verdict, halves):
    shop.eval(f"A = puppet:start(a), puppet:tell(A, fun() -> erpc:call(Depot, {work}) end)", Depot=depot.name)
    until_queued(shop, "a", halves)
    eventually(
        lambda: shop.eval("{_, Monitors} = process_info(whereis(a), monitors), [P || {_, P} <- Monitors, is_pid(P)]")
    )
    eventually(lambda: shop.eval("process_info(whereis(a), status)")[1] == "waiting")
    result = checked_dumps(*dumped(tmp_path, shop))
    cycles = [[(member.node, member.waits) for member in each.cycle] for each in of_kind(result, "suspected")]
    assert (result.verdict, cycles) == (verdict, [[(shop.name, "rpc"), (depot.name, None)]] * halves)


def test_a_dump_from_after_the_loss_of_the_connection_does_not_clear_the_first(shop, depot, tmp_path):
    ring(shop, depot)
    first = dumped(tmp_path, shop)
    eventually(lambda: depot.eval("whereis(b)") is None)
    result = checked_dumps(*first, *dumped(tmp_path, depot))
    assert (result.verdict, cycle_labels(result, "suspected")) == ("unknown", [{"a", "b"}])
    assert "had lost its connection" in result.reason


def test_a_name_whose_owner_has_outlived_the_caller_is_not_suspected(shop, depot, tmp_path):
    depot.eval("puppet:tell(puppet:start(b), fun puppet:hang/0)")
    shop.eval("puppet:start(a)")
    depot.eval("spawn(puppet, through, [[{a, Shop}, {b, node()}], infinity])", Shop=shop.name)
    until_queued(depot, "b", 1)
    first = dumped(tmp_path, shop)
    eventually(lambda: depot.eval("nodes()") == [])
    assert not of_kind(checked_dumps(*first, *dumped(tmp_path, depot)), "suspected")


def test_dumps_of_different_runs_are_not_joined(shop, depot, tmp_path):
    ring(shop, depot)
    first, second = dumped(tmp_path, shop, depot)
    first.write_bytes(re.sub(rb"\nCreation: \d+", b"\nCreation: 77", first.read_bytes()))
    result = checked_dumps(first, second)
    assert (result.verdict, "is of another run" in result.reason) == ("unknown", True)


def test_two_dumps_of_one_node_are_each_checked(sample, tmp_path):
    for name in "ab":
        (tmp_path / name).write_bytes(sample.text)
    result = checked_dumps(tmp_path / "a", tmp_path / "b")
    assert [event.event for event in result.events] == ["dump", "dump", "deadlock", "deadlock"]


def test_a_process_that_is_merely_in_a_call_is_no_long_wait(shop, tmp_path):
    shop.eval(
        "puppet:tell(puppet:start(db), fun puppet:hang/0), spawn(puppet, through, [[puppet:start(), db], infinity])"
    )
    until_queued(shop, "db", 1)
    result = checked_dumps(*dumped(tmp_path, shop))
    assert (result.verdict, [event.event for event in result.events]) == ("clear", ["dump"])


def test_the_largest_queues_are_shown_by_where_they_end(shop, tmp_path):
    shop.eval("""
        [puppet:tell(puppet:start(Name), fun puppet:hang/0) || Name <- [db, disk, mail]],
        [puppet:start(Name) || Name <- [front, log, paused]],
        [spawn(puppet, through, [[front, db], infinity]) || _ <- lists:seq(1, 40)],
        spawn(puppet, through, [[log, disk], infinity]),
        sys:suspend(paused)""")
    until_queued(shop, "front", 39)
    until_queued(shop, "disk", 1)
    shop.eval("[Name ! line || Name <- [log, mail, paused], _ <- lists:seq(1, 1500)], ok")
    stalls = of_kind(checked_dumps(*dumped(tmp_path, shop)), "stalled")
    assert {stall.end.name: len(stall.blocked) for stall in stalls} == {"db": 41, "disk": 2, "mail": 0, "paused": 0}
    assert (stalls[0].end.name, stalls[0].state, stalls[0].blocked[0].waited_ms) == ("db", "blocked", None)
    assert all("1,500 messages" in stall.detail for stall in stalls[2:])
