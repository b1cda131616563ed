%% Callers for the benchmarks.
-module(traffic).
-export([rate/4, slowest/2, idle_servers/1, crowd/2]).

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
