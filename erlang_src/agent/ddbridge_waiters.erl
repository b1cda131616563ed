%% The processes that a sweep has found in a wait, and the changes among them that its watcher has yet to hear of.
%%
%% A process is reported only after a second look, a moment after the first, so that ordinary short calls cost the
%% watcher nothing. The rows are in an ETS table, since a crowd on the heap would be copied by each garbage collection.
%% Costs are nominal microseconds; ddbridge_sweep says why.
-module(ddbridge_waiters).
-export([new/1, ask/3, began_after/2, follow_leads/2, has_unreported/1, second_looks/2, review/3, recheck/2]).
-export([has_changes/1, take_changes/1, is_page_full/1, take_cost/1, restart_review/1]).
-export_type([waiters/0]).

-record(row, {
    pid :: pid(),
    function :: mfa(),
    pattern :: waits | retries,
    reductions :: non_neg_integer(),
    %% The count of ddbridge_looks when the reductions were read.
    looks :: integer(),
    heap :: non_neg_integer(),
    queue :: non_neg_integer(),
    %% The wait began between these two times, in milliseconds.
    earliest :: integer() | undefined,
    since :: integer(),
    %% A hash of what the watcher was last told, or `unreported'.
    told = unreported :: non_neg_integer() | unreported,
    moving = false :: boolean(),
    followed = false :: boolean(),
    misses = 0 :: non_neg_integer()
}).
-record(waiters, {
    table :: ets:table(),
    patterns :: ddbridge_glance:patterns(),
    earliest = undefined :: integer() | undefined,
    %% Those that are due a second look. The ones with mail go first, since every cycle of calls has such a member.
    urgent = [] :: [pid()],
    unreported = [] :: [pid()],
    %% The neighbours of waiters, which have yet to be asked.
    leads = [] :: [[ddbridge_addresses:target()]],
    %% The row after which the review goes on.
    reviewed = 0 :: pid() | 0,
    postures = #{} :: #{term() => {non_neg_integer(), ddbridge_glance:posture()}},
    changed = [] :: [tuple() | pid()],
    changes = 0 :: non_neg_integer(),
    cost = 0 :: number()
}).
-opaque waiters() :: #waiters{}.

%% One answer to a poll holds this many changes, which bounds its size to a few megabytes.
-spec page_size() -> pos_integer().
page_size() -> 5000.

%% A waiter's neighbours are asked at once, up to this many in each direction. The scan finds the rest.
-spec max_leads() -> pos_integer().
max_leads() -> 2000.

%% Most first looks meet an ordinary short call, so until the second look only this many neighbours are asked.
-spec max_early_leads() -> pos_integer().
max_early_leads() -> 8.

%% Reductions cannot identify a wait, since each look adds 1 and each arriving message about 10. They can only show
%% that the process has run: a call and its return take more than this.
-spec idle_work(integer()) -> pos_integer().
idle_work(Arrived) -> 14 + 50 * max(0, Arrived).

%% The looks of other tools add reductions too, as does a code purge, but they leave the heap as it is, which no new
%% call does. Beyond this much work, the heap may have come round to the same state by chance.
-spec max_others_work() -> pos_integer().
max_others_work() -> 1000.

%% A process that retries is awake at some looks. It has stopped waiting if it is missed this many times in a row.
-spec max_misses() -> pos_integer().
max_misses() -> 3.

%% Asking for the current function sends the process a signal. Counters are read without one.
-spec cost(ask | glance | counters | neighbour) -> number().
cost(ask) -> 3.5;
cost(glance) -> 12;
cost(counters) -> 1.2;
cost(neighbour) -> 0.1.

-spec new(ddbridge_glance:patterns()) -> waiters().
new(Patterns) ->
    #waiters{table = ets:new(waiters, [ordered_set, private, {keypos, #row.pid}]), patterns = Patterns}.

%% Notes that every process has been asked since Time, so that a wait which is found from now on began after it.
-spec began_after(integer(), waiters()) -> waiters().
began_after(Time, Waiters) ->
    Waiters#waiters{earliest = Time}.

%% Takes a first look at a process. It is `followed' if a waiter or the watcher has led to it.
-spec ask(pid(), followed | scanned, waiters()) -> waiters().
ask(Pid, How, #waiters{table = Table} = Waiters) ->
    case ets:member(Table, Pid) of
        true ->
            _ = How =:= followed andalso ets:update_element(Table, Pid, {#row.followed, true}),
            spend(cost(counters), Waiters);
        false ->
            first_look(Pid, How, spend(cost(ask), Waiters))
    end.

-spec first_look(pid(), followed | scanned, waiters()) -> waiters().
first_look(Pid, How, #waiters{table = Table, patterns = Patterns, earliest = Earliest} = Waiters) ->
    case Pid =/= self() andalso process_info(Pid, [current_function, message_queue_len, reductions]) of
        [{_, Function}, {_, Queue}, {_, Reductions}] ->
            Clue = if Queue > 0 -> has_mail; How =:= followed -> followed; true -> no_clue end,
            case ddbridge_glance:pattern(Pid, Function, Clue, Patterns) of
                none ->
                    Waiters;
                Pattern ->
                    Row = #row{pid = Pid, function = Function, pattern = Pattern, reductions = Reductions,
                        looks = ddbridge_looks:count(Pid), heap = heap_state(Pid), queue = Queue, earliest = Earliest,
                        since = now_ms(), followed = How =:= followed},
                    true = ets:insert(Table, Row),
                    enqueue(Row, spend(cost(counters), Waiters))
            end;
        _ ->
            Waiters
    end.

%% The chain from a process with mail is followed at once, so that a whole cycle gets its second look together.
-spec enqueue(#row{}, waiters()) -> waiters().
enqueue(#row{pid = Pid, queue = 0, followed = false}, #waiters{unreported = Unreported} = Waiters) ->
    Waiters#waiters{unreported = [Pid | Unreported]};
enqueue(#row{pid = Pid, queue = Queue}, #waiters{urgent = Urgent} = Waiters) ->
    Few = max_early_leads(),
    Targets = [Target || {process, Target} <- ddbridge_process:info(Pid, monitors, [])],
    Callers = [Caller || Queue =< Few, Caller <- ddbridge_process:info(Pid, monitored_by, []), is_pid(Caller)],
    Cost = 2 * cost(ask) + cost(neighbour) * (length(Targets) + length(Callers)),
    Leads = lists:sublist(Targets, Few) ++ lists:sublist(Callers, Few),
    add_leads(Leads, spend(Cost, Waiters#waiters{urgent = [Pid | Urgent]})).

-spec add_leads([ddbridge_addresses:target()], waiters()) -> waiters().
add_leads([], Waiters) -> Waiters;
add_leads(Targets, #waiters{leads = [Targets | _]} = Waiters) -> Waiters;
add_leads(Targets, #waiters{leads = Leads} = Waiters) -> Waiters#waiters{leads = [Targets | Leads]}.

%% Asks the neighbours of waiters, until the cost so far reaches Limit. The scan finds those that are left over.
-spec follow_leads(number(), waiters()) -> waiters().
follow_leads(Limit, #waiters{leads = [Targets | Rest], cost = Cost} = Waiters) when Cost < Limit ->
    Pids = [Pid || Target <- Targets, Pid <- [ddbridge_addresses:find(Target)], is_pid(Pid)],
    follow_leads(Limit, lists:foldl(fun(Pid, Acc) -> ask(Pid, followed, Acc) end, Waiters#waiters{leads = Rest}, Pids));
follow_leads(_, Waiters) ->
    Waiters#waiters{leads = []}.

-spec has_unreported(waiters()) -> boolean().
has_unreported(#waiters{urgent = Urgent, unreported = Unreported}) ->
    Urgent =/= [] orelse Unreported =/= [].

%% Gives new rows their second look, until the page is full or the cost so far reaches Limit.
-spec second_looks(number(), waiters()) -> waiters().
second_looks(Limit, #waiters{urgent = Urgent, unreported = Unreported} = Waiters) ->
    {UrgentLeft, After} = look_at(Urgent, Limit, Waiters#waiters{urgent = [], unreported = []}),
    {Left, #waiters{urgent = NewUrgent, unreported = New} = Done} = look_at(Unreported, Limit, After),
    Done#waiters{urgent = NewUrgent ++ UrgentLeft, unreported = New ++ Left}.

-spec look_at([pid()], number(), waiters()) -> {[pid()], waiters()}.
look_at([Pid | Rest] = Pids, Limit, #waiters{table = Table, cost = Cost} = Waiters) ->
    case Cost < Limit andalso not is_page_full(Waiters) of
        true -> look_at(Rest, Limit, lists:foldl(fun look/2, Waiters, ets:lookup(Table, Pid)));
        false -> {Pids, Waiters}
    end;
look_at([], _, Waiters) ->
    {[], Waiters}.

%% Goes on through the reported rows, for at most Count of them. Says whether it has come to their end.
-spec review(non_neg_integer(), number(), waiters()) -> {boolean(), waiters()}.
review(Count, Limit, #waiters{table = Table, reviewed = Last, cost = Cost} = Waiters) ->
    case Count > 0 andalso Cost < Limit andalso not is_page_full(Waiters) andalso ets:next(Table, Last) of
        false -> {false, Waiters};
        '$end_of_table' -> {true, Waiters#waiters{reviewed = 0}};
        Pid -> review(Count - 1, Limit, recheck(Pid, Waiters#waiters{reviewed = Pid}))
    end.

-spec restart_review(waiters()) -> waiters().
restart_review(Waiters) ->
    Waiters#waiters{reviewed = 0}.

%% Looks again at a reported process, unless its reductions show that nothing at all has happened to it.
-spec recheck(pid(), waiters()) -> waiters().
recheck(Pid, #waiters{table = Table} = Waiters) ->
    case {ets:lookup(Table, Pid), ddbridge_process:info(Pid, reductions, gone)} of
        {[#row{told = unreported}], _} -> spend(cost(counters), Waiters);
        {[#row{reductions = Old, moving = false}], New} when New - Old =< 1 -> spend(cost(counters), Waiters);
        {Rows, _} -> lists:foldl(fun look/2, Waiters, Rows)
    end.

-spec look(#row{}, waiters()) -> waiters().
look(#row{pid = Pid, function = Function, misses = Misses} = Row, #waiters{table = Table} = Waiters) ->
    Spent = spend(cost(glance), Waiters),
    case ddbridge_glance:take(Pid) of
        #{function := Function, monitors := Monitors, monitored_by := Watchers} = Glance ->
            compare(Row, Glance, spend(cost(neighbour) * (length(Monitors) + length(Watchers)), Spent));
        #{} when Row#row.pattern =:= retries, Row#row.told =/= unreported ->
            true = ets:update_element(Table, Pid, {#row.misses, Misses + 1}),
            case Misses + 1 < max_misses() of
                true -> Spent;
                false -> drop(Row, Spent)
            end;
        #{} ->
            %% It may have gone from one wait to another.
            first_look(Pid, if Row#row.followed -> followed; true -> scanned end, drop(Row, Spent));
        none ->
            drop(Row, Spent)
    end.

%% A process that has run is busy, not stuck. But signals add reductions too, so one that has mail, or that a waiter
%% leads to, is kept and reported as moving.
-spec compare(#row{}, ddbridge_glance:glance(), waiters()) -> waiters().
compare(#row{pattern = Pattern} = Row, #{queue := Queue, reductions := Reductions} = Glance, Waiters) ->
    Arrived = Queue - Row#row.queue,
    Looks = ddbridge_looks:count(Row#row.pid),
    Work = (Reductions - Row#row.reductions) - (Looks - Row#row.looks),
    MayHaveRun = Work > idle_work(Arrived),
    Heap = if MayHaveRun; Arrived =/= 0 -> heap_state(Row#row.pid); true -> Row#row.heap end,
    OnlyLookedAt = Heap =:= Row#row.heap andalso Work < max_others_work() andalso map_get(monitors, Glance) =/= [],
    Moved = Pattern =:= waits andalso (Arrived < 0 orelse (MayHaveRun andalso not OnlyLookedAt)),
    Seen = Row#row{reductions = Reductions, looks = Looks, heap = Heap, queue = Queue, misses = 0, moving = Moved},
    if
        not Moved -> report(Seen, Glance, Waiters);
        Queue > 0; Row#row.followed; Row#row.told =/= unreported, not Row#row.moving ->
            report(Seen#row{since = now_ms()}, Glance, Waiters);
        true -> drop(Row, Waiters)
    end.

%% A hash of how full the heap is, and of how often it has been collected.
-spec heap_state(pid()) -> non_neg_integer().
heap_state(Pid) ->
    erlang:phash2(process_info(Pid, [garbage_collection_info, garbage_collection]), 1 bsl 32).

-spec report(#row{}, ddbridge_glance:glance(), waiters()) -> waiters().
report(#row{moving = Moving, since = Since, earliest = Earliest} = Row, Glance, #waiters{table = Table} = Waiters) ->
    #{stack := Stack, monitors := Monitors, monitored_by := Watchers, queue := Queue} = Glance,
    {_, _, Addresses, _, WatchedFrom} = Entry = ddbridge_glance:for_watcher(Glance, 0),
    Told = erlang:phash2({Stack, Monitors, Addresses, WatchedFrom, Moving, Queue > 0}, 1 bsl 32),
    true = ets:insert(Table, Row#row{told = Told}),
    case Told =:= Row#row.told of
        true ->
            Waiters;
        false ->
            {Index, #waiters{changed = Changed, changes = Count} = Noted} = note_posture(Glance, Waiters),
            Now = now_ms(),
            AtMost = if Earliest =:= undefined -> undefined; true -> Now - Earliest end,
            Change = {setelement(2, Entry, Index), Moving, Now - Since, AtMost},
            Callers = [Caller || Queue > 0, Caller <- lists:sublist(Watchers, max_leads())],
            Leads = [Lead || not Moving, Lead <- lists:sublist(Monitors, max_leads()) ++ Callers],
            add_leads(Leads, Noted#waiters{changed = [Change | Changed], changes = Count + 1 + length(Monitors) div 64})
    end.

-spec note_posture(ddbridge_glance:glance(), waiters()) -> {non_neg_integer(), waiters()}.
note_posture(#{stack := Stack, monitors := Monitors} = Glance, #waiters{postures = Postures} = Waiters) ->
    case Postures of
        #{{Stack, Monitors} := {Index, _}} ->
            {Index, Waiters};
        #{} ->
            Index = map_size(Postures),
            Entry = {Index, ddbridge_glance:posture(Glance)},
            {Index, Waiters#waiters{postures = Postures#{{Stack, Monitors} => Entry}}}
    end.

-spec drop(#row{}, waiters()) -> waiters().
drop(#row{pid = Pid, told = Told}, #waiters{table = Table, changed = Changed, changes = Count} = Waiters) ->
    true = ets:delete(Table, Pid),
    case Told of
        unreported -> Waiters;
        _ -> Waiters#waiters{changed = [Pid | Changed], changes = Count + 1}
    end.

-spec has_changes(waiters()) -> boolean().
has_changes(#waiters{changes = Count}) ->
    Count > 0.

-spec is_page_full(waiters()) -> boolean().
is_page_full(#waiters{changes = Count}) ->
    Count >= page_size().

%% Returns the postures, and the changes in order: a glance with its ages, or the pid of one that waits no more.
-spec take_changes(waiters()) -> {[ddbridge_glance:posture()], [tuple() | pid()], waiters()}.
take_changes(#waiters{postures = Postures, changed = Changed} = Waiters) ->
    InOrder = [Posture || {_, Posture} <- lists:sort(maps:values(Postures))],
    {InOrder, lists:reverse(Changed), Waiters#waiters{postures = #{}, changed = [], changes = 0}}.

-spec take_cost(waiters()) -> {number(), waiters()}.
take_cost(#waiters{cost = Cost} = Waiters) ->
    {Cost, Waiters#waiters{cost = 0}}.

-spec spend(number(), waiters()) -> waiters().
spend(Microseconds, #waiters{cost = Cost} = Waiters) ->
    Waiters#waiters{cost = Cost + Microseconds}.

-spec now_ms() -> integer().
now_ms() ->
    erlang:monotonic_time(millisecond).
