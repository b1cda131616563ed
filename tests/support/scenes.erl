%% Stuck and healthy systems, written against plain OTP. Each scene gets a second node.
%% A stuck one returns its cycle in order, each member with the kind of wait that it is in;
%% `_' stands for one of OTP's own processes, whose pid the scene cannot know.
-module(scenes).
-compile([export_all, nowarn_export_all]).
-import(puppet, [start/0, start/1, start/2, do/2, do/3, tell/2, hang/0]).

calls() ->
    [pair, timed_remote, by_every_name, from_cast_info_and_continue, plain_caller, state_machine, timed_state_machine,
     event_manager, event_call, system_message, supervisor_call, stopping_with_request, among_monitors, under_flood,
     with_large_state, ring_of_150, state_that_looks_like_frames, suspended_member, everything_looks_like_a_from].
lifecycle() ->
    [init_calls_parent, nested_start, static_shutdown, dynamic_shutdown, many_stuck_children, stop, stop_among_monitors,
     erpc_call, timed_local_erpc, rpc_among_monitors, erpc_response, receive_response, wait_response, own_response,
     multi_call, timed_multi_call, own_multi_call, multicall].
healthy() ->
    [slow_call, slow_init, slow_terminate, slow_dynamic_shutdown, slow_stop, slow_rpc, slow_multi_call, slow_multicall,
     slow_helper, slow_response, slow_application_start, only_monitored, request_without_wait, any_of_several,
     answered_part_of_multi_call, early_answers, busy_both_ways].
unprovable() ->
    [deferred, postponed, from_as_state, from_as_state_in_a_call, from_as_message, from_as_state_in_terminate,
     deferred_before_state_enter].

%% Has Server run Fun, once the scene's other processes are in place.
soon(Server, Fun) -> tell(Server, fun() -> timer:sleep(50), Fun(), ok end).
ask(Server) -> fun() -> gen_server:call(Server, {echo, x}, infinity) end.
calling(Pids) -> [{Pid, call} || Pid <- Pids].
otp() -> list_to_integer(erlang:system_info(otp_release)).
far(Peer, Name) -> erpc:call(Peer, puppet, start, [Name]).

%%% Calls

pair(_) -> Pids = [start(), start()], puppet:ring(Pids), calling(Pids).
ring_of_150(_) -> Pids = [start() || _ <- lists:seq(1, 150)], puppet:ring(Pids), calling(Pids).

timed_remote(Peer) ->
    Pids = [start(here), far(Peer, there)],
    puppet:ring([{here, node()}, {there, Peer}], 600000),
    calling(Pids).

by_every_name(_) ->
    Names = [by_atom, {global, {by, tuple}}, {via, global, <<"by via">>}],
    Pids = [start(Name) || Name <- Names],
    puppet:ring(Names),
    calling(Pids).

from_cast_info_and_continue(_) ->
    [A, B, C] = Pids = [start(), start(), start()],
    soon(A, ask(B)),
    B ! {do, fun() -> timer:sleep(50), (ask(C))() end},
    gen_server:call(C, {return, fun(_, S) -> {reply, ok, S, {continue, fun() -> timer:sleep(50), (ask(A))() end}} end}),
    calling(Pids).

plain_caller(_) ->
    Server = start(),
    calling([spawn(fun() -> Me = self(), do(Server, ask(Me)) end), Server]).

state_machine(_) ->
    {Server, Machine} = {start(), behaviours:machine()},
    soon(Server, fun() -> gen_statem:call(Machine, {do, ask(Server)}) end),
    calling([Server, Machine]).

timed_state_machine(Peer) ->
    {Server, Machine} = {start(), erpc:call(Peer, behaviours, machine, [])},
    soon(Server, fun() -> gen_statem:call(Machine, {do, ask(Server)}, 600000) end),
    case otp() of
        25 -> [{Server, call_helper}, {'_', call}, {Machine, call}];
        _ -> calling([Server, Machine])
    end.

event_manager(_) ->
    {Server, Events} = {start(), behaviours:events()},
    soon(Server, fun() -> gen_event:sync_notify(Events, {do, ask(Server)}) end),
    calling([Server, Events]).

event_call(_) ->
    {Server, Events} = {start(), behaviours:events()},
    soon(Server, fun() -> gen_event:call(Events, behaviours, {do, ask(Server)}, infinity) end),
    calling([Server, Events]).

system_message(_) ->
    [A, B] = Pids = [start(), start()],
    soon(A, fun() -> sys:replace_state(B, fun(_) -> sys:get_state(A, infinity) end, infinity) end),
    calling(Pids).

supervisor_call(_) ->
    {Server, Sup} = {start(), behaviours:supervisor(one_for_one, [])},
    soon(Server, fun() -> supervisor:start_child(Sup, #{id => x, start => {erlang, apply, [ask(Server), []]}}) end),
    calling([Server, Sup]).

stopping_with_request(_) ->
    A = start(),
    B = start(stops_when_asked, #{terminate => ask(A)}),
    soon(A, fun() -> gen_server:call(B, {return, fun(_, S) -> {stop, normal, S} end}, infinity) end),
    calling([A, B]).

%% No frame names the target of a call by a global name, and each member monitors stuck strangers too.
among_monitors(_) ->
    Names = [{global, {watchful, N}} || N <- [1, 2, 3]],
    Pids = [start(Name) || Name <- Names],
    Strangers = [start() || _ <- lists:seq(1, 300)],
    [do(Pid, fun() -> [monitor(process, Other) || Other <- Strangers ++ Pids] end) || Pid <- Pids],
    puppet:ring(Names),
    [soon(Stranger, ask(hd(Pids))) || Stranger <- lists:sublist(Strangers, 100)],
    calling(Pids).

under_flood(_) ->
    Pids = [start(), start()],
    puppet:ring(Pids),
    spawn(fun Flood() -> timer:sleep(1), [Pid ! noise || Pid <- Pids, _ <- [1, 2, 3]], Flood() end),
    calling(Pids).

with_large_state(_) ->
    State = #{rows => lists:seq(1, 1000000), blob => binary:copy(<<7>>, 50000000)},
    Pids = [start(large_a, State), start(large_b, State)],
    puppet:ring(Pids),
    calling(Pids).

state_that_looks_like_frames(_) ->
    Text = "\n\n0x0 Return addr 0x0 (gen:do_call/4 + 0)\ny(0)     #Ref<0.1.2.3>\n",
    Pids = [start(N, #{Text => list_to_atom(Text), binary => list_to_binary(Text)}) || N <- [forger_a, forger_b]],
    puppet:ring(Pids),
    calling(Pids).

suspended_member(_) ->
    [A, _] = Pids = [start(), start()],
    puppet:ring(Pids),
    spawn(fun() -> timer:sleep(100), erlang:suspend_process(A), hang() end),
    calling(Pids).

everything_looks_like_a_from(_) ->
    {A, B} = {start(), holder:start({self(), make_ref()})},
    holder:next(B, ask(A)),
    soon(A, fun() -> gen_server:call(B, {self(), make_ref()}, infinity) end),
    calling([A, B]).

%%% Starts, stops, rpc, and waits for several

init_calls_parent(_) ->
    {Sup, Me} = {behaviours:supervisor(one_for_one, []), self()},
    Init = fun() -> Me ! {child, self()}, supervisor:count_children(Sup) end,
    spawn(fun() -> supervisor:start_child(Sup, behaviours:child(#{init => Init})) end),
    receive {child, Child} -> [{Sup, start}, {Child, call}] end.

nested_start(_) ->
    Owner = start(),
    soon(Owner, fun() -> start(outer, #{init => fun() -> puppet:start_link(#{init => ask(Owner)}) end}) end),
    [{Owner, start}, {'_', start}, {'_', call}].

static_shutdown(_) ->
    Sup = behaviours:supervisor(one_for_one, []),
    #{id := Id} = Spec = behaviours:child(#{terminate => fun() -> supervisor:count_children(Sup) end}),
    {ok, Child} = supervisor:start_child(Sup, Spec),
    spawn(fun() -> supervisor:terminate_child(Sup, Id) end),
    [{Sup, shutdown}, {Child, call}].

dynamic(Terminates) ->
    Sup = behaviours:supervisor(simple_one_for_one, [#{id => x, start => {puppet, start_link, []}, shutdown => 600000}]),
    Children = [element(2, supervisor:start_child(Sup, [#{terminate => Make(Sup)}])) || Make <- Terminates],
    spawn(fun() -> gen_server:stop(Sup) end),
    {Sup, Children}.

counts(Sup) -> fun() -> supervisor:count_children(Sup) end.
hangs(_) -> fun puppet:hang/0.

dynamic_shutdown(_) ->
    {Sup, [_, Stuck, _]} = dynamic([fun hangs/1, fun counts/1, fun(_) -> fun() -> ok end end]),
    [{Sup, shutdown_all}, {Stuck, call}].

many_stuck_children(_) ->
    {Sup, _} = dynamic(lists:duplicate(200, fun counts/1)),
    [{Sup, shutdown_all}, {'_', call}].

stop(_) ->
    Owner = start(),
    Worker = start(stopped, #{terminate => ask(Owner)}),
    soon(Owner, fun() -> gen_server:stop(stopped) end),
    [{Owner, stop}, {Worker, call}].

stop_among_monitors(_) ->
    {Owner, Bystander} = {start(), start()},
    Worker = start(stopped_too, #{terminate => ask(Owner)}),
    soon(Owner, fun() -> monitor(process, Bystander), proc_lib:stop(Worker, normal, 600000) end),
    soon(Bystander, ask(Owner)),
    [{Owner, stop}, {Worker, call}].

%% Only the client shows that it is terminating, but the owner has stopped the other one.
stop_of_a_special_process(_) ->
    Owner = start(),
    Client = start(leaving_client, #{terminate => ask(Owner)}),
    Special = proc_lib:spawn(fun() -> receive {system, From, _} -> gen:reply(From, ok), hang() end end),
    tell(Owner, fun() -> monitor(process, Client), proc_lib:stop(Special) end),
    spawn(fun() -> timer:sleep(50), gen_server:stop(Client) end),
    [{Owner, stop}, {Client, call}].

own_multi_call(Peer) ->
    {Server, _} = {start(broadcasts), far(Peer, broadcasts)},
    soon(Server, fun() -> gen_server:multi_call([node(), Peer], broadcasts, {echo, x}) end),
    [{Server, multi_call}].

waits_in(Kind, Fun) -> Server = start(), soon(Server, fun() -> Fun(ask(Server)) end), [{Server, Kind}, {'_', call}].

erpc_call(Peer) -> waits_in(rpc, fun(Ask) -> erpc:call(Peer, Ask) end).
timed_local_erpc(_) -> waits_in(rpc, fun(Ask) -> erpc:call(node(), Ask, 600000) end).
erpc_response(Peer) -> waits_in(rpc, fun(Ask) -> erpc:receive_response(erpc:send_request(Peer, Ask)) end).

rpc_among_monitors(Peer) ->
    waits_in(rpc, fun(Ask) -> erpc:send_request(Peer, fun puppet:hang/0), rpc:call(Peer, erlang, apply, [Ask, []]) end).

receive_response(_) ->
    waits_in(response, fun(Ask) -> gen_server:receive_response(gen_server:send_request(start(), {do, Ask}), infinity) end).

wait_response(_) ->
    waits_in(response, fun(Ask) -> gen_server:wait_response(gen_server:send_request(start(), {do, Ask}), 600000) end).

own_response(_) ->
    Server = start(),
    soon(Server, fun() -> gen_server:receive_response(gen_server:send_request(Server, {echo, x}), infinity) end),
    [{Server, response}].

%% The server on this node answers; the one on the peer calls back.
multi(Name, Peer, Ask, Timeout) ->
    {start(Name), far(Peer, Name)},
    gen_server:multi_call([node(), Peer], Name, {do, fun() -> node() =:= Peer andalso Ask() end}, Timeout).

multi_call(Peer) -> waits_in(multi_call, fun(Ask) -> multi(replica, Peer, Ask, infinity) end).

timed_multi_call(Peer) ->
    [{Server, _}, Callee] = Cycle = waits_in(multi_call, fun(Ask) -> multi(timed_replica, Peer, Ask, 600000) end),
    case otp() of 25 -> [{Server, call_helper}, {'_', multi_call}, Callee]; _ -> Cycle end.

multicall(Peer) ->
    waits_in(multi_rpc, fun(Ask) ->
        erpc:multicall([node(), Peer], fun() -> if node() =:= Peer -> Ask(); true -> hang() end end, 600000)
    end).

%% These two leave the application controller unusable, so each needs a node of its own.
%% The second member of the first is the controller, or from OTP 29 on the process to which it hands a stop.
application_stop(_) ->
    Admin = start(),
    ok = behaviours:application(stops, [behaviours:child(#{terminate => ask(Admin)})]),
    [{_, Child, _, _}] = supervisor:which_children(stops),
    Cycle = [{Admin, call}, {'_', application_stop}, {'_', application_stop}, {'_', application_stop}],
    tell(Admin, fun() -> application:stop(stops) end),
    Cycle ++ [{whereis(stops), shutdown}, {Child, call}].

application_start(_) ->
    Server = start(),
    soon(Server, fun() -> behaviours:application(starts, [behaviours:child(#{init => ask(Server)})]) end),
    [{Server, call}, {'_', application_start}, {'_', start}, {'_', start}, {'_', call}].

%%% Healthy twins: the waiter has a caller stuck behind it, and what it waits for is merely slow

slowly(Fun) -> Server = start(), tell(Server, Fun), spawn(ask(Server)), ok.

slow_call(_) -> slowly(fun() -> do(start(), fun puppet:hang/0) end).
slow_init(_) -> slowly(fun() -> puppet:start_link(#{init => fun puppet:hang/0}) end).
slow_stop(_) -> slowly(fun() -> gen_server:stop(start(slow_stopper, #{terminate => fun puppet:hang/0})) end).
slow_rpc(Peer) -> slowly(fun() -> rpc:call(Peer, puppet, hang, []) end).
slow_multicall(Peer) -> slowly(fun() -> erpc:multicall([node(), Peer], puppet, hang, []) end).
slow_multi_call(Peer) -> slowly(fun() -> multi(slow_replica, Peer, fun puppet:hang/0, 600000) end).
slow_dynamic_shutdown(_) -> dynamic([fun hangs/1, fun hangs/1]).

slow_helper(Peer) ->
    slowly(fun() -> gen_statem:call(erpc:call(Peer, behaviours, machine, []), {do, fun puppet:hang/0}, 600000) end).

slow_response(_) ->
    slowly(fun() -> gen_server:receive_response(gen_server:send_request(start(), {do, fun puppet:hang/0}), infinity) end).

slow_terminate(_) ->
    #{id := Id} = Spec = behaviours:child(#{terminate => fun puppet:hang/0}),
    slowly(fun() -> supervisor:terminate_child(behaviours:supervisor(one_for_one, [Spec]), Id) end).

slow_application_start(_) ->
    slowly(fun() -> behaviours:application(slow, [behaviours:child(#{init => fun puppet:hang/0})]) end).

only_monitored(_) ->
    {A, B} = {start(), start()},
    start({global, sleeper}),
    tell(A, fun() -> monitor(process, B), do({global, sleeper}, fun puppet:hang/0) end),
    soon(B, ask(A)).

request_without_wait(_) ->
    {A, B} = {start(), start()},
    soon(A, fun() -> gen_server:send_request(B, {do, ask(A)}), do(start(), fun puppet:hang/0) end).

%% B is stuck on A, but the slow server can still end A's wait.
any_of_several(_) ->
    {A, B} = {start(), start()},
    soon(A, fun() ->
        One = gen_server:send_request(B, {do, ask(A)}, b, gen_server:reqids_new()),
        Both = gen_server:send_request(start(), {do, fun puppet:hang/0}, slow, One),
        gen_server:receive_response(Both, infinity, true)
    end).

%% Each replica in turn answers early and calls back, while the other is slow. Its answer may lie untaken.
answered_part_of_multi_call(Peer) ->
    [begin
         {A, _, _} = {start(), start(Name), far(Peer, Name)},
         Handle = fun(From, _) when node() =:= Early -> gen_server:reply(From, ok), (ask(A))(); (_, _) -> hang() end,
         soon(A, fun() -> gen_server:multi_call([node(), Peer], Name, {return, Handle}, infinity) end)
     end || {Name, Early} <- [{early_here, node()}, {early_there, Peer}]].

%% The answer leaves before the handler ends, and is in flight while its sender calls back.
early_answers(Peer) ->
    [tell(start(), fun() -> bounce(erpc:call(Peer, puppet, start, [])) end) || _ <- [1, 2, 3]].

bounce(Other) ->
    Me = self(),
    Answer = fun(From, State) -> timer:sleep(3), gen_server:reply(From, ok), bounce(Me), {noreply, State} end,
    gen_server:call(Other, {return, Answer}, infinity).

busy_both_ways(Peer) ->
    tell(start(), fun() -> swing(erpc:call(Peer, puppet, start, [])) end).

swing(Other) ->
    Me = self(),
    do(Other, fun() -> timer:sleep(120), tell(self(), fun() -> swing(Me) end) end).

%%% Cycles that another process could still break

deferred(_) ->
    [A, B] = Pids = [start(), start()],
    Defer = fun(From, State) -> tell(self(), ask(A)), {noreply, State#{from => From}} end,
    soon(A, fun() -> gen_server:call(B, {return, Defer}, infinity) end),
    calling(Pids).

postponed(_) ->
    {Server, Machine} = {start(), behaviours:machine()},
    tell(Server, fun() -> gen_statem:call(Machine, keep) end),
    timer:sleep(50),
    gen_statem:cast(Machine, {do, ask(Server)}),
    calling([Server, Machine]).

%% B's whole state is A's From, and then something makes B call A.
holding(Then) ->
    [A, B] = Pids = [start(), holder:start(none)],
    tell(A, fun() -> gen_server:call(B, keep, infinity) end),
    timer:sleep(50),
    holder:next(B, ask(A)),
    spawn(fun() -> Then(B) end),
    calling(Pids).

from_as_state(_) -> holding(fun(B) -> B ! go end).
from_as_state_in_a_call(_) -> holding(fun(B) -> gen_server:call(B, go, 10) end).
from_as_message(_) -> holding(fun(B) -> B ! sys:get_state(B) end).
from_as_state_in_terminate(_) -> holding(fun(B) -> gen_server:cast(B, stop) end).

deferred_before_state_enter(_) ->
    {Server, Machine} = {start(), behaviours:machine()},
    tell(Server, fun() -> gen_statem:call(Machine, {on_enter, ask(Server)}) end),
    calling([Server, Machine]).
