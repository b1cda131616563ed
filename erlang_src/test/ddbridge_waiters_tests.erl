%% Which processes a sweep reports, when, and in what portions.
-module(ddbridge_waiters_tests).
-include_lib("eunit/include/eunit.hrl").
-import(ddbridge_test_support, [await_asleep/1, caller_of/1, hang/0]).

-define(NO_LIMIT, 1 bsl 50).

asked(Pids) ->
    New = ddbridge_waiters:new(ddbridge_test_support:patterns()),
    lists:foldl(fun(Pid, Waiters) -> ddbridge_waiters:ask(Pid, scanned, Waiters) end, New, Pids).

%% Returns the number of postures, each change as a pid with what became of it, and the waiters.
changes(Waiters) ->
    {Postures, Changes, Rest} = ddbridge_waiters:take_changes(Waiters),
    Plain = [case Change of {Glance, Moving, _, _} -> {element(1, Glance), Moving}; Pid -> {Pid, gone} end || Change <- Changes],
    {length(Postures), Plain, Rest}.

looked(Waiters) -> changes(ddbridge_waiters:second_looks(?NO_LIMIT, Waiters)).
reviewed(Waiters) -> changes(element(2, ddbridge_waiters:review(?NO_LIMIT, ?NO_LIMIT, Waiters))).

a_wait_is_reported_once_and_so_is_its_end_test() ->
    Server = spawn(fun ddbridge_test_support:hang/0),
    Caller = caller_of(Server),
    {_, [], _} = changes(Asked = asked([Caller])),
    {1, [{Caller, false}], Reported} = looked(Asked),
    {_, [], Quiet} = reviewed(Reported),
    exit(Caller, kill),
    ?assertMatch({_, [{Caller, gone}], _}, reviewed(Quiet)).

a_call_that_ends_before_the_second_look_is_never_reported_test() ->
    Caller = spawn(fun() -> catch gen_server:call(spawn(fun ddbridge_test_support:hang/0), ping, infinity), hang() end),
    Asked = asked([await_asleep(Caller)]),
    {monitors, [{process, Server}]} = process_info(Caller, monitors),
    Ref = monitor(process, Server),
    exit(Server, kill),
    receive {'DOWN', Ref, _, _, _} -> timer:sleep(5), await_asleep(Caller) end,
    ?assertMatch({_, [], _}, looked(Asked)).

a_flood_does_not_make_a_waiter_move_test() ->
    Caller = caller_of(spawn(fun ddbridge_test_support:hang/0)),
    Asked = asked([Caller]),
    [Caller ! noise || _ <- lists:seq(1, 1000)],
    await_asleep(Caller),
    ?assertMatch({_, [{Caller, false}], _}, looked(Asked)).

a_waiter_that_is_only_signalled_is_kept_if_it_has_mail_test() ->
    Caller = caller_of(spawn(fun ddbridge_test_support:hang/0)),
    Caller ! request,
    Asked = asked([await_asleep(Caller)]),
    [process_info(Caller, current_function) || _ <- lists:seq(1, 1000)],
    ?assertMatch({_, [{Caller, true}], _}, looked(Asked)).

the_chain_from_a_waiter_with_mail_is_followed_test() ->
    Next = caller_of(spawn(fun ddbridge_test_support:hang/0)),
    First = caller_of(Next),
    {_, Changes, _} = looked(ddbridge_waiters:follow_leads(?NO_LIMIT, asked([Next]))),
    ?assert(lists:member({First, false}, Changes)).

a_crowd_comes_in_pages_behind_those_with_mail_and_shares_its_posture_test_() ->
    {timeout, 60, fun() ->
        Member = caller_of(spawn(fun ddbridge_test_support:hang/0)),
        Crowd = [caller_of(Member) || _ <- lists:seq(1, 7000)],
        {Postures, [{First, _} | _] = Page, Rest} = looked(asked([await_asleep(Member) | Crowd])),
        {_, Second, _} = looked(Rest),
        [exit(Pid, kill) || Pid <- Crowd],
        ?assertEqual({2, Member, 5000, 2001}, {Postures, First, length(Page), length(Second)})
    end}.

second_looks_stop_at_their_limit_test() ->
    Server = spawn(fun ddbridge_test_support:hang/0),
    {_, Asked} = ddbridge_waiters:take_cost(asked([caller_of(Server) || _ <- lists:seq(1, 200)])),
    {_, Changes, _} = changes(ddbridge_waiters:second_looks(120, Asked)),
    ?assertEqual(10, length(Changes)).
