%% Stuck and healthy uses of the locks of `global' and Mnesia. contention.erl says what a scene returns.
-module(lock_scenes).
-compile([export_all, nowarn_export_all]).
-import(contention, [stands_in/2, hold/1, hold/2, go/2, go/3]).

%%% global

global_stuck() ->
    [opposite_order, keys_of_all_kinds, lock_then_call, other_requester_id, one_of_the_sharers, order_across_nodes,
     lock_on_another_node].
global_healthy() ->
    [slow_holder, keys_that_look_alike, long_keys_that_differ, lock_on_other_nodes, freed_while_asleep, same_requester].

with(Key) -> with(Key, [node() | nodes()]).
with(Key, Nodes) -> fun(Then) -> global:trans({Key, self()}, Then, Nodes) end.
as(Requester, Key) -> fun(Then) -> global:trans({Key, Requester}, Then) end.
use(With) -> fun() -> With(fun() -> ok end) end.
want(Holder, With) -> go(Holder, use(With), random_sleep).

ring(Keys) ->
    Holders = [hold(with(Key)) || Key <- Keys],
    {deadlock, [want(Holder, with(Next)) || {Holder, Next} <- lists:zip(Holders, tl(Keys) ++ [hd(Keys)])]}.

opposite_order(_) -> ring([{shelf, 1}, {shelf, 2}]).
keys_of_all_kinds(_) -> ring([<<"sku-1">>, <<0, 255>>, "aisle", [1, 2], make_ref(), #{id => 7}, {self(), true}]).

lock_then_call(_) ->
    Server = puppet:start(),
    Holder = go(hold(with(till)), fun() -> puppet:do(Server, use(with(till))) end),
    {deadlock, [Holder, stands_in(random_sleep, Server)]}.

other_requester_id(_) -> {deadlock, [want(hold(as(make_ref(), safe)), as(make_ref(), safe))]}.

one_of_the_sharers(_) ->
    Server = puppet:start(),
    [_, Sharer] = [hold(as(readers, catalogue)) || _ <- [1, 2]],
    go(Sharer, fun() -> puppet:do(Server, use(as(writer, catalogue))) end),
    {deadlock, [Sharer, stands_in(random_sleep, Server)]}.

order_across_nodes(Peer) ->
    {Here, There} = {hold(with(north)), hold(Peer, with(south))},
    {deadlock, [want(Here, with(south)), want(There, with(north))]}.

lock_on_another_node(Peer) ->
    {A, B} = {hold(with(east, [Peer])), hold(with(west, [Peer]))},
    {deadlock, [want(A, with(west, [node(), Peer])), want(B, with(east, [Peer]))]}.

finite_retries(_) ->
    {A, B} = {hold(with(left)), hold(with(right))},
    go(A, fun() -> global:set_lock({right, self()}, [node()], 100) end, random_sleep),
    {deadlock, [A, want(B, with(left))]}.

long(Byte) -> binary:copy(<<Byte>>, 300).
long_keys(_) -> ring([long($a), long($b)]).

%% One process holds Mine and wants Theirs, which a slow process holds.
behind_slow(Mine, Theirs) ->
    Slow = hold(Theirs),
    want(hold(Mine), Theirs),
    {ends_at, [Slow]}.

slow_holder(_) -> behind_slow(with(first), with(second)).
keys_that_look_alike(_) -> behind_slow(as(me, {k, 1}), with({k, true})), behind_slow(as(me, <<"a">>), with(<<"b">>)).
long_keys_that_differ(_) ->
    Slow = hold(with({long, long($d)})),
    want(hold(as(me, {long, long($c)})), with({long, long($d)})),
    {ends_at, [Slow]}.
lock_on_other_nodes(Peer) ->
    Slow = hold(with(twin, [Peer])),
    want(hold(as_on(me, twin, [node()])), with(twin, [Peer])),
    {ends_at, [Slow]}.
as_on(Requester, Key, Nodes) -> fun(Then) -> global:trans({Key, Requester}, Then, Nodes) end.

%% The waiter is kept from its next try, while its lock is released and perhaps taken again.
overtaken(Key, Afterwards) ->
    {Server, Me} = {puppet:start(), self()},
    true = global:set_lock({Key, Me}),
    puppet:tell(Server, use(as(team, Key))),
    stands_in(random_sleep, Server),
    hold(fun(Then) -> erlang:suspend_process(Server), Then() end),
    global:del_lock({Key, Me}),
    go(hold(Afterwards), fun() -> puppet:do(Server, fun() -> ok end) end, do_call),
    quiet.

freed_while_asleep(_) -> overtaken(freed, with(unrelated)).
same_requester(_) -> overtaken(shared, as(team, shared)).

%%% Mnesia. The process that starts its transaction first is the older one.

mnesia_stuck() ->
    [queued, queued_reader, queued_for_table, queued_behind_a_request, queued_in_nested, queued_for_sticky,
     queued_on_another_node, queued_for_remote_holder].
mnesia_healthy() ->
    [slow_transaction, readers_share, other_key].

start_mnesia(Peer) ->
    [ok = erpc:call(Node, mnesia, start, []) || Node <- [node(), Peer]],
    {ok, _} = mnesia:change_config(extra_db_nodes, [Peer]),
    ok.

table(Name) -> table(Name, [node()]).
table(Name, Nodes) -> {atomic, ok} = mnesia:create_table(Name, [{ram_copies, Nodes}]), Name.
transaction(First) -> fun(Then) -> mnesia:transaction(fun() -> First(), Then() end) end.
write(Table, Key) -> fun() -> mnesia:write({Table, Key, value}) end.
read(Table, Key) -> fun() -> mnesia:read(Table, Key) end.
older() -> hold(transaction(fun() -> ok end)).
call(Pid) -> fun() -> gen_server:call(Pid, hello, infinity) end.

%% The younger transaction takes Held and calls the older one's process, which asks for Wanted.
calls_older(Node, Held, Wanted, Function) ->
    Older = older(),
    Younger = hold(Node, transaction(Held)),
    go(Older, Wanted, Function),
    {deadlock, [Older, go(Younger, call(Older), do_call)]}.

queued(_) -> Write = write(table(stock), {<<"s3cret">>, 7}), calls_older(node(), Write, Write, receive_wlocks).
queued_reader(_) -> T = table(prices), calls_older(node(), write(T, 1), read(T, 1), l_req_rec).

queued_for_table(_) ->
    T = table(bins),
    calls_older(node(), read(T, 1), fun() -> mnesia:write_lock_table(T) end, receive_wlocks).

queued_in_nested(_) ->
    T = table(returns),
    Nested = fun() -> mnesia:transaction(write(T, 1)) end,
    calls_older(node(), Nested, Nested, receive_wlocks).

queued_for_sticky(_) ->
    T = table(labels),
    Sticky = fun() -> mnesia:s_write({T, 1, value}) end,
    {atomic, ok} = mnesia:transaction(Sticky),
    calls_older(node(), Sticky, Sticky, do_sticky_lock).

queued_on_another_node(Peer) -> Write = write(table(far, [Peer]), 1), calls_older(node(), Write, Write, receive_wlocks).

queued_for_remote_holder(Peer) ->
    T = table(both, [node(), Peer]),
    Older = older(),
    %% Each node counts its own transactions.
    erpc:call(Peer, fun() -> [mnesia:transaction(fun() -> ok end) || _ <- lists:seq(1, 200)] end),
    Younger = hold(Peer, transaction(write(T, 1))),
    {deadlock, [go(Older, write(T, 1), receive_wlocks), go(Younger, call(Older), do_call)]}.

%% The reader could share the lock that is held, but a writer is ahead of it in the queue.
queued_behind_a_request(_) ->
    T = table(lanes),
    {Reader, Writer} = {older(), older()},
    Holder = hold(transaction(read(T, 1))),
    go(Writer, write(T, 1), receive_wlocks),
    {deadlock, [Writer, go(Reader, read(T, 1), l_req_rec), go(Holder, call(Reader), do_call)]}.

slow_transaction(_) ->
    T = table(slow),
    Older = older(),
    Slow = hold(transaction(write(T, 1))),
    go(Older, write(T, 1), receive_wlocks),
    {ends_at, [Slow]}.

%% A transaction that calls the waiter has a lock in the same table, but not one that is in its way.
beside_slow(Harmless, Held, Wanted) ->
    Older = older(),
    {Caller, Slow} = {hold(transaction(Harmless)), hold(transaction(Held))},
    go(Older, Wanted, l_req_rec),
    go(Caller, call(Older), do_call),
    {ends_at, [Slow]}.

readers_share(_) -> T = table(shared), beside_slow(read(T, 1), write(T, 2), fun() -> mnesia:read_lock_table(T) end).
other_key(_) -> T = table(keys), beside_slow(write(T, <<"a">>), write(T, <<"b">>), read(T, <<"b">>)).

%% Any older transaction may be the one that makes a younger one restart, so each of these scenes needs its own nodes.

restarting(_) ->
    {T, Server} = {table(ledger), puppet:start()},
    Older = hold(transaction(write(T, 1))),
    go(Older, fun() -> puppet:do(Server, use(transaction(write(T, 1)))) end),
    stands_in(restart, Server),
    hold(transaction(write(T, 2))),
    {suspected, [Older, Server]}.

restarting_behind_slow(_) ->
    {T, Server} = {table(ledger), puppet:start()},
    Slow = hold(transaction(write(T, 1))),
    go(hold(transaction(write(T, 2))), fun() -> puppet:do(Server, use(transaction(write(T, 1)))) end),
    stands_in(restart, Server),
    {ends_at, [Slow]}.

%% The holder has committed and gone on, but the other node has not yet applied the commit and released its lock.
commit_on_its_way(Peer) ->
    T = table(late, [node(), Peer]),
    Older = hold(Peer, transaction(fun() -> ok end)),
    [mnesia:transaction(fun() -> ok end) || _ <- lists:seq(1, 200)],
    Holder = hold(fun(Then) -> (transaction(write(T, 1)))(Then), (call(Older))() end),
    go(Older, read(T, 1), l_req_rec),
    Manager = {mnesia_tm, Peer},
    ok = sys:suspend(Manager),
    go(Holder, fun() -> ok end, rec_all),
    %% The manager votes for the commit, and is stopped before the holder hears of that.
    erlang:suspend_process(Holder),
    ok = sys:resume(Manager),
    ok = sys:suspend(Manager),
    erlang:resume_process(Holder),
    stands_in(do_call, Holder),
    quiet.
