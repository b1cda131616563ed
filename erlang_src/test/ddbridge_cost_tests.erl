%% Each limit on reading refuses the process that it is there for, and lets an ordinary one through.
-module(ddbridge_cost_tests).
-include_lib("eunit/include/eunit.hrl").

%% Returns the efforts at which Read is allowed for a process that holds what Make gives, Depth frames deep.
allowed(Read, Make, Depth, Messages) ->
    Down = fun Down(0, _) -> ddbridge_test_support:hang(); Down(N, Held) -> [Held | Down(N - 1, Held)] end,
    Pid = ddbridge_test_support:await_asleep(spawn(fun() -> Down(Depth, Make()) end)),
    [Pid ! Message || Message <- Messages],
    erase(largest_literal),
    Efforts = [Effort || Effort <- [0, 1, 2, 3], ddbridge_cost:Read(Pid, Effort)],
    exit(Pid, kill),
    Efforts.

stack(Make, Depth) -> allowed(may_read_stack, Make, Depth, []).
mailbox(Make, Messages) -> allowed(may_read_mailbox, Make, 1, Messages).
small() -> ok.
large() -> lists:seq(1, 100000).

with_literal(Test) ->
    persistent_term:put(?MODULE, large()),
    try Test(fun() -> persistent_term:get(?MODULE) end) after persistent_term:erase(?MODULE) end.

stack_test_() ->
    [
        {"ordinary", ?_assertEqual([0, 1, 2, 3], stack(fun small/0, 5))},
        {"an integer that is slow to print", ?_assertEqual([1, 2, 3], stack(fun() -> 1 bsl (400000 + rand:uniform(2)) end, 1))},
        {"large state", ?_assertEqual([1, 2, 3], stack(fun large/0, 5))},
        {"deep over little", ?_assertEqual([2, 3], stack(fun small/0, 400))},
        {"deep over a shared term", ?_assertEqual([3], stack(fun large/0, 400))},
        {"deep over a binary", ?_assertEqual([3], stack(fun() -> rand:bytes(200000) end, 400))},
        {"deep over a literal", ?_assertEqual([3], with_literal(fun(Get) -> stack(Get, 400) end))},
        {"too much even if asked for", ?_assertEqual([], stack(fun large/0, 5000))}
    ].

mailbox_test_() ->
    [
        {"ordinary", ?_assertEqual([0, 1, 2, 3], mailbox(fun small/0, [a, b]))},
        {"few messages beside a large state", ?_assertEqual([1, 2, 3], mailbox(fun() -> lists:seq(1, 12000000) end, [a, b]))},
        {"many", ?_assertEqual([2, 3], mailbox(fun small/0, lists:seq(1, 1000)))},
        {"many beside a literal", ?_assertEqual([3], with_literal(fun(Get) -> mailbox(fun small/0, lists:duplicate(200, Get())) end))}
    ].
