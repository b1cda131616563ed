%% What a sweep knows of the processes that it has found in a wait.
%%
%% Each gets two cheap looks, a moment apart. Only one that has not moved on, and could be on or behind a
%% cycle, has its stack read.
-module(ddbridge_suspects).
-export([first_look/2, second_look/2, worth_a_look/1, worth_reading/1, still_or_stuck/1, read/3, waits/1, counts/1]).
-export_type([suspects/0]).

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

%% A known wait that nobody waits for is on no cycle, so a crowd of them is looked at now and then.
-spec worth_a_look(suspects()) -> [pid()].
worth_a_look(Suspects) ->
    Monitored = [Target || #suspect{look = Look} <- maps:values(Suspects), Target <- Look#look.monitors],
    Awaited = maps:from_keys(Monitored, []),
    [
        Pid
     || {Pid, #suspect{edges = Edges, due = Due, known_as = Names}} <- maps:to_list(Suspects),
        Edges =:= [] orelse Due orelse Names =/= [] orelse is_map_key(Pid, Awaited) orelse
            rand:uniform(map_size(Suspects)) =< 500
    ].

%% For a single look at a node, which must also show the long waits that are no cycle.
-spec still_or_stuck(suspects()) -> [pid()].
still_or_stuck(Suspects) ->
    Cyclic = could_be_stuck(Suspects),
    [Pid || {Pid, #suspect{moves = Moves}} <- maps:to_list(Suspects), Moves =:= 0 orelse is_map_key(Pid, Cyclic)].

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
        IsStuck = fun(Target) -> Target =:= remote orelse is_map_key(Target, Left) end,
        maps:filter(fun(_, Targets) -> lists:any(IsStuck, Targets) end, Left)
    end,
    lists:foldl(Peel, maps:map(Leads, Suspects), [1, 2, 3]).

%% Reads stacks until Budget microseconds are spent, and returns what is left of those.
-spec read([pid()], suspects(), integer()) -> {suspects(), integer()}.
read(Pids, Suspects, Budget) ->
    read(Pids, Suspects, Budget, #{}).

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
        read_after = Now + max(Retry, min(Cost, 50000) * 100)
    }.

-spec waits(suspects()) -> ddbridge_sweep:waits().
waits(Suspects) ->
    maps:from_list([
        {Pid, {KnownAs, Edges, Since}}
     || {Pid, #suspect{known_as = KnownAs, edges = [_ | _] = Edges, since = Since}} <- maps:to_list(Suspects)
    ]).

-spec counts(suspects()) -> ddbridge_sweep:summary().
counts(Suspects) ->
    All = maps:values(Suspects),
    #{
        guessed => length([yes || #suspect{guessed = true} <- All]),
        unreadable => length([yes || #suspect{edges = [{{unreadable}, _} | _]} <- All])
    }.

-spec now_us() -> integer().
now_us() ->
    erlang:monotonic_time(microsecond).
