%% Callers for the benchmarks.
-module(traffic).
-export([rate/4, slowest/2, idle_servers/1, crowd/2, keep_active/1, deadlock/1, looks_a_second/1]).

%% Calls a second that Callers reach together over Millis.
rate(Callers, Server, Request, Millis) ->
    Until = erlang:monotonic_time(millisecond) + Millis,
    Runs = [spawn_monitor(fun() -> exit({calls, repeat(Server, Request, Until, 0)}) end) || _ <- lists:seq(1, Callers)],
    lists:sum([receive {'DOWN', Ref, _, _, Reason} -> {calls, N} = Reason, N end || {_, Ref} <- Runs]) * 1000 / Millis.

repeat(Server, Request, Until, Count) ->
    gen_server:call(Server, Request, 30000),
    case erlang:monotonic_time(millisecond) < Until of
        true -> repeat(Server, Request, Until, Count + 1);
        false -> Count + 1
    end.

%% The milliseconds of the slowest of many calls over Millis.
slowest(Server, Millis) ->
    Until = erlang:monotonic_time(millisecond) + Millis,
    Loop = fun Again(Worst) ->
        {Micros, _} = timer:tc(gen_server, call, [Server, {echo, x}]),
        case erlang:monotonic_time(millisecond) < Until of true -> Again(max(Worst, Micros)); false -> max(Worst, Micros) end
    end,
    Loop(0) / 1000.

idle_servers(Count) -> length([puppet:start() || _ <- lists:seq(1, Count)]).

crowd(Count, Server) -> length([spawn(gen_server, call, [Server, {echo, x}, infinity]) || _ <- lists:seq(1, Count)]).

%% Gives each server a little work five times a second.
keep_active(Servers) ->
    spawn(fun Again() -> [gen_server:cast(Pid, tick) || Pid <- Servers, is_idle(Pid)], timer:sleep(200), Again() end).

is_idle(Pid) -> process_info(Pid, message_queue_len) =:= {message_queue_len, 0}.

deadlock(Pairs) -> [puppet:tell(A, fun() -> puppet:through([B, A], infinity) end) || [A, B] <- Pairs].

%% How many reductions a second the idle processes gain together. Each is one look by a sweep.
looks_a_second(Millis) ->
    Count = fun(Pid) -> case process_info(Pid, reductions) of {_, N} -> N; undefined -> 0 end end,
    Before = [{Pid, Count(Pid)} || Pid <- processes()],
    timer:sleep(Millis),
    lists:sum([Gain || {Pid, Old} <- Before, Gain <- [Count(Pid) - Old], Gain > 0, Gain < 10]) * 1000 / Millis.
