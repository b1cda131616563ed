%% Chooses which processes to ask whether they wait, so that a small budget finds the likely cycles first.
%%
%% Asking for the current function costs a signal, about 3 microseconds. Reading a counter costs a tenth of that. So
%% each round has three parts:
%%   likely  the registered and the lately active processes, each asked only if its reductions have changed
%%   quick   a slice of all processes, each asked only if it has mail. Every cycle of calls has a member with mail,
%%           since its last request went to a process that was already blocked, and the chain is followed from there
%%   slow    a smaller slice of all processes, each asked. This finds the waits that leave no mail, such as locks
%% A quick slice is read again a second later. Those whose reductions have changed are the lately active ones. On a
%% large node that takes minutes to come round, so the first rounds also make one census of all processes in that way.
-module(ddbridge_scan).
-export([new/0, everything/2, round/3, process_count/1]).
-export_type([scan/0]).

-record(scan, {
    listed = none :: ddbridge_listing:listing() | none,
    listed_at = 0 :: integer(),
    %% What has been saved up for the next listing.
    savings = 0 :: number(),
    %% How far each pass has come, if one is under way.
    quick = none :: ddbridge_listing:cursor() | none,
    slow = none :: ddbridge_listing:cursor() | none,
    %% When the processes of the current slow pass were listed.
    slow_from = 0 :: integer(),
    samples = [] :: [{integer(), [{pid(), non_neg_integer()}]}],
    %% While the census is open, it has its time, the processes, and 64 bits of reductions for each of them.
    census = due :: due | {integer(), ddbridge_listing:listing(), binary()} | done,
    %% The reductions of each likely process, and when they last changed.
    likely = #{} :: #{pid() => {integer(), integer()}},
    likely_left = [] :: [pid()]
}).
-opaque scan() :: #scan{}.
-type waiters() :: ddbridge_waiters:waiters().

%% The shares of a round's allowance. What the likely part leaves goes to the quick part, and so on.
-spec share(listing | likely | quick) -> float().
share(listing) -> 0.15;
share(likely) -> 0.35;
share(quick) -> 0.75.

%% The nominal microseconds for one process.
-spec cost(likely | quick | slow) -> number().
cost(likely) -> 0.5;
cost(quick) -> 0.3;
cost(slow) -> 3.5.

%% Listing walks the whole process table, however empty it is.
-spec listing_cost(non_neg_integer()) -> number().
listing_cost(Count) -> erlang:system_info(process_limit) / 400 + Count / 8.

%% More active processes than this would make each of them wait too long for its turn.
-spec max_likely() -> pos_integer().
max_likely() -> 4000.

%% A process that has not run for this many milliseconds is no longer likely, unless it is registered.
-spec active_ms() -> pos_integer().
active_ms() -> 600000.

%% A slice is read again after this many milliseconds.
-spec sample_ms() -> pos_integer().
sample_ms() -> 1000.

%% Reading every slice twice would halve the speed of the quick pass, so one slice in this many is read again.
-spec sample_one_in() -> pos_integer().
sample_one_in() -> 3.

-spec new() -> scan().
new() -> #scan{}.

%% Asks every process, whatever it costs.
-spec everything(scan(), waiters()) -> {scan(), waiters()}.
everything(Scan, Waiters) ->
    #scan{listed = All, listed_at = At} = Listed = list(Scan),
    Asked = ddbridge_listing:fold(fun(Pid, Acc) -> ddbridge_waiters:ask(Pid, scanned, Acc) end, Waiters, All),
    {drop_listings(Scan, Listed), ddbridge_waiters:began_after(At, Asked)}.

%% Does one round's work for about Allowance microseconds. The asking is charged to Waiters; the rest is returned.
-spec round(number(), scan(), waiters()) -> {number(), scan(), waiters()}.
round(Allowance, #scan{savings = Savings} = Scan, Waiters) ->
    Saving = share(listing) * Allowance,
    Listed = census(list_if_due(Scan#scan{savings = Savings + Saving})),
    {Ran, LikelyCost, Scan1} = likely(share(likely) * Allowance, Listed),
    Left = Allowance - Saving - LikelyCost - cost(slow) * length(Ran),
    {WithMail, QuickCost, Scan2} = quick(share(quick) * max(Left, Allowance / 4), Scan1),
    Asked = ask(Ran ++ WithMail, Waiters),
    {Scan3, Done} = slow(max(Left - QuickCost, Allowance / 10), Scan2, Asked),
    {Saving + LikelyCost + QuickCost, drop_listings(Scan, Scan3), Done}.

-spec process_count(scan()) -> non_neg_integer().
process_count(#scan{listed = none}) -> 0;
process_count(#scan{listed = All}) -> ddbridge_listing:count(All).

%% Deletes the listings that were in use before, and are no longer. A pass keeps the one with which it began.
-spec drop_listings(scan(), scan()) -> scan().
drop_listings(Before, After) ->
    lists:foreach(fun ddbridge_listing:delete/1, listings(Before) -- listings(After)),
    After.

-spec listings(scan()) -> [ddbridge_listing:listing()].
listings(#scan{listed = Latest, quick = Quick, slow = Slow, census = Census}) ->
    OfPasses = [ddbridge_listing:listing_of(Cursor) || Cursor <- [Quick, Slow], Cursor =/= none],
    lists:usort([Latest || Latest =/= none] ++ OfPasses ++ [All || {_, All, _} <- [Census]]).

-spec ask([pid()], waiters()) -> waiters().
ask(Pids, Waiters) ->
    lists:foldl(fun(Pid, Acc) -> ddbridge_waiters:ask(Pid, scanned, Acc) end, Waiters, Pids).

%% A pass starts with a new listing if one has been saved up for. If the number of processes has changed, the listing
%% may be paid for later, up to 10 listings' worth, so that a quiet node's new processes are seen at once.
-spec list_if_due(scan()) -> scan().
list_if_due(#scan{listed = none} = Scan) ->
    list(Scan);
list_if_due(#scan{quick = none, savings = Savings} = Scan) ->
    Count = process_count(Scan),
    Cost = listing_cost(Count),
    case Savings >= Cost orelse (Savings > -10 * Cost andalso erlang:system_info(process_count) =/= Count) of
        true -> list(Scan#scan{savings = min(Savings - Cost, Cost)});
        false -> Scan
    end;
list_if_due(Scan) ->
    Scan.

-spec list(scan()) -> scan().
list(Scan) ->
    At = now_ms(),
    Scan#scan{listed = ddbridge_listing:take(), listed_at = At}.

-spec likely(number(), scan()) -> {[pid()], number(), scan()}.
likely(Allowance, #scan{likely_left = [], likely = Likely} = Scan) ->
    Now = now_ms(),
    Named = [Pid || Name <- registered(), Pid <- [ddbridge_addresses:find({Name, node()})], is_pid(Pid)],
    Registered = maps:from_keys(Named, {-1, Now}),
    IsLikely = fun(Pid, {_, ChangedAt}) -> is_map_key(Pid, Registered) orelse Now - ChangedAt < active_ms() end,
    Renewed = maps:merge(Registered, maps:filter(IsLikely, Likely)),
    {Ran, Cost, Done} = likely_slice(Allowance, Scan#scan{likely = Renewed, likely_left = maps:keys(Renewed)}),
    {Ran, Cost + cost(likely) * map_size(Registered), Done};
likely(Allowance, Scan) ->
    likely_slice(Allowance, Scan).

-spec likely_slice(number(), scan()) -> {[pid()], number(), scan()}.
likely_slice(Allowance, #scan{likely_left = Left, likely = Likely} = Scan) ->
    {Ran, Count, Rest, Updated} = find_those_that_ran(Left, Allowance, now_ms(), {[], 0, Likely}),
    {Ran, cost(likely) * Count, Scan#scan{likely_left = Rest, likely = Updated}}.

%% Our own asking adds a reduction, which is allowed for. A process that is asked costs its share of the allowance.
-spec find_those_that_ran([pid()], number(), integer(), {[pid()], non_neg_integer(), map()}) ->
    {[pid()], non_neg_integer(), [pid()], map()}.
find_those_that_ran([Pid | Rest], Allowance, Now, {Ran, Count, Likely}) when Allowance > 0 ->
    {Old, ChangedAt} = maps:get(Pid, Likely, {-1, Now}),
    Left = Allowance - cost(likely),
    case ddbridge_process:info(Pid, reductions, gone) of
        gone -> find_those_that_ran(Rest, Left, Now, {Ran, Count + 1, maps:remove(Pid, Likely)});
        Old -> find_those_that_ran(Rest, Left, Now, {Ran, Count + 1, Likely});
        New when New - Old =< 2 ->
            find_those_that_ran(Rest, Left, Now, {Ran, Count + 1, Likely#{Pid => {New, ChangedAt}}});
        New ->
            find_those_that_ran(Rest, Left - cost(slow) / 2, Now, {[Pid | Ran], Count + 1, Likely#{Pid => {New, Now}}})
    end;
find_those_that_ran(Rest, _, _, {Ran, Count, Likely}) ->
    {Ran, Count, Rest, Likely}.

-spec quick(number(), scan()) -> {[pid()], number(), scan()}.
quick(Allowance, #scan{quick = Left, listed = All, samples = Samples} = Scan) ->
    Now = now_ms(),
    {Due, Later} = lists:partition(fun({At, _}) -> Now - At >= sample_ms() end, Samples),
    Again = lists:append([Sample || {_, Sample} <- Due]),
    {Slice, Rest} = slice(if Left =:= none -> ddbridge_listing:cursor(All); true -> Left end,
        round(Allowance / cost(quick))),
    Counters = [{Pid, Queue, Reductions} || Pid <- Slice,
        [{_, Queue}, {_, Reductions}] <- [process_info(Pid, [message_queue_len, reductions])]],
    Sample = [{Now, [{Pid, Reductions} || {Pid, _, Reductions} <- Counters]} || rand:uniform(sample_one_in()) =:= 1],
    Active = [Pid || {Pid, Old} <- Again, has_run(Pid, Old)],
    Noted = note_active(Active, Scan#scan{quick = Rest, samples = Sample ++ Later}),
    {[Pid || {Pid, Queue, _} <- Counters, Queue > 0], cost(quick) * (length(Slice) + length(Again)), Noted}.

%% Like the first pass, the census is made once and is not paced. A binary keeps it small on a large node.
-spec census(scan()) -> scan().
census(#scan{census = due, listed = All} = Scan) ->
    Append = fun(Pid, Counts) -> <<Counts/bits, (ddbridge_process:info(Pid, reductions, 0)):64>> end,
    Counts = ddbridge_listing:fold(Append, <<>>, All),
    Scan#scan{census = {now_ms(), All, Counts}};
census(#scan{census = {At, All, Counts}} = Scan) ->
    case now_ms() - At >= sample_ms() of
        true -> note_active(active_among(All, Counts), Scan#scan{census = done});
        false -> Scan
    end;
census(Scan) ->
    Scan.

-spec active_among(ddbridge_listing:listing(), binary()) -> [pid()].
active_among(All, Counts) ->
    Compare = fun(Pid, {Active, Room, <<Old:64, Rest/bits>>}) ->
        case Room > 0 andalso has_run(Pid, Old) of
            true -> {[Pid | Active], Room - 1, Rest};
            false -> {Active, Room, Rest}
        end
    end,
    element(1, ddbridge_listing:fold(Compare, {[], max_likely(), Counts}, All)).

%% In a second, the slow part asks a process of a small node five times, and each adds a reduction.
-spec has_run(pid(), non_neg_integer()) -> boolean().
has_run(Pid, Old) ->
    ddbridge_process:info(Pid, reductions, Old) - Old > 12.

-spec note_active([pid()], scan()) -> scan().
note_active(Active, #scan{likely = Likely} = Scan) ->
    Admitted = lists:sublist(Active, max(0, max_likely() - map_size(Likely))),
    Scan#scan{likely = maps:merge(maps:from_keys(Admitted, {-1, now_ms()}), Likely)}.

-spec slow(number(), scan(), waiters()) -> {scan(), waiters()}.
slow(Allowance, #scan{slow = none, listed = All, listed_at = At} = Scan, Waiters) ->
    slow(Allowance, Scan#scan{slow = ddbridge_listing:cursor(All), slow_from = At}, Waiters);
slow(Allowance, #scan{slow = Left, slow_from = From} = Scan, Waiters) ->
    {Slice, Rest} = slice(Left, round(Allowance / cost(slow))),
    Asked = ask(Slice, Waiters),
    {Scan#scan{slow = Rest}, if Rest =:= none -> ddbridge_waiters:began_after(From, Asked); true -> Asked end}.

-spec slice(ddbridge_listing:cursor(), non_neg_integer()) -> {[pid()], ddbridge_listing:cursor() | none}.
slice(Cursor, Count) ->
    {Slice, Rest} = ddbridge_listing:next(Cursor, max(1, Count)),
    case ddbridge_listing:is_at_end(Rest) of
        true -> {Slice, none};
        false -> {Slice, Rest}
    end.

-spec now_ms() -> integer().
now_ms() ->
    erlang:monotonic_time(millisecond).
