"""A dump answers the questions that the agent answers, hides what it hides, and says what it does not hold."""

import asyncio
import contextlib
import random

import pytest

from bridge import Atom, Pid
from bridge.beam.agent import AgentConnection
from bridge.beam.channel import DirectChannel
from bridge.dump import processes, shapes
from bridge.dump.context import Context
from bridge.dump.files import open_text
from bridge.dump.source import DumpSource
from bridge.model.facts import HIDDEN, Effort, Frame, Pairs, Question, Unread, parts
from tests.dump.dumping import checked_dumps, checked_text, cycle_labels, dumped, dumped_after_check
from tests.support import eventually

# Each call of Term gives a random term. `Keep` puts one into a slot, a message and the dictionary.
KEEPERS = r"""
    rand:seed(exsss, Seed),
    Leaves = [
        atom, 'odd, \n|é λ', true, undefined, -7, 1 bsl 31, 1 bsl 40, 1 bsl 70, 1.5, <<"short">>, "text λ", [1, 2, x], [],
        {}, #{}, binary:copy(<<"long">>, 20), binary:part(binary:copy(<<"part of">>, 99), 10, 70), <<0:2000>>, self(),
        make_ref(), alias(), hd(erlang:ports()), fun lists:sum/1, rpc:call(Peer, erlang, whereis, [init]),
        rpc:call(Peer, erlang, make_ref, []), {via, registry, <<"key">>}, lists:duplicate(300, x), [a | b]
    ],
    Term = fun Term(Depth) ->
        Some = fun() -> [Term(Depth - 1) || _ <- lists:seq(1, rand:uniform(4))] end,
        case rand:uniform(if Depth > 0 -> 4; true -> 1 end) of
            1 -> lists:nth(rand:uniform(length(Leaves)), Leaves);
            2 -> list_to_tuple(Some());
            3 -> [first | Some()];
            4 -> #{key => Term(Depth - 1)}
        end
    end,
    [begin
         Pid = spawn(fun() -> put(entry, Value), gen_server:call(Sink, Value, infinity) end),
         Pid ! {Sink, Value},
         Pid
     end || Value <- Leaves ++ [Term(3) || _ <- lists:seq(1, 60)]]
"""


def without_creations(value):
    if isinstance(value, Pid):
        return Pid(value.node, value.id, value.serial, 0)
    if isinstance(value, Pairs):
        return Pairs(without_creations(value.items))
    if isinstance(value, Frame):
        return Frame(value.function, without_creations(value.slots))
    return type(value)(map(without_creations, value)) if type(value) in (tuple, list) else value


def ask_agent(cluster, node, questions):
    async def ask():
        agent = AgentConnection(DirectChannel(node.name, cluster.cookie, cluster.network), 0.01, lambda _: None)
        await agent.open()
        try:
            return await agent.read([Question(node.name, name, tuple(rest)) for name, *rest in questions])
        finally:
            await agent.close()

    return without_creations(asyncio.run(ask()))


def ask_dump(path, questions):
    async def ask():
        with contextlib.closing(await open_text(str(path), lambda *_: None)) as text:
            dump = await processes.read_dump(text, lambda *_: None)
            plain = without_creations(questions)
            return await DumpSource(dump, Context(dump)).read(
                [Question(dump.node, name, tuple(rest)) for name, *rest in plain]
            )

    return asyncio.run(ask())


def test_the_shapes_of_random_terms_are_those_of_the_agent(cluster, shop, depot, tmp_path):
    sink = shop.eval("spawn(puppet, hang, [])")
    keepers = shop.eval(KEEPERS, Seed=15, Sink=sink, Peer=depot.name)
    eventually(lambda: shop.rpc("erlang", "process_info", sink, Atom("message_queue_len"))[1] == len(keepers))
    questions = [
        ("children", shop.eval("self()")),
        ("rows", Atom("no_such_table")),
        ("application", shop.eval("whereis(rex)")),
    ]
    for pid in keepers:
        questions += [("dictionary", pid, Atom("entry")), ("dictionary", pid, Atom("absent"))]
        questions += [("mailbox", pid, sink, Effort.NORMAL), ("mailbox", sink, pid, Effort.NORMAL)]
        questions += [("info", pid, Atom(item)) for item in ("parent", "links", "initial_call", "status")]
    expected = ask_agent(cluster, shop, questions)
    found = ask_dump(*dumped_after_check(tmp_path, shop), questions)
    assert set(found.pop(0)) >= set(expected.pop(0)) >= set(without_creations(keepers))
    assert found == expected


@pytest.mark.parametrize("arguments", [[], ["+JPperf", "map"]], ids=["plain", "frame pointers"])
def test_frames_are_those_of_the_agent(cluster, tmp_path, arguments):
    node = cluster.beam("shop", args=arguments, watch=False)
    pids = node.eval("""
        Names = [plain, {global, <<"text">>}],
        Pids = [puppet:start(Name, #{data => <<"data">>, more => {"data", 1 bsl 40}}) || Name <- Names],
        puppet:ring(Names),
        Pids""")
    eventually(lambda: node.eval("process_info(whereis(plain), message_queue_len)")[1] == 1)
    questions = [("frames", pid, "", "", Effort.NORMAL) for pid in pids]
    expected = ask_agent(cluster, node, questions)
    found = ask_dump(*dumped_after_check(tmp_path, node), questions)
    assert [[frame.function for frame in stack] for stack in found] == [[f.function for f in s] for s in expected]
    assert [stack[:2] for stack in found] == [stack[:2] for stack in expected]
    assert {part for frame in found[0] for part in parts(frame.slots) if type(part) in (bytes, str)} == {b"text"}


def test_what_a_dump_does_not_hold_is_unread_and_never_absent(shop, tmp_path):
    pid = shop.eval("""
        Me = self(),
        Pid = spawn(fun() -> process_flag(sensitive, true), put(key, value), Me ! ready, puppet:hang() end),
        receive ready -> Pid ! {Pid}, global:register_name(name, Pid), Pid end""")
    reasons = {
        ("frames", pid, "", "", 0): "sensitive",
        ("mailbox", pid, pid, 0): "sensitive",
        ("dictionary", pid, Atom("key")): "sensitive",
        ("rows", Atom("global_names")): "ETS",
        ("registry_keys", pid): "ETS",
        ("info", pid, Atom("group_leader")): "group leaders",
        ("info", pid, Atom("trap_exit")): "not in a crash dump",
        ("a_later_question", pid): "not in a crash dump",
    }
    for answer, reason in zip(ask_dump(*dumped(tmp_path, shop), list(reasons)), reasons.values(), strict=True):
        assert isinstance(answer, Unread) and reason in answer.reason


def test_deep_and_large_terms_are_cut(shop, tmp_path):
    pid = shop.eval("""
        Me = self(),
        spawn(fun() ->
            put(deep, lists:foldl(fun(_, Inner) -> [Inner] end, x, lists:seq(1, 100000))),
            put(large, maps:from_keys(lists:seq(1, 100), x)),
            Me ! self(),
            puppet:hang()
        end),
        receive Pid when is_pid(Pid) -> Pid end""")
    deep, large = ask_dump(*dumped(tmp_path, shop), [("dictionary", pid, Atom(key)) for key in ("deep", "large")])
    assert (len(list(parts(deep))), list(parts(deep))[-1]) == (shapes.MAX_DEPTH + 1, HIDDEN)
    assert (large.items[-1], large.items[0][1], 80 < len(large.items) < 100) == (HIDDEN, "x", True)


def test_a_request_that_is_still_in_the_form_in_which_it_came_from_another_node(shop, depot, tmp_path):
    """A suspended process does not decode its messages."""
    server = shop.eval("Pid = puppet:start(a), erlang:suspend_process(Pid), Pid")
    caller = depot.eval('spawn(fun() -> gen_server:call(A, {pay, <<"card">>, #{a => 1}}, infinity) end)', A=server)
    eventually(lambda: shop.eval("process_info(whereis(a), message_queue_len)")[1] == 1)
    (path,) = dumped(tmp_path, shop)
    (((label, (sender, _), request),),) = ask_dump(path, [("mailbox", server, caller, 0)])
    assert b">\nD" in path.read_bytes()
    assert (label, sender, request) == ("$gen_call", without_creations(caller), ("pay", HIDDEN, HIDDEN))


def test_a_mailbox_is_searched_as_far_as_the_verdict_needs_and_the_limit_allows(shop, tmp_path, monkeypatch):
    shop.eval("""
        {A, B} = {puppet:start(a), puppet:start(b)},
        Call = fun(To) -> fun() -> receive go -> gen_server:call(To, {echo, x}, infinity) end end end,
        {puppet:tell(A, Call(B)), puppet:tell(B, Call(A))},
        [Pid ! {noise, N} || Pid <- [A, B], N <- lists:seq(1, 6000)],
        {A ! go, B ! go}""")
    eventually(
        lambda: shop.eval("[element(2, process_info(whereis(N), message_queue_len)) || N <- [a, b]]") == [6001] * 2
    )
    (path,) = dumped(tmp_path, shop)
    assert cycle_labels(checked_dumps(path)) == [{"a", "b"}]
    monkeypatch.setattr(processes, "MAX_MESSAGES", 5500)
    assert checked_dumps(path).verdict == "unknown"


def test_a_damaged_dump_raises_nothing_and_names_no_other_cycle(sample, tmp_path, caplog):
    chance, lines = random.Random(15), sample.text.split(b"\n")
    ours = [at for at, line in enumerate(lines) if b"orders" in line or b"stock" in line or b"$gen_call" in line]
    for _ in range(60):
        damaged = list(lines)
        for at in (min(chance.choice(ours) + chance.randrange(-20, 20), len(lines) - 1) for _ in range(4)):
            cut = chance.randrange(len(lines[at]) + 1)
            damaged[at] = lines[at][:cut] + chance.choice([b"", chance.randbytes(2), lines[at - 1], b"F" * 40])
        assert all(len(labels) == 2 for labels in cycle_labels(checked_text(tmp_path, b"\n".join(damaged))))
    assert not caplog.records
