%% Programs' own protocols, and state machines that postpone. This module is also such a machine.
-module(protocols).
-compile([export_all, nowarn_export_all]).
-import(staging, [inside/2]).
-import(scenes, [ask/1]).

suspected() ->
    [own_calls, own_call_in_hand, own_call_by_alias, own_call_without_a_tag, plain_servers, far_own_call,
     own_call_among_clients, exit_queued, exit_in_hand, exit_of_a_machine, postponing_pair,
     postponing_across_nodes].
healthy() -> [slow_own_call, slow_exit, only_a_monitor, keeper_of_waiting_clients, one_of_two_own_calls].
quiet() -> [keeper_of_clients, keeper_with_stray_mail, watchful_machines, postponing_chain].

own_call(Pid, Request) ->
    Ref = monitor(process, Pid),
    Pid ! {request, self(), Ref, Request},
    receive {Ref, Reply} -> Reply; {'DOWN', Ref, _, _, Why} -> exit(Why) end.

serve() ->
    receive {request, From, Ref, Fun} -> From ! {Ref, Fun()} end,
    serve().

own_calls(_) -> own_calls(puppet:start(), puppet:start()).
far_own_call(Peer) -> own_calls(puppet:start(), erpc:call(Peer, puppet, start, [])).

own_calls(A, B) ->
    [puppet:tell(Pid, fun() -> receive {other, Other} -> own_call(Other, x), ok end end) || Pid <- [A, B]],
    A ! {other, B},
    B ! {other, A},
    [{A, own_call}, {B, own_call}].

own_call_in_hand(_) -> inside(own_call, fun(Ask) -> own_call(spawn(fun serve/0), Ask) end).
slow_own_call(_) -> behind(inside(own_call, fun(_) -> own_call(spawn(fun serve/0), fun puppet:hang/0) end)).

own_call_among_clients(_) ->
    inside(own_call, fun(Ask) ->
        [monitor(process, puppet:start()) || _ <- lists:seq(1, 100)],
        own_call(spawn(fun serve/0), Ask)
    end).

own_call_by_alias(_) ->
    inside(own_call, fun(Ask) ->
        Busy = spawn(Ask),
        Alias = monitor(process, Busy, [{alias, demonitor}]),
        Busy ! {request, Alias},
        receive {Alias, Reply} -> Reply; {'DOWN', Alias, _, _, Why} -> exit(Why) end
    end).

own_call_without_a_tag(_) ->
    inside(own_call, fun(Ask) ->
        {Busy, Ref} = spawn_monitor(Ask),
        Busy ! {self(), request},
        receive {Busy, Reply} -> Reply; {'DOWN', Ref, _, _, Why} -> exit(Why) end
    end).

plain_servers(_) ->
    [A, B] = [spawn(fun serve/0) || _ <- [1, 2]],
    spawn(fun() -> own_call(A, fun() -> own_call(B, fun() -> own_call(A, x) end) end) end),
    [{A, own_call}, {B, own_call}].

one_of_two_own_calls(_) ->
    inside(own_call, fun(Ask) ->
        Send = fun(Fun) -> {Pid, Ref} = spawn_monitor(fun serve/0), Pid ! {request, self(), Ref, Fun}, Ref end,
        {Stuck, Slow} = {Send(Ask), Send(fun puppet:hang/0)},
        receive {Stuck, _} -> ok; {Slow, _} -> ok end
    end).

%%% Exit signals

stop(Pid) ->
    Ref = monitor(process, Pid),
    exit(Pid, shutdown),
    receive {'DOWN', Ref, _, _, _} -> ok end.

exit_queued(_) ->
    inside(exit, fun(Ask) ->
        Worker = puppet:start({global, make_ref()}, #{terminate => fun() -> ok end}),
        puppet:tell(Worker, Ask),
        stop(Worker)
    end).

exit_in_hand(_) -> inside(exit, fun(Ask) -> stop(element(2, puppet:start_link(#{terminate => Ask}))) end).
exit_of_a_machine(_) -> inside(exit, fun(Ask) -> stop(element(2, gen_statem:start_link(?MODULE, Ask, []))) end).
slow_exit(_) -> behind(inside(exit, fun(_) -> stop(element(2, puppet:start_link(#{terminate => fun puppet:hang/0}))) end)).

behind([{Server, _}] = Members) -> spawn(ask(Server)), Members.

%%% Processes that monitor others, and have asked nothing of them

only_a_monitor(_) ->
    inside('receive', fun(Ask) ->
        {_, Ref} = spawn_monitor(Ask),
        receive {'DOWN', Ref, _, _, _} -> ok; cancel -> ok end
    end).

keeper() -> spawn(fun() -> try keep(#{}) after ok end end).

keep(Clients) ->
    receive
        {'$gen_call', {Pid, _} = From, _} -> keep(Clients#{monitor(process, Pid) => From});
        {join, Pid} -> Pid ! {welcome, self()}, keep(Clients#{monitor(process, Pid) => Pid})
    end.

keeper_of_waiting_clients(_) ->
    Keeper = keeper(),
    [spawn(fun() -> Keeper ! {join, self()}, gen_server:call(Keeper, next_job, infinity) end) || _ <- [1, 2, 3]],
    [{Keeper, 'receive'}].

keeper_of_clients(_) ->
    Keeper = keeper(),
    [spawn(fun() -> monitor(process, Keeper), Keeper ! {join, self()}, keep(#{}) end) || _ <- [1, 2, 3]],
    [{Keeper, 'receive'}].

keeper_with_stray_mail(Peer) ->
    [{Keeper, _}] = Members = keeper_of_clients(Peer),
    Keeper ! stray,
    Members.

%%% State machines

machine() -> element(2, gen_statem:start(?MODULE, [], [])).
requests(Pairs) -> [gen_statem:cast(From, fun() -> gen_statem:send_request(To, {lease, 7}) end) || {From, To} <- Pairs].

postponing_pair(_) -> ring(machine(), machine()).
postponing_across_nodes(Peer) -> ring(machine(), erpc:call(Peer, ?MODULE, machine, [])).
ring(A, B) -> requests([{A, B}, {B, A}]), [{A, postponed}, {B, postponed}].

watchful_machines(_) ->
    [A, B, C] = All = [machine(), machine(), machine()],
    [gen_statem:cast(Pid, fun() -> [monitor(process, Other) || Other <- All] end) || Pid <- All],
    [{A, postponed}, {B, postponed}, {C, postponed}].

%% B monitors A, but only A has asked for something.
postponing_chain(_) ->
    {A, B} = {machine(), machine()},
    gen_statem:cast(B, fun() -> monitor(process, A) end),
    requests([{A, B}]),
    [{A, postponed}, {B, postponed}].

init([]) -> {ok, busy, #{rows => lists:duplicate(1000, row)}};
init(OnTerminate) -> process_flag(trap_exit, true), {ok, busy, OnTerminate}.
terminate(_, _, OnTerminate) -> OnTerminate().
callback_mode() -> state_functions.
busy(cast, Fun, _) -> Fun(), keep_state_and_data;
busy({call, _}, _, _) -> {keep_state_and_data, postpone}.
