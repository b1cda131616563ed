%% A process that a NimblePool monitors is taken for a bystander only if its whole stack shows no checkout.
-module(ddbridge_pools_tests).
-include_lib("eunit/include/eunit.hrl").
-export([init/1]).

%% The manager is an idle server that monitors one process.
init(Client) ->
    monitor(process, Client),
    {ok, Client}.

is_holder(Levels, Depth) ->
    Down = fun Down(0) -> ddbridge_test_support:hang(); Down(N) -> hd(lists:map(Down, [N - 1])) end,
    Client = ddbridge_test_support:await_asleep(spawn(fun() -> Down(Levels) end)),
    {ok, Manager} = gen_server:start(?MODULE, Client, []),
    ddbridge_test_support:await_asleep(Manager),
    Before = erlang:system_flag(backtrace_depth, Depth),
    Answer = ddbridge_pools:read(nimble_pool, Manager),
    erlang:system_flag(backtrace_depth, Before),
    [exit(Pid, kill) || Pid <- [Client, Manager]],
    {ok, {Manager, _, State}} = Answer,
    string:find(io_lib:format("~w", [State]), pid_to_list(Client)) =/= nomatch.

a_cut_trace_may_hide_a_checkout_test_() ->
    [?_assert(is_holder(40, Depth)) || Depth <- [0, 1, 3, 7, 8, 20, 64]].

a_whole_trace_without_a_checkout_is_that_of_a_bystander_test_() ->
    [?_assertNot(is_holder(0, Depth)) || Depth <- [3, 8, 64]].
