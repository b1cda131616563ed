%% A list of all the node's processes, kept in an ETS table and read in slices.
%%
%% On the sweep's heap, each garbage collection would copy the list, which takes 16 MB for a million processes.
%% In the table they take 8 MB. The young processes, which the VM mostly lists last, come first.
-module(ddbridge_listing).
-export([take/0, count/1, cursor/1, listing_of/1, next/2, is_at_end/1, fold/3, delete/1]).
-export_type([listing/0, cursor/0]).

-record(listing, {table :: ets:table(), count :: non_neg_integer()}).
-opaque listing() :: #listing{}.
%% A cursor has the number of the next row, and what is left of the last one.
-opaque cursor() :: {listing(), non_neg_integer(), [pid()]}.

%% A row holds this many pids, so that reading one copies 8 kB.
-spec row_size() -> pos_integer().
row_size() -> 1000.

%% The list and its tuple take three words for each process. The heap limit allows for a collection of both.
-spec words(non_neg_integer()) -> pos_integer().
words(Count) -> 3 * Count + 10000.

%% A process of its own does the listing, so that the memory is freed at once. The table belongs to the caller.
-spec take() -> listing().
take() ->
    Table = ets:new(listing, [public]),
    Megabytes = 16 + 4 * words(erlang:system_info(process_limit)) * erlang:system_info(wordsize) div (1024 * 1024),
    Needed = words(erlang:system_info(process_count)),
    Options = [link, {min_heap_size, Needed} | ddbridge_process:heap_limit(Megabytes)],
    Caller = self(),
    Lister = spawn_opt(fun() -> Caller ! {self(), fill(Table)} end, Options),
    receive {Lister, Count} -> #listing{table = Table, count = Count} end.

%% Returns the number of processes, without the lister itself.
-spec fill(ets:table()) -> non_neg_integer().
fill(Table) ->
    All = list_to_tuple(processes()),
    _ = process_flag(min_heap_size, words(0)),
    true = garbage_collect(),
    ok = fill(Table, All, tuple_size(All), 0),
    tuple_size(All) - 1.

-spec fill(ets:table(), tuple(), integer(), non_neg_integer()) -> ok.
fill(Table, All, Last, Row) when Last > 0 ->
    Pids = [element(At, All) || At <- lists:seq(Last, max(1, Last - row_size() + 1), -1)],
    true = ets:insert(Table, {Row, list_to_tuple(Pids)}),
    fill(Table, All, Last - row_size(), Row + 1);
fill(_, _, _, _) ->
    ok.

-spec count(listing()) -> non_neg_integer().
count(#listing{count = Count}) -> Count.

-spec cursor(listing()) -> cursor().
cursor(Listing) -> {Listing, 0, []}.

-spec listing_of(cursor()) -> listing().
listing_of({Listing, _, _}) -> Listing.

%% Returns the next Count pids, or as many as are left.
-spec next(cursor(), non_neg_integer()) -> {[pid()], cursor()}.
next({_, _, Pids} = Cursor, Count) when length(Pids) >= Count ->
    {Slice, Rest} = lists:split(Count, Pids),
    {Slice, setelement(3, Cursor, Rest)};
next({#listing{table = Table} = Listing, Row, Pids}, Count) ->
    case ets:lookup(Table, Row) of
        [{_, More}] ->
            {Slice, Cursor} = next({Listing, Row + 1, tuple_to_list(More)}, Count - length(Pids)),
            {Pids ++ Slice, Cursor};
        [] ->
            {Pids, {Listing, Row, []}}
    end.

-spec is_at_end(cursor()) -> boolean().
is_at_end({#listing{table = Table}, Row, Pids}) ->
    Pids =:= [] andalso not ets:member(Table, Row).

-spec fold(fun((pid(), Acc) -> Acc), Acc, listing()) -> Acc.
fold(Fun, Initial, #listing{table = Table}) ->
    Rows = lists:seq(0, ets:info(Table, size) - 1),
    FoldRow = fun(Row, Acc) -> lists:foldl(Fun, Acc, tuple_to_list(ets:lookup_element(Table, Row, 2))) end,
    lists:foldl(FoldRow, Initial, Rows).

-spec delete(listing()) -> true.
delete(#listing{table = Table}) -> ets:delete(Table).
