%% Reads who has checked out the workers or connections of a pool. The pool's manager is never sent a message.
%% bridge/rules/pools.py reads the answers.
-module(ddbridge_pools).
-export([read/2]).

-type library() :: poolboy | nimble_pool | db_connection.
%% What a pool that monitors its clients shows: the holders, once for each worker; the clients on other nodes that
%% either hold one more worker or wait; how many clients are known to wait; and how many workers are out, if known.
-type clients() :: {clients, [pid()], [pid()], non_neg_integer(), non_neg_integer() | undefined}.
%% Each connection of a DBConnection pool: who has it, the reference of that checkout, and the milliseconds until
%% its deadline.
-type connections() :: {connections, [{pid(), reference() | undefined, non_neg_integer() | undefined}]}.
%% How often the manager monitors each process, and who monitors the manager.
-type monitors() :: {#{pid() => pos_integer()}, #{term() => []}}.

%% A manager in use is at work for moments. It is given this many tries, a millisecond apart, to be seen at rest.
-spec tries_to_rest() -> pos_integer().
tries_to_rest() -> 10.

%% Each look at a process adds a reduction to it. Taking a worker, or handling a message, adds more than this many.
-spec reductions_of_looks() -> pos_integer().
reductions_of_looks() -> 8.

%% A pool's tables have no names to look them up by. Listing this many tables takes about 30 ms.
-spec max_tables() -> pos_integer().
max_tables() -> 100000.

%% No pool has more workers than this, and as many pids on other nodes take 300 kB.
-spec max_listed() -> pos_integer().
max_listed() -> 10000.

%% Returns the manager, its registered name or [], and what it shows. That is `busy' if it is not seen at rest.
-spec read(library(), ddbridge_addresses:target()) -> ddbridge_facts:answer().
read(Library, Target) ->
    case {ddbridge_addresses:find(Target), erlang:system_info(ets_count) =< max_tables()} of
        {Manager, true} when is_pid(Manager) -> answer(Manager, state(Library, Manager));
        {_, true} -> {ok, undefined};
        {_, false} -> {unread, too_large}
    end.

-spec answer(pid(), clients() | connections() | busy) -> ddbridge_facts:answer().
answer(Manager, State) ->
    Listed = case State of
        {clients, Holders, Remote, _, _} -> length(Holders) + length(Remote);
        {connections, Connections} -> length(Connections);
        busy -> 0
    end,
    Name = ddbridge_process:info(Manager, registered_name, []),
    case Listed =< max_listed() of
        true -> {ok, {Manager, Name, ddbridge_shape:of_term(State, 64 * max_listed(), hide_text)}};
        false -> {unread, too_large}
    end.

-spec state(library(), pid()) -> clients() | connections() | busy.
state(poolboy, Manager) ->
    Tables = [Table || Table <- tables_named(monitors), ets:info(Table, owner) =:= Manager],
    clients(Manager, {{gen, do_call}, {poolboy, checkout}}, workers_out(Manager, Tables, tries_to_rest()));
state(nimble_pool, Manager) ->
    Checkout = {'Elixir.NimblePool', 'checkout!'},
    case clients(Manager, {Checkout, Checkout}, undefined) of
        {clients, Holders, _, _, _} = Clients -> setelement(2, Clients, without_bystanders(Manager, Checkout, Holders));
        busy -> busy
    end;
state(db_connection, Manager) ->
    case at_rest(Manager, [], tries_to_rest()) of
        busy -> busy;
        [] -> connections(Manager)
    end.

%%% The manager

%% Returns these items of process_info/2, from a moment at which the manager is between requests and has no mail.
-spec at_rest(pid(), [atom()], non_neg_integer()) -> [{atom(), term()}] | busy.
at_rest(Manager, Items, Tries) ->
    Signs = [status, current_function, message_queue_len],
    %% The items may be long lists, so they are taken only once the cheap signs look right.
    Look = case activity(process_info(Manager, Signs)) of
        {rests, _} when Items =/= [] -> activity(process_info(Manager, Signs ++ Items));
        First -> First
    end,
    case Look of
        {rests, Values} -> Values;
        works when Tries > 0 -> receive after 1 -> at_rest(Manager, Items, Tries - 1) end;
        _ -> busy
    end.

-spec activity([{atom(), term()}] | undefined) -> {rests, [{atom(), term()}]} | works | stands.
activity([{status, waiting}, {current_function, {Module, Name, _}}, {message_queue_len, 0} | Values]) when
    Module =:= gen_server, Name =:= loop; Module =:= gen_server, Name =:= loop_hibernate; Name =:= hibernate
->
    {rests, Values};
activity([{status, Status} | _]) when Status =/= waiting, Status =/= suspended ->
    works;
activity(_) ->
    stands.

%% Poolboy has a row for each worker that is out. The table is one short while a worker changes hands, so its size
%% counts only if the manager has rested throughout.
-spec workers_out(pid(), [ets:table()], non_neg_integer()) -> non_neg_integer() | undefined.
workers_out(Manager, [Table], Tries) ->
    Before = at_rest(Manager, [reductions], tries_to_rest()),
    Size = ets:info(Table, size),
    Rested = case {Before, at_rest(Manager, [reductions], 0)} of
        {[{_, Earlier}], [{_, Later}]} -> Later - Earlier =< reductions_of_looks();
        _ -> false
    end,
    if
        Rested -> Size;
        Before =/= busy, Tries > 0 -> workers_out(Manager, [Table], Tries - 1);
        true -> undefined
    end;
workers_out(_, _, _) ->
    undefined.

%% The list is kept in the dictionary of the calling helper, which lives for one request.
-spec tables_named(atom()) -> [ets:table()].
tables_named(Name) ->
    case get({tables_named, Name}) of
        undefined ->
            Tables = [Table || Table <- ets:all(), ets:info(Table, name) =:= Name],
            put({tables_named, Name}, Tables),
            Tables;
        Tables ->
            Tables
    end.

%%% Poolboy and NimblePool monitor a client once for each request, from its arrival until its worker is back.
%%% A client monitors the manager while it waits, but a holder may do that too, and one whose worker is on its way
%%% still does. So a client that monitors the manager is taken for a waiter only on further evidence.

-type checkout() :: {Top :: {module(), atom()}, Under :: {module(), atom()}}.

-spec clients(pid(), checkout(), non_neg_integer() | undefined) -> clients() | busy.
clients(Manager, Checkout, Out) ->
    case monitors(Manager) of
        busy ->
            busy;
        Monitors ->
            case split(Monitors) of
                {Holders, Unsure} when length(Holders) =:= Out -> {clients, Holders, [], length(Unsure), Out};
                {_, Unsure} -> watch_clients(Manager, Checkout, Out, Monitors, Unsure)
            end
    end.

%% The callbacks of a NimblePool run in its manager, and may monitor processes that are no clients. A real holder is
%% inside its checkout, or is a task that starts a worker. One that has just checked in is outside too, so a bystander
%% must still be monitored afterwards, and must not have run meanwhile.
-spec without_bystanders(pid(), {module(), atom()}, [pid()]) -> [pid()].
without_bystanders(Manager, Checkout, Holders) ->
    Depth = ddbridge_process:trace_depth(),
    Outside = [{Pid, Mark} || Pid <- lists:usort(Holders), node(Pid) =:= node(),
        [{_, Stack}, {_, Mark}] <- [process_info(Pid, [current_stacktrace, reductions])],
        length(Stack) < Depth, is_outside(Stack, Checkout)],
    case Outside =/= [] andalso monitors(Manager) of
        {Counts, _} ->
            Work = fun(Pid, Mark) -> ddbridge_process:info(Pid, reductions, Mark) - Mark end,
            Bystanders = [Pid || {Pid, Mark} <- Outside, is_map_key(Pid, Counts),
                Work(Pid, Mark) =< reductions_of_looks()],
            [Pid || Pid <- Holders, not lists:member(Pid, Bystanders)];
        _ ->
            Holders
    end.

%% Stack must be whole, since the checkout may lie beyond the end of a trace that was cut.
-spec is_outside([tuple()], {module(), atom()}) -> boolean().
is_outside(Stack, Checkout) ->
    Functions = [{Module, Name} || {Module, Name, _, _} <- Stack],
    IsTask = lists:keymember('Elixir.Task.Supervised', 1, Functions),
    not (IsTask orelse lists:member(Checkout, Functions)).

-spec monitors(pid()) -> monitors() | busy.
monitors(Manager) ->
    case at_rest(Manager, [monitors, monitored_by], tries_to_rest()) of
        [{monitors, Monitors}, {monitored_by, Watchers}] ->
            Count = fun(Pid, Counts) -> maps:update_with(Pid, fun(N) -> N + 1 end, 1, Counts) end,
            {lists:foldl(Count, #{}, [Pid || {process, Pid} <- Monitors, is_pid(Pid)]), maps:from_keys(Watchers, [])};
        busy ->
            busy
    end.

%% Returns those that are sure to hold a worker, and those that may be waiting. A process waits only once at a time.
-spec split(monitors()) -> {[pid()], [pid()]}.
split({Counts, Watchers}) ->
    Sort = fun
        (Pid, Count, {Holders, Unsure}) when is_map_key(Pid, Watchers) ->
            {lists:duplicate(Count - 1, Pid) ++ Holders, [Pid | Unsure]};
        (Pid, Count, {Holders, Unsure}) ->
            {lists:duplicate(Count, Pid) ++ Holders, Unsure}
    end,
    maps:fold(Sort, {[], []}, Counts).

%% A client waits if it sleeps in its checkout from before a second reading of the monitors until after it. Those who
%% arrive between the readings are left out: the queue is served in order, so they stand behind every older waiter.
-spec watch_clients(pid(), checkout(), non_neg_integer() | undefined, monitors(), [pid()]) -> clients() | busy.
watch_clients(Manager, Checkout, Out, {Earlier, _}, MayWait) ->
    Marks = maps:from_list([{Pid, ddbridge_process:info(Pid, reductions, 0)} || Pid <- MayWait, node(Pid) =:= node()]),
    case monitors(Manager) of
        busy ->
            busy;
        {Counts, Watchers} ->
            {Holders, Unsure} = split({maps:intersect(Earlier, Counts), Watchers}),
            {Local, Remote} = lists:partition(fun(Pid) -> node(Pid) =:= node() end, Unsure),
            Waits = fun(Pid) -> is_map_key(Pid, Marks) andalso has_waited(Pid, map_get(Pid, Marks), Checkout) end,
            Others = [Pid || Pid <- Local, not Waits(Pid)],
            {clients, Others ++ Holders, Remote, length(Local) - length(Others), Out}
    end.

-spec has_waited(pid(), non_neg_integer(), checkout()) -> boolean().
has_waited(Pid, Mark, {{TopModule, TopName}, {Module, Name}}) ->
    ddbridge_looks:note(Pid),
    case process_info(Pid, [status, message_queue_len, reductions, current_stacktrace, monitors]) of
        %% Another look at the same moment makes it seem awake, but then it has no mail.
        [{_, Status}, {_, Mail}, {_, Reductions}, {_, [{TopModule, TopName, _, _} | _] = Stack}, {_, Monitors}] when
            Status =:= waiting; Mail =:= 0
        ->
            Reductions - Mark =< reductions_of_looks() andalso
                lists:member({Module, Name}, [{M, F} || {M, F, _, _} <- Stack]) andalso
                monitors_one_pool(lists:usort([Target || {process, Target} <- Monitors]), Module);
        _ ->
            false
    end.

%% With two pools among its monitors, it may hold a worker of this one and wait for the other.
-spec monitors_one_pool([ddbridge_addresses:target()], module()) -> boolean().
monitors_one_pool([_], _) ->
    true;
monitors_one_pool(Targets, Module) ->
    MayBePool = fun
        (remote) -> true;
        (undefined) -> false;
        %% A very large process, as a manager with a long queue is, shows only that it began in proc_lib.
        (Pid) -> lists:member(ddbridge_process:callback_module(Pid), [Module, proc_lib])
    end,
    length([Target || Target <- Targets, MayBePool(ddbridge_addresses:find(Target))]) =< 1.

%%% DBConnection keeps each connection in a table, which it gives away to the client. The pool is the table's heir.

-spec connections(pid()) -> connections().
connections(Manager) ->
    Tables = [Table || Table <- tables_named('Elixir.DBConnection.Holder'), ets:info(Table, heir) =:= Manager],
    Found = lists:append([checkout(Table) || Table <- Tables]),
    Keepers = [Keeper || {Keeper, _} <- Found, is_process_alive(Keeper)],
    %% A connection that is being opened or pinged has no table, and its own process will bring it to the pool.
    Unopened = case Keepers of
        [Keeper | _] when Keeper =/= Manager -> siblings(Keeper) -- Keepers;
        _ -> []
    end,
    {connections, [Checkout || {_, Checkout} <- Found] ++ [{Pid, undefined, undefined} || Pid <- Unopened]}.

%% Returns the process that keeps the connection, and its checkout. The row also holds the driver's state, so it is
%% not copied whole. The place of the deadline's timer differs between versions.
-spec checkout(ets:table()) -> [{pid(), {pid(), reference() | undefined, non_neg_integer() | undefined}}].
checkout(Table) ->
    Field = fun(Position) -> try ets:lookup_element(Table, conn, Position) catch error:badarg -> undefined end end,
    Left = [Ms || Timer <- [Field(6), Field(7)], is_reference(Timer), Ms <- [erlang:read_timer(Timer)], is_integer(Ms)],
    case {Field(2), ets:info(Table, owner), Field(5)} of
        {Keeper, Owner, Lock} when is_pid(Keeper), is_pid(Owner) ->
            Reference = if is_reference(Lock) -> Lock; true -> undefined end,
            [{Keeper, {user_of(Owner), Reference, lists:min([undefined | Left])}}];
        _ ->
            []
    end.

%% In the sandbox, a proxy holds the connection until its owner, the one process that it monitors, has done with it.
-spec user_of(pid()) -> pid().
user_of(Pid) ->
    ddbridge_looks:note(Pid),
    case process_info(Pid, [current_function, monitors]) of
        [{_, {gen_server, loop, _}}, {_, [{process, Owner}]}] when is_pid(Owner) ->
            case ddbridge_process:callback_module(Pid) of
                'Elixir.DBConnection.Ownership.Proxy' -> Owner;
                _ -> Pid
            end;
        _ ->
            Pid
    end.

%% Returns all the pool's connection processes, and their supervisor too unless it is seen to be restarting none.
-spec siblings(pid()) -> [pid()].
siblings(Keeper) ->
    Supervisor = ddbridge_process:info(Keeper, parent, Keeper),
    case at_rest(Supervisor, [links, parent], tries_to_rest()) of
        [{links, Links}, {parent, Parent}] -> [Pid || Pid <- Links, is_pid(Pid), Pid =/= Parent];
        busy -> [Supervisor]
    end.
