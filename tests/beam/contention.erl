%% What the scenes of pools and locks share. A scene returns once it stands, with what it deserves:
%%   {deadlock, Pids}   these are exactly the members
%%   {suspected, Pids}  the same, for a suspicion
%%   {ends_at, Pids}    no cycle, and a long wait ends at each of these
%%   quiet              no cycle
-module(contention).
-export([until/1, stands_in/2, spawn_in/2, hold/1, hold/2, go/2, go/3, churn/2]).

until(Probe) -> until(Probe, erlang:monotonic_time(second) + 20).
until(Probe, Deadline) ->
    Probe() orelse begin
        erlang:monotonic_time(second) < Deadline orelse error({never, Probe}),
        timer:sleep(2),
        until(Probe, Deadline)
    end.

%% Returns Pid once it sleeps in a function of this name, or at most two calls below one.
stands_in(Name, Pid) ->
    until(fun() ->
        [{_, Status}, {_, Stack}] = erpc:call(node(Pid), erlang, process_info, [Pid, [status, current_stacktrace]]),
        Status =:= waiting andalso lists:keymember(Name, 2, lists:sublist(Stack, 3))
    end),
    Pid.

spawn_in(Name, Fun) -> stands_in(Name, spawn(Fun)).

%% Starts a process that takes something with With, and keeps it until it is told how to go on.
hold(With) -> hold(node(), With).
hold(Node, With) ->
    Me = self(),
    Pid = spawn(Node, fun() -> With(fun() -> Me ! {holds, self()}, receive {go, Fun} -> Fun(), ok end end) end),
    receive {holds, Pid} -> Pid after 20000 -> error(never_held) end.

go(Pid, Fun) -> Pid ! {go, Fun}, Pid.
go(Pid, Fun, Name) -> stands_in(Name, go(Pid, Fun)).

%% In a pool of two, one holder is always in a second checkout, far back in the queue, while the other worker changes
%% hands all the time.
churn(With, Clients) ->
    Forever = fun Again() -> With(fun() -> ok end), Again() end,
    go(hold(With), Forever),
    [spawn(Forever) || _ <- lists:seq(1, Clients)],
    ok.
