%% A round keeps to its allowance, and spends it on the likely processes first.
-module(ddbridge_scan_tests).
-include_lib("eunit/include/eunit.hrl").

-define(ALLOWANCE, 2000).

among_idle_processes_test_() ->
    Start = fun() -> [spawn(fun ddbridge_test_support:hang/0) || _ <- lists:seq(1, 50000)] end,
    Stop = fun(Idle) -> [exit(Pid, kill) || Pid <- Idle] end,
    {setup, Start, Stop, [fun a_round_keeps_to_its_allowance/0, fun a_registered_waiter_is_found_in_one_round/0,
        fun a_process_that_was_active_at_the_start_is_found_in_one_round/0, fun the_processes_are_kept_off_the_heap/0,
        fun a_listing_gives_each_process_once/0]}.

first_pass() ->
    {Scan, Asked} = ddbridge_scan:everything(ddbridge_scan:new(), ddbridge_waiters:new(ddbridge_test_support:patterns())),
    {_, _, Waiters} = ddbridge_waiters:take_changes(ddbridge_waiters:second_looks(1 bsl 50, Asked)),
    {Scan, element(2, ddbridge_waiters:take_cost(Waiters))}.

a_round_keeps_to_its_allowance() ->
    Round = fun(_, {Scan, Waiters}) ->
        {Reading, Next, Asked} = ddbridge_scan:round(?ALLOWANCE, Scan, Waiters),
        {Asking, Charged} = ddbridge_waiters:take_cost(Asked),
        {Reading + Asking, {Next, Charged}}
    end,
    {Costs, _} = lists:mapfoldl(Round, first_pass(), lists:seq(1, 20)),
    ?assert(lists:sum(Costs) =< 20 * ?ALLOWANCE * 1.2),
    ?assert(lists:sum(Costs) >= 20 * ?ALLOWANCE * 0.8).

a_registered_waiter_is_found_in_one_round() ->
    {Scan, Waiters} = first_pass(),
    Caller = ddbridge_test_support:caller_of(spawn(fun ddbridge_test_support:hang/0)),
    register(likely, Caller),
    {_, _, Asked} = ddbridge_scan:round(?ALLOWANCE, Scan, Waiters),
    {_, Changes, _} = ddbridge_waiters:take_changes(ddbridge_waiters:second_looks(1 bsl 50, Asked)),
    exit(Caller, kill),
    ?assert(lists:member(Caller, [element(1, Glance) || {Glance, _, _, _} <- Changes])).

%% Rounds with no allowance for slices leave the census as the only way to learn of it.
a_process_that_was_active_at_the_start_is_found_in_one_round() ->
    Server = spawn(fun ddbridge_test_support:hang/0),
    Worker = spawn(fun Work() -> receive call -> gen_server:call(Server, x, infinity) after 20 -> lists:seq(1, 99), Work() end end),
    Round = fun(Allowance, {Scan, Waiters}) -> erlang:delete_element(1, ddbridge_scan:round(Allowance, Scan, Waiters)) end,
    Counted = Round(0, first_pass()),
    timer:sleep(1100),
    {Scan, Waiters} = Round(0, Counted),
    Worker ! call,
    timer:sleep(100),
    {_, Asked} = Round(?ALLOWANCE, Round(?ALLOWANCE, {Scan, Waiters})),
    {_, Changes, _} = ddbridge_waiters:take_changes(ddbridge_waiters:second_looks(1 bsl 50, Asked)),
    [exit(Pid, kill) || Pid <- [Worker, Server]],
    ?assert(lists:member(Worker, [element(1, Glance) || {Glance, _, _, _} <- Changes])).

the_processes_are_kept_off_the_heap() ->
    Tables = erlang:system_info(ets_count),
    Round = fun(_, {Scan, Waiters}) -> erlang:delete_element(1, ddbridge_scan:round(1000000, Scan, Waiters)) end,
    First = first_pass(),
    ?assert(erts_debug:flat_size(element(1, First)) < 1000),
    lists:foldl(Round, First, lists:seq(1, 6)),
    ?assert(erlang:system_info(ets_count) - Tables =< 4).

a_listing_gives_each_process_once() ->
    Listing = ddbridge_listing:take(),
    Slices = fun Again(Cursor) ->
        {Slice, Rest} = ddbridge_listing:next(Cursor, 777),
        Slice ++ case ddbridge_listing:is_at_end(Rest) of true -> []; false -> Again(Rest) end
    end,
    All = Slices(ddbridge_listing:cursor(Listing)),
    ?assertEqual(All, lists:reverse(ddbridge_listing:fold(fun(Pid, Acc) -> [Pid | Acc] end, [], Listing))),
    ?assertEqual(lists:sort(processes()), lists:sort([Pid || Pid <- All, is_process_alive(Pid)])).
