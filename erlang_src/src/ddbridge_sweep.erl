%% Finds the waits that last, within a budget of CPU time.
%%
%% A round asks every process for its current function. Those in a known wait get two cheap looks, a
%% moment apart. Only one that has not moved on, and could be on or behind a cycle, has its stack read.
-module(ddbridge_sweep).
-export([run/1, snapshot/0]).
-export_type([waits/0, summary/0]).

%% The addresses of a blocked process, its edges, and since when it has been seen in them.
-type waits() :: #{pid() => {[ddbridge_waits:target()], [ddbridge_waits:edge()], integer()}}.
-type summary() :: #{atom() => non_neg_integer()}.

-record(look, {
    function :: mfa(),
    queue :: non_neg_integer(),
    reductions :: non_neg_integer(),
    monitors :: [ddbridge_waits:target()]
}).
-record(suspect, {
    look :: #look{},
    since :: integer(),
    %% How many looks in a row have found it busy with something, yet in the same function.
    moves = 0 :: non_neg_integer(),
    known_as = [] :: [ddbridge_waits:target()],
    edges = [] :: [ddbridge_waits:edge()],
    %% Whether `edges' are missing, guessed or possibly out of date.
    due = true :: boolean(),
    guessed = false :: boolean(),
    read_after :: integer()
}).
-type suspects() :: #{pid() => #suspect{}}.
-type pace() :: paced | at_once.

%% Scanning gets one part in this many of a scheduler, and reading stacks one part in read_share().
-spec scan_share() -> pos_integer().
scan_share() -> 66.
-spec read_share() -> pos_integer().
read_share() -> 100.
%% Looking and reading can save up this many microseconds, for the crowd that gathers behind a deadlock.
-spec read_reserve() -> pos_integer().
read_reserve() -> 1000000.

%% Sends `{swept, Waits, Summary}' to Agent after each round, for ever.
-spec run(pid()) -> no_return().
run(Agent) ->
    true = ets:match_delete(ddbridge, {{since, '_'}, '_'}),
    rounds(Agent, at_once, #{}, read_reserve(), 0).

-spec rounds(pid(), pace(), suspects(), integer(), non_neg_integer()) -> no_return().
rounds(Agent, Pace, Known, Reserve, Spent) ->
    Began = now_us(),
    {Count, Waiting, Scanning} = scan(Pace),
    %% While the reserve lasts, a crowd that has just gathered is looked at without delay.
    LookPace = case Reserve > read_reserve() div 2 of true -> at_once; false -> paced end,
    {Suspects, Looking} = looks(LookPace, Waiting, forget(Known), 100),
    Left = if LookPace =:= at_once -> Reserve - Looking; true -> Reserve end,
    %% However little is left, the likeliest members of a cycle are read; the pause below pays for that.
    {Read, Unspent} = read(worth_reading(Suspects), Suspects, max(Left, 10000), #{}),
    Used = max(Left, 10000) - Unspent,
    Waits = waits(Read),
    _ = [ets:delete(ddbridge, {since, Pid}) || Pid <- maps:keys(Known), not is_map_key(Pid, Waits)],
    true = ets:insert(ddbridge, [{{since, Pid}, Since} || {Pid, {_, _, Since}} <- maps:to_list(Waits)]),
    Keeping = 4 * map_size(Read),
    Busy = Spent + Scanning + Looking + Used + Keeping,
    Agent ! {swept, Waits, (summary(Count, Read))#{busy_us => Busy}},
    Owed = Keeping * scan_share() + max(0, Used - Left) * read_share(),
    receive after max(Owed, 200000 - (now_us() - Began)) div 1000 -> ok end,
    Saved = max(0, Left - Used) + max(0, now_us() - Began - Owed) div read_share(),
    rounds(Agent, paced, Read, min(read_reserve(), Saved), Busy).

%% Every wait that stands now, without regard to the budget.
-spec snapshot() -> {waits(), summary()}.
snapshot() ->
    {Count, Waiting, _} = scan(at_once),
    {Suspects, _} = looks(at_once, Waiting, #{}, 50),
    Cyclic = could_be_stuck(Suspects),
    Pids = [Pid || {Pid, #suspect{moves = Moves}} <- maps:to_list(Suspects), Moves =:= 0 orelse is_map_key(Pid, Cyclic)],
    {Read, _} = read(Pids, Suspects, 1 bsl 59, #{}),
    {waits(Read), summary(Count, Read)}.

-spec forget(suspects()) -> suspects().
forget(Known) ->
    receive
        {forget, Pid} ->
            true = ets:delete(ddbridge, {since, Pid}),
            forget(maps:remove(Pid, Known))
    after 0 -> Known
    end.

%% The number of processes, those that are in a wait function, and the time that it took to ask.
-spec scan(pace()) -> {non_neg_integer(), [pid()], non_neg_integer()}.
scan(Pace) ->
    Began = now_us(),
    All = processes(),
    %% That walks the whole process table, however empty it is.
    Listing = pause(Pace, Began, erlang:system_info(process_limit) div 200 + length(All) div 2),
    {Waiting, Cost} = sliced(fun(Pid, Found) -> [Pid || is_waiting(Pid)] ++ Found end, [], All, Pace, Listing),
    {length(All), Waiting, Cost}.

%% Those of Waiting that are in one function at two looks, Moment milliseconds apart, and the time that took.
-spec looks(pace(), [pid()], suspects(), pos_integer()) -> {suspects(), non_neg_integer()}.
looks(Pace, Waiting, Known, Moment) ->
    New = [Pid || Pid <- Waiting, not is_map_key(Pid, Known)],
    {Seen, First} = sliced(fun first_look/2, maps:with(Waiting, Known), New, Pace, 0),
    receive after if New =/= [] -> Moment; true -> 0 end -> ok end,
    %% A known wait that nobody waits for is on no cycle, so a crowd of them is looked at now and then.
    Awaited = maps:from_keys([T || #suspect{look = Look} <- maps:values(Seen), T <- Look#look.monitors], []),
    Matters = fun(Pid, #suspect{edges = Edges, due = Due, known_as = Names}) ->
        Edges =:= [] orelse Due orelse Names =/= [] orelse is_map_key(Pid, Awaited) orelse rand:uniform(map_size(Seen)) =< 500
    end,
    sliced(fun second_look/2, Seen, maps:keys(maps:filter(Matters, Seen)), Pace, First).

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

-spec is_waiting(pid()) -> boolean().
is_waiting(Pid) ->
    case process_info(Pid, current_function) of
        {_, Function} -> ddbridge_kinds:row(Function) =/= none andalso ddbridge_kinds:applies(Function, Pid);
        undefined -> false
    end.

-spec look(pid()) -> #look{} | none.
look(Pid) ->
    case process_info(Pid, [current_function, message_queue_len, reductions, monitors]) of
        [{_, {_, _, _} = Function}, {_, Queue}, {_, Reductions}, {_, Monitors}] ->
            Monitored = [Target || {process, Target} <- Monitors],
            #look{function = Function, queue = Queue, reductions = Reductions, monitors = Monitored};
        _ ->
            none
    end.

-spec first_look(pid(), suspects()) -> suspects().
first_look(Pid, Suspects) ->
    case look(Pid) of
        none -> Suspects;
        Look -> Suspects#{Pid => #suspect{look = Look, since = now_us() div 1000, read_after = now_us()}}
    end.

%% Reductions do not identify a wait: each arriving message adds some, and so does each look.
%% They can only show that nothing has happened, or that a lot has.
-spec second_look(pid(), suspects()) -> suspects().
second_look(Pid, Suspects) ->
    #suspect{look = Old, moves = Moves} = Suspect = readdressed(Pid, map_get(Pid, Suspects)),
    case look(Pid) of
        #look{function = Function} = New when Function =:= Old#look.function ->
            Work = New#look.reductions - Old#look.reductions,
            Arrived = New#look.queue - Old#look.queue,
            Suspects#{Pid :=
                if
                    Arrived < 0 ->
                        Suspect#suspect{look = New, since = now_us() div 1000, moves = 1, edges = [], due = true};
                    Work > 200 + 50 * Arrived ->
                        Suspect#suspect{look = New, moves = Moves + 1, due = true};
                    Work > 8; New#look.monitors =/= Old#look.monitors ->
                        Suspect#suspect{look = New, moves = 0, due = true};
                    true ->
                        Suspect#suspect{look = New, moves = 0}
                end};
        _ ->
            maps:remove(Pid, Suspects)
    end.

%% A process may get a name or a relay while it waits.
-spec readdressed(pid(), #suspect{}) -> #suspect{}.
readdressed(_, #suspect{edges = []} = Suspect) -> Suspect;
readdressed(Pid, Suspect) -> Suspect#suspect{known_as = ddbridge_waits:known_as(Pid)}.

%% Those that others wait for come first, since a cycle is made of them; then those that have waited longest.
-spec worth_reading(suspects()) -> [pid()].
worth_reading(Suspects) ->
    Now = now_us(),
    Due = [
        {Pid, Suspect}
     || {Pid, #suspect{moves = Moves, edges = Edges} = Suspect} <- maps:to_list(Suspects),
        Suspect#suspect.due orelse Suspect#suspect.guessed,
        Suspect#suspect.read_after =< Now,
        Edges =/= [] orelse Moves rem 10 =:= 0
    ],
    case Due of
        [] ->
            [];
        _ ->
            Cyclic = could_be_stuck(Suspects),
            Awaited = maps:from_keys(lists:append(maps:values(Cyclic)), []),
            Ranked = [
                {not is_map_key(Pid, Awaited), Since, Pid}
             || {Pid, #suspect{since = Since, edges = Edges}} <- Due, Edges =/= [] orelse is_map_key(Pid, Cyclic)
            ],
            [Pid || {_, _, Pid} <- lists:sort(Ranked)]
    end.

%% Peels off those whose monitors all lead to processes that are free. A few passes clear most slow chains.
-spec could_be_stuck(suspects()) -> #{pid() => [pid() | remote | undefined]}.
could_be_stuck(Suspects) ->
    Leads = fun(Pid, #suspect{look = #look{function = Function, monitors = Monitors, queue = Queue}}) ->
        Targets = [ddbridge_evidence:find(Target) || Target <- Monitors],
        Elsewhere = lists:member(whereis(application_controller), Targets),
        case ddbridge_kinds:row(Function) of
            {response, _, _, _} when Queue > 0 -> [Pid | Targets];
            {_, Whom, _, _} when Whom =/= frame, not Elsewhere -> Targets;
            _ -> [remote | Targets]
        end
    end,
    Peel = fun(_, Left) ->
        maps:filter(fun(_, Targets) -> lists:any(fun(T) -> T =:= remote orelse is_map_key(T, Left) end, Targets) end, Left)
    end,
    lists:foldl(Peel, maps:map(Leads, Suspects), [1, 2, 3]).

%% Reads stacks until Budget microseconds are spent, and returns what is left of those.
-spec read([pid()], suspects(), integer(), ddbridge_evidence:cache()) -> {suspects(), integer()}.
read([Pid | Rest], Suspects, Budget, Cache) when Budget > 0 ->
    Began = now_us(),
    case ddbridge_waits:read(Pid) of
        none ->
            read(Rest, maps:remove(Pid, Suspects), Budget - 50, Cache);
        #{frames := Frames} = Reading ->
            {Edges, Certain, Cache1} = ddbridge_waits:edges(Reading, Cache),
            Printed = iolist_size([Slots || {_, Slots} <- Frames]),
            Cost = min(now_us() - Began, 80 + Printed div 30 + 1000 * (map_size(Cache1) - map_size(Cache))),
            Suspect = noted(Pid, lists:sort(Edges), Certain, Cost, map_get(Pid, Suspects)),
            read(Rest, Suspects#{Pid := Suspect}, Budget - Cost, Cache1)
    end;
read(_, Suspects, Budget, _) ->
    {Suspects, Budget}.

%% Reading stops a process for a moment, so none is read for more than a hundredth of the time.
-spec noted(pid(), [ddbridge_waits:edge()], boolean(), integer(), #suspect{}) -> #suspect{}.
noted(Pid, Edges, Certain, Cost, #suspect{edges = Old, since = Since} = Suspect) ->
    Now = now_us(),
    Same = Old =:= [] orelse lists:any(fun({Id, _}) -> lists:keymember(Id, 1, Old) end, lists:sublist(Edges, 1)),
    Retry = if Certain -> 0; true -> min(30000000, max(500000, (Now - Since * 1000) div 2)) end,
    Suspect#suspect{
        since = if Same -> Since; true -> Now div 1000 end,
        known_as = ddbridge_waits:known_as(Pid),
        edges = Edges,
        due = false,
        guessed = not Certain,
        read_after = Now + max(Retry, min(Cost, 50000) * read_share())
    }.

-spec waits(suspects()) -> waits().
waits(Suspects) ->
    maps:from_list([
        {Pid, {KnownAs, Edges, Since}}
     || {Pid, #suspect{known_as = KnownAs, edges = [_ | _] = Edges, since = Since}} <- maps:to_list(Suspects)
    ]).

-spec summary(non_neg_integer(), suspects()) -> summary().
summary(Count, Suspects) ->
    All = maps:values(Suspects),
    #{
        processes => Count,
        guessed => length([yes || #suspect{guessed = true} <- All]),
        unreadable => length([yes || #suspect{edges = [{{unreadable}, _} | _]} <- All])
    }.

-spec now_us() -> integer().
now_us() ->
    erlang:monotonic_time(microsecond).
