%% Finds the waits that last, within a budget of CPU time.
%%
%% A pass asks every process for its current function. It is cut into rounds, and after each round the
%% waiting processes found so far are looked at, so a cycle is told of once a pass has met all its members.
-module(ddbridge_sweep).
-export([run/1, snapshot/0]).
-export_type([waits/0, summary/0]).

%% The addresses of a blocked process, its edges, and since when it has been seen in them.
-type waits() :: #{pid() => {[ddbridge_waits:target()], [ddbridge_waits:edge()], integer()}}.
-type summary() :: #{atom() => non_neg_integer()}.
-type pace() :: paced | at_once.

%% Times are in microseconds.
-record(sweep, {
    agent :: pid(),
    pace = at_once :: pace(),
    unasked = [] :: [pid()],
    processes = 0 :: non_neg_integer(),
    suspects = #{} :: ddbridge_suspects:suspects(),
    reserve :: integer(),
    busy = 0 :: integer()
}).

%% Scanning gets one part in this many of a scheduler, and reading stacks one part in read_share().
-spec scan_share() -> pos_integer().
scan_share() -> 55.
-spec read_share() -> pos_integer().
read_share() -> 100.
%% Looking and reading can save up this much, for the crowd that gathers behind a deadlock.
-spec full_reserve() -> pos_integer().
full_reserve() -> 1000000.

%% Sends `{swept, Waits, Summary}' to Agent after each round, for ever.
-spec run(pid()) -> no_return().
run(Agent) ->
    true = ets:match_delete(ddbridge, {{since, '_'}, '_'}),
    rounds(#sweep{agent = Agent, reserve = full_reserve()}).

%% Every wait that stands now, without regard to the budget.
-spec snapshot() -> {waits(), summary()}.
snapshot() ->
    All = processes(),
    {Suspects, _} = looks(at_once, lists:filter(fun is_waiting/1, All), #{}, 50),
    {Read, _} = ddbridge_suspects:read(ddbridge_suspects:still_or_stuck(Suspects), Suspects, 1 bsl 59),
    {ddbridge_suspects:waits(Read), (ddbridge_suspects:counts(Read))#{processes => length(All)}}.

-spec rounds(#sweep{}) -> no_return().
rounds(#sweep{unasked = [], pace = Pace, busy = Busy} = Sweep) ->
    Began = now_us(),
    %% Young processes, which mostly have the greatest pids, go first: the last pass may have missed them.
    All = lists:reverse(lists:sort(processes())),
    %% Listing walks the whole process table, however empty it is.
    Listing = pause(Pace, Began, erlang:system_info(process_limit) div 200 + length(All) div 2),
    %% A round drops the suspects that it asks and finds not waiting, and the listing lacks the dead ones.
    Dead = [Pid || Pid <- maps:keys(Sweep#sweep.suspects), not is_process_alive(Pid)],
    rounds(Sweep#sweep{unasked = Dead ++ All, processes = length(All), busy = Busy + Listing});
rounds(#sweep{pace = Pace, unasked = Unasked, suspects = Known, reserve = Reserve} = Sweep) ->
    Began = now_us(),
    %% Keeping track of the suspects costs something each round, so with many of them a round is longer.
    Size = if Pace =:= paced -> max(3000, 10 * map_size(Known)); true -> length(Unasked) end,
    {Now, Later} = lists:split(min(Size, length(Unasked)), Unasked),
    {Waiting, Scanning} = sliced(fun(Pid, Found) -> [Pid || is_waiting(Pid)] ++ Found end, [], Now, Pace, 0),
    Kept = maps:merge(maps:without(Now, Known), maps:with(Waiting, Known)),

    %% While the reserve lasts, a crowd that has just gathered is looked at without delay.
    Rich = Reserve > full_reserve() div 2,
    {Suspects, Looking} = looks(if Rich -> at_once; true -> paced end, Waiting, forget(Kept), 100),
    Left = if Rich -> Reserve - Looking; true -> Reserve end,
    %% However little is left, the likeliest members of a cycle are read; the pause below pays for that.
    {Read, Unspent} = ddbridge_suspects:read(ddbridge_suspects:worth_reading(Suspects), Suspects, max(Left, 10000)),
    Used = max(Left, 10000) - Unspent,

    Keeping = 4 * map_size(Read),
    Swept = Sweep#sweep{suspects = Read, busy = Sweep#sweep.busy + Scanning + Looking + Used + Keeping},
    publish(Swept, maps:keys(Known)),
    Owed = Keeping * scan_share() + max(0, Used - Left) * read_share(),
    receive after max(Owed, 200000 - (now_us() - Began)) div 1000 -> ok end,
    Saved = max(0, Left - Used) + max(0, now_us() - Began - Owed) div read_share(),
    rounds(Swept#sweep{pace = paced, unasked = Later, reserve = min(full_reserve(), Saved)}).

-spec publish(#sweep{}, [pid()]) -> ok.
publish(#sweep{agent = Agent, suspects = Suspects, processes = Count, busy = Busy}, Earlier) ->
    Waits = ddbridge_suspects:waits(Suspects),
    _ = [ets:delete(ddbridge, {since, Pid}) || Pid <- Earlier, not is_map_key(Pid, Waits)],
    true = ets:insert(ddbridge, [{{since, Pid}, Since} || {Pid, {_, _, Since}} <- maps:to_list(Waits)]),
    Agent ! {swept, Waits, (ddbridge_suspects:counts(Suspects))#{processes => Count, busy_us => Busy}},
    ok.

-spec forget(ddbridge_suspects:suspects()) -> ddbridge_suspects:suspects().
forget(Known) ->
    receive {forget, Pid} -> forget(maps:remove(Pid, Known)) after 0 -> Known end.

-spec is_waiting(pid()) -> boolean().
is_waiting(Pid) ->
    case process_info(Pid, current_function) of
        {_, Function} -> ddbridge_kinds:row(Function) =/= none andalso ddbridge_kinds:applies(Function, Pid);
        undefined -> false
    end.

%% Adds those of Waiting that stay in one function for Moment milliseconds, and returns the time that took.
-spec looks(pace(), [pid()], ddbridge_suspects:suspects(), pos_integer()) ->
    {ddbridge_suspects:suspects(), non_neg_integer()}.
looks(Pace, Waiting, Known, Moment) ->
    New = [Pid || Pid <- Waiting, not is_map_key(Pid, Known)],
    {Seen, Cost} = sliced(fun ddbridge_suspects:first_look/2, Known, New, Pace, 0),
    receive after if New =/= [] -> Moment; true -> 0 end -> ok end,
    sliced(fun ddbridge_suspects:second_look/2, Seen, ddbridge_suspects:worth_a_look(Seen), Pace, Cost).

-spec sliced(fun((pid(), Acc) -> Acc), Acc, [pid()], pace(), non_neg_integer()) -> {Acc, non_neg_integer()}.
sliced(_, Acc, [], _, Spent) ->
    {Acc, Spent};
sliced(Fun, Acc, Pids, Pace, Spent) ->
    Began = now_us(),
    {Acc1, Rest, Left} = slice(Fun, Acc, Pids, 1000),
    sliced(Fun, Acc1, Rest, Pace, Spent + pause(Pace, Began, 6 * (1000 - Left))).

%% Rests in proportion to the work since Began, and returns its cost. On a busy node most of the time
%% that passes is spent in the run queue and is not ours, so it counts up to Most microseconds.
-spec pause(pace(), integer(), non_neg_integer()) -> non_neg_integer().
pause(Pace, Began, Most) ->
    Cost = min(now_us() - Began, Most),
    receive after if Pace =:= paced -> Cost * scan_share() div 1000; true -> 0 end -> Cost end.

-spec slice(fun((pid(), Acc) -> Acc), Acc, [pid()], non_neg_integer()) -> {Acc, [pid()], non_neg_integer()}.
slice(Fun, Acc, [Pid | Rest], Left) when Left > 0 -> slice(Fun, Fun(Pid, Acc), Rest, Left - 1);
slice(_, Acc, Rest, Left) -> {Acc, Rest, Left}.

-spec now_us() -> integer().
now_us() ->
    erlang:monotonic_time(microsecond).
