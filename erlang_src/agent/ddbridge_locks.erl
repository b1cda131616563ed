%% Reads who holds the locks of `global' and of Mnesia. bridge/rules/global_locks.py and mnesia.py read the answers.
-module(ddbridge_locks).
-export([global_holders/0, mnesia_locks/0]).

-type tid() :: {tid, integer(), pid()}.
-type oid() :: {atom(), term()}.
-type held() :: {{oid(), read | write, tid()}}.
-type queued() :: {queue, oid(), tid(), Operation :: term(), pid(), Lucky :: term()}.

%% With more locks than this, it is cheaper to read the key of each waiter and look that up.
-spec max_global_locks() -> pos_integer().
max_global_locks() -> 2000.

%% Mnesia's tables are private, so its locker has to copy them for us. It is asked only if they have at most this
%% many words together, which is about 10,000 locks and takes it a few milliseconds.
-spec max_mnesia_words() -> pos_integer().
max_mnesia_words() -> 200000.

%% A locker with more mail than this has enough to do. This also bounds what we can add to one that does not answer.
-spec max_locker_mail() -> pos_integer().
max_locker_mail() -> 100.

%% A locker with so little mail answers within this many milliseconds, unless the node is overloaded.
-spec locker_timeout_ms() -> pos_integer().
locker_timeout_ms() -> 500.

%% A request waits for all who hold its lock, so any of them show a cycle. This many readers of one lock are listed.
-spec max_blockers() -> pos_integer().
max_blockers() -> 200.

%% This many parts are kept of a key. Its text is the program's data, and stays on the node.
-spec key_parts() -> pos_integer().
key_parts() -> 32.

-spec global_holders() -> ddbridge_facts:answer().
global_holders() ->
    case ets:info(global_locks, size) of
        undefined -> {ok, []};
        Size ->
            case Size =< max_global_locks() of
                true ->
                    Holders = ets:select(global_locks, [{{'_', '_', '$1'}, [], ['$1']}]),
                    {ok, lists:usort([Pid || Sharers <- Holders, {Pid, _} <- Sharers])};
                false ->
                    {unread, too_large}
            end
    end.

%% Returns Mnesia's running nodes, the transactions that hold or await a lock here, and the requests in the queue.
-spec mnesia_locks() -> ddbridge_facts:answer().
mnesia_locks() ->
    case locker_tables(whereis(mnesia_locker)) of
        {ok, Queue, Held} ->
            Tids = lists:usort([holder(Lock) || Lock <- Held] ++ [requester(Request) || Request <- Queue]),
            {ok, {running_nodes(), Tids, queued(Queue, Held)}};
        Unread ->
            Unread
    end.

-spec running_nodes() -> [node()].
running_nodes() ->
    try ets:lookup_element(mnesia_gvar, {current, db_nodes}, 2) catch error:badarg -> [] end.

-spec locker_tables(pid() | undefined) -> {ok, [queued()], [held()]} | {unread, atom()}.
locker_tables(undefined) ->
    {ok, [], []};
locker_tables(Locker) ->
    Words = ets:info(mnesia_lock_queue, memory) + ets:info(mnesia_held_locks, memory),
    [{_, Status}, {_, {Module, _, _}}, {_, Mail}] = process_info(Locker, [status, current_function, message_queue_len]),
    case {Words =< max_mnesia_words(), Status =/= suspended andalso Module =/= sys andalso Mail =< max_locker_mail()} of
        {true, true} -> ask_locker(Locker);
        {true, false} -> {unread, busy};
        {false, _} -> {unread, too_large}
    end.

%% mnesia:system_info/1 sends the same requests, but takes a timeout for an empty table.
-spec ask_locker(pid()) -> {ok, [queued()], [held()]} | {unread, busy}.
ask_locker(Locker) ->
    Alias = alias(),
    Locker ! {get_table, Alias, mnesia_lock_queue},
    Locker ! {get_table, Alias, mnesia_held_locks},
    Answer = receive
        {mnesia_held_locks, Held} -> receive {mnesia_lock_queue, Queue} -> {ok, Queue, Held} end
    after locker_timeout_ms() ->
        {unread, busy}
    end,
    _ = unalias(Alias),
    Answer.

%% Returns the requests for each lock together, with the transactions that they wait for. Keys are compared here,
%% where they are whole.
-spec queued([queued()], [held()]) -> [tuple()].
queued(Queue, Held) ->
    ByLock = maps:groups_from_list(fun({queue, Oid, _, Operation, _, _}) -> {Oid, mode(Operation)} end, Queue),
    ByOid = maps:groups_from_list(fun({{Oid, _, _}}) -> Oid end, Held),
    [
        {ddbridge_shape:of_term(Oid, key_parts(), hide_text), erlang:phash2(Oid), Mode,
            [{Pid, Tid} || {queue, _, Tid, _, Pid, _} <- Requests],
            lists:sublist(lists:usort([Tid || {{_, Theirs, Tid}} <- overlapping(Oid, ByOid, Held),
                Mode =:= write orelse Theirs =:= write]), max_blockers()),
            first_in_line(Oid, ByLock)}
     || {{Oid, Mode}, Requests} <- maps:to_list(ByLock)
    ].

-spec overlapping(oid(), #{oid() => [held()]}, [held()]) -> [held()].
overlapping({Table, Key} = Oid, ByOid, Held) ->
    case Key =:= whole_table() of
        true -> [Lock || {{{Theirs, _}, _, _}} = Lock <- Held, Theirs =:= Table];
        false -> maps:get(Oid, ByOid, []) ++ maps:get({Table, whole_table()}, ByOid, [])
    end.

%% The locker serves the youngest of the requests for a key and for its table first, and stops at one that must wait.
-spec first_in_line(oid(), #{{oid(), read | write} => [queued()]}) -> tid().
first_in_line({Table, _} = Oid, ByLock) ->
    Locks = [{Each, Mode} || Each <- [Oid, {Table, whole_table()}], Mode <- [read, write]],
    lists:max([requester(Request) || Lock <- Locks, Request <- maps:get(Lock, ByLock, [])]).

-spec whole_table() -> atom().
whole_table() -> '______WHOLETABLE_____'.

-spec mode(term()) -> read | write.
mode(write) -> write;
mode(read_write) -> write;
mode(read) -> read;
mode({ix_read, _, _}) -> read.

-spec holder(held()) -> tid().
holder({{_, _, {tid, _, _} = Tid}}) -> Tid.

-spec requester(queued()) -> tid().
requester({queue, _, {tid, _, _} = Tid, _, _, _}) -> Tid.
