%% Stuck and healthy uses of poolboy. Each scene gets a second node; contention.erl says what it returns.
-module(poolboy_scenes).
-compile([export_all, nowarn_export_all]).
-import(contention, [until/1, stands_in/2, spawn_in/2, hold/1, hold/2, go/2, go/3]).

stuck() ->
    [nested, with_overflow, through_a_server, two_pools, holder_monitors_pool, among_monitors, among_many_monitors,
     stuck_manager].
across_nodes() ->
    [remote_pool, remote_holder, remote_holder_monitors_pool].
healthy() ->
    [slow_holder, leaked, slow_holder_monitors_pool, slow_remote_holder_monitors_pool, holder_waits_for_another_pool,
     checkin_in_mailbox, dead_holder, does_not_block].

pool(Size) -> pool(Size, 0, []).
pool(Size, Overflow, Options) ->
    {ok, Pool} = poolboy:start([{worker_module, puppet}, {size, Size}, {max_overflow, Overflow} | Options], #{}),
    Pool.
far_pool(Peer, Size, Options) -> erpc:call(Peer, ?MODULE, pool, [Size, 0, Options]).

with(Pool) -> fun(Then) -> poolboy:transaction(Pool, fun(_) -> Then() end, infinity) end.
use(Pool) -> fun() -> (with(Pool))(fun() -> ok end) end.
nest(Pool, Holder) -> go(Holder, use(Pool), checkout).
crowd(Pool, Count) -> [stands_in(checkout, Pid) || Pid <- [spawn(use(Pool)) || _ <- lists:seq(1, Count)]].
monitoring(Pool) -> fun(Then) -> monitor(process, Pool), (with(Pool))(Then) end.
holders(Pool, Count) -> [hold(with(Pool)) || _ <- lists:seq(1, Count)].

nested(_) ->
    Pool = pool(3, 0, [{name, {local, orders}}]),
    Holders = [nest(orders, Holder) || Holder <- holders(Pool, 3)],
    crowd(orders, 2),
    {deadlock, Holders}.

with_overflow(_) ->
    Pool = pool(1, 1, []),
    {deadlock, [nest(Pool, Holder) || Holder <- holders(Pool, 2)]}.

through_a_server(_) ->
    {Pool, Server} = {pool(1), puppet:start()},
    Holder = go(hold(with(Pool)), fun() -> puppet:do(Server, use(Pool)) end),
    {deadlock, [Holder, stands_in(checkout, Server)]}.

two_pools(_) ->
    {One, Other} = {pool(1), pool(1)},
    {A, B} = {hold(with(One)), hold(with(Other))},
    {deadlock, [nest(Other, A), nest(One, B)]}.

holder_monitors_pool(_) ->
    {Pool, Server} = {pool(1), puppet:start()},
    Holder = go(hold(monitoring(Pool)), fun() -> puppet:do(Server, use(Pool)) end),
    {deadlock, [Holder, stands_in(checkout, Server)]}.

%% The process behind the holder monitors something else too, and is no member for that.
among_monitors(_) ->
    {Pool, Other} = {pool(1), puppet:start()},
    Again = fun() -> monitor(process, Other), (use(Pool))() end,
    Holder = go(hold(with(Pool)), Again, checkout),
    spawn_in(checkout, Again),
    {deadlock, [Holder]}.

among_many_monitors(_) ->
    pool(1, 0, [{name, {local, watchful}}]),
    Others = [puppet:start() || _ <- lists:seq(1, 20)],
    Again = fun() -> [monitor(process, Other) || Other <- Others], (use(watchful))() end,
    {deadlock, [go(hold(with(watchful)), Again, checkout)]}.

%% The manager starts an overflow worker, whose init calls the client.
stuck_manager(_) ->
    Client = puppet:start(),
    Worker = #{init => fun() -> puppet:do(Client, fun() -> ok end) end},
    {ok, Pool} = poolboy:start([{worker_module, puppet}, {size, 0}, {max_overflow, 1}], Worker),
    {links, [Supervisor]} = process_info(Pool, links),
    puppet:tell(Client, use(Pool)),
    stands_in(checkout, Client),
    until(fun() -> process_info(Client, message_queue_len) =:= {message_queue_len, 1} end),
    {links, Links} = process_info(Supervisor, links),
    {deadlock, [Client, Supervisor | Links]}.

remote_pool(Peer) ->
    far_pool(Peer, 2, [{name, {local, far}}]),
    Holders = [nest({far, Peer}, Holder) || Holder <- holders({far, Peer}, 2)],
    crowd({far, Peer}, 1),
    {deadlock, Holders}.

remote_holder(Peer) ->
    Pool = pool(2),
    {deadlock, [nest(Pool, Holder) || Holder <- [hold(with(Pool)), hold(Peer, with(Pool))]]}.

remote_holder_monitors_pool(Peer) ->
    {Pool, Server} = {far_pool(Peer, 1, []), puppet:start()},
    Holder = go(hold(monitoring(Pool)), fun() -> puppet:do(Server, use(Pool)) end),
    {deadlock, [Holder, stands_in(checkout, Server)]}.

%%% In most of the healthy twins one holder checks out again, and something else will give it a worker.

beside_nested(Pool, Slow) ->
    nest(Pool, hold(with(Pool))),
    {ends_at, [Slow]}.

slow_holder(_) -> Pool = pool(2), beside_nested(Pool, hold(with(Pool))).
slow_holder_monitors_pool(_) -> Pool = pool(2), beside_nested(Pool, hold(monitoring(Pool))).
slow_remote_holder_monitors_pool(Peer) -> Pool = pool(2), beside_nested(Pool, hold(Peer, monitoring(Pool))).

leaked(_) ->
    {Pool, Server} = {pool(1, 0, [{name, {local, leaky}}]), puppet:start(leaker)},
    puppet:do(Server, fun() -> poolboy:checkout(Pool) end),
    crowd(Pool, 2),
    {ends_at, [Server]}.

%% This holder monitors its pool and sleeps in a checkout, just as a waiter of that pool does.
holder_waits_for_another_pool(_) ->
    {Pool, Other} = {pool(2), pool(1)},
    Slow = hold(with(Other)),
    nest(Other, hold(monitoring(Pool))),
    beside_nested(Pool, Slow).

checkin_in_mailbox(_) ->
    {Pool, Server} = {pool(1), puppet:start()},
    Holder = hold(fun(Then) -> put(worker, poolboy:checkout(Pool)), Then() end),
    puppet:tell(Server, use(Pool)),
    stands_in(checkout, Server),
    sys:suspend(Pool),
    go(Holder, fun() -> poolboy:checkin(Pool, get(worker)), puppet:do(Server, fun() -> ok end) end, do_call),
    {ends_at, [Pool]}.

dead_holder(_) ->
    Pool = pool(2),
    [Doomed, Holder] = holders(Pool, 2),
    nest(Pool, Holder),
    sys:suspend(Pool),
    exit(Doomed, kill),
    {ends_at, [Pool]}.

does_not_block(_) ->
    Pool = pool(1),
    go(hold(with(Pool)), fun Poll() -> full = poolboy:checkout(Pool, false), timer:sleep(1), Poll() end),
    quiet.
