%% The process `ddbridge': the one name through which ddbridges reach this node. It gathers facts for any number of
%% watchers, passes messages on, and ends when the last watcher has gone. docs/architecture.md lists its messages.
%%
%% It never blocks: whatever may take time runs in a helper, and casts are dropped rather than queued.
%% It judges nothing. When another ddbridge wants a wait confirmed, one of this node's own watchers answers.
-module(ddbridge_agent).
-export([run/1]).
-export_type([identity/0]).

%% `name' and `module' differ from the usual ones if another release's agent has those. `build' identifies our source.
-type identity() :: #{name := atom(), module := module(), build := binary(), watcher := pid()}.

-record(watcher, {
    sweeper = none :: pid() | none,
    %% When it last polled. A frozen watcher falls behind, and is asked last.
    heard = 0 :: integer()
}).
-record(agent, {
    identity :: identity(),
    watchers = #{} :: #{pid() => #watcher{}},
    helpers = #{} :: #{pid() => gen_server:from()},
    proxy = none :: pid() | none
}).

%% The version of the messages between a watcher and its agent. Those between ddbridges have none, and only grow.
-spec version() -> pos_integer().
version() -> 2.

%% More requests than this at once mean that something is wrong, and further ones are refused.
-spec max_helpers() -> pos_integer().
max_helpers() -> 128.

%% A helper holds the shapes of one batch of questions. A sweeper holds the pids of the waiters that it has yet
%% to report, at 16 MB a million.
%% A stand-in holds only the messages on their way through it.
-spec megabytes(helper | sweeper | stand_in) -> pos_integer().
megabytes(stand_in) -> 64;
megabytes(helper) -> 128;
megabytes(sweeper) -> 128 + erlang:system_info(process_limit) div 10000.

%% These must nest: a watcher waits 30 s for us, we wait for another node, and that node waits for its watchers.
-spec timeout_ms(other_node | watcher) -> pos_integer().
timeout_ms(other_node) -> 18000;
timeout_ms(watcher) -> 8000.

-spec run(identity()) -> no_return().
run(#{name := Name, watcher := FirstWatcher} = Identity) ->
    process_flag(trap_exit, true),
    true = register(Name, self()),
    _ = monitor(process, FirstWatcher),
    loop(#agent{identity = Identity, watchers = #{FirstWatcher => #watcher{}}}).

-spec loop(#agent{}) -> no_return().
loop(#agent{watchers = Watchers, proxy = none}) when map_size(Watchers) =:= 0 ->
    exit(shutdown);
loop(Agent) ->
    receive Message -> loop(handle(Message, Agent)) end.

-spec handle(term(), #agent{}) -> #agent{}.
handle({'$gen_call', {Pid, _} = From, Request}, Agent) when is_pid(Pid) ->
    request(Request, From, Agent);
handle({'$gen_cast', {forward, Node, Message}}, Agent) when is_atom(Node) ->
    ddbridge_send:cast({ddbridge, Node}, Message),
    Agent;
handle({'$gen_cast', {sweep, Watcher, Hint}}, #agent{watchers = Watchers} = Agent) ->
    _ = [Sweeper ! Hint || #watcher{sweeper = Sweeper} <- [maps:get(Watcher, Watchers, none)], is_pid(Sweeper)],
    Agent;
handle({'$gen_cast', Message}, #agent{watchers = Watchers} = Agent) ->
    maps:foreach(fun(Watcher, _) -> ddbridge_send:cast(Watcher, Message) end, Watchers),
    Agent;
handle({'DOWN', _, process, Watcher, _}, #agent{watchers = Watchers} = Agent) ->
    stop_sweeper(maps:get(Watcher, Watchers, #watcher{})),
    Agent#agent{watchers = maps:remove(Watcher, Watchers)};
handle({'EXIT', Proxy, _}, #agent{proxy = Proxy} = Agent) ->
    Agent#agent{proxy = none};
handle({'EXIT', Helper, Reason}, #agent{helpers = Helpers} = Agent) when is_map_key(Helper, Helpers) ->
    Rest = Agent#agent{helpers = maps:remove(Helper, Helpers)},
    case Reason of
        normal -> Rest;
        _ -> answer(map_get(Helper, Helpers), {error, without_data(Reason)}, Rest)
    end;
handle({'EXIT', Pid, _}, #agent{watchers = Watchers} = Agent) ->
    %% A watcher monitors the agent while it polls, so this is how it learns that its sweeper has died.
    _ = lists:keymember(Pid, #watcher.sweeper, maps:values(Watchers)) andalso exit({shutdown, sweep_ended}),
    Agent;
handle(_, Agent) ->
    Agent.

-spec request(term(), gen_server:from(), #agent{}) -> #agent{}.
request({subscribe, Version, Options}, {Watcher, _} = From, #agent{identity = #{build := Build}} = Agent) ->
    case {Version =:= version(), Options} of
        {true, #{build := Build, patterns := #{}, budget := Budget}} when is_integer(Budget), Budget > 0 ->
            answer(From, {ok, beam}, subscribe(Watcher, Options, Agent));
        _ ->
            answer(From, {error, {version, version()}}, Agent)
    end;
request({poll, Mode}, {Pid, _} = From, #agent{watchers = Watchers} = Agent) when
    is_pid((map_get(Pid, Watchers))#watcher.sweeper)
->
    #watcher{sweeper = Sweeper} = Watcher = map_get(Pid, Watchers),
    Sweeper ! {poll, From, Mode},
    Agent#agent{watchers = Watchers#{Pid := Watcher#watcher{heard = erlang:monotonic_time()}}};
request({stand_in, Node}, {Watcher, _} = From, Agent) when is_atom(Node), is_map_key(Watcher, Agent#agent.watchers) ->
    answer(From, {ok, spawn_quietly(fun() -> ddbridge_stand_in:run(Watcher, Node) end, megabytes(stand_in))}, Agent);
request({proxy, _, _} = Request, From, #agent{proxy = none, identity = #{name := ddbridge}} = Agent) ->
    request(Request, From, Agent#agent{proxy = ddbridge_proxy:start_link()});
request(Request, {Pid, Tag} = From, #agent{helpers = Helpers} = Agent) ->
    case map_size(Helpers) < max_helpers() of
        true ->
            help(From, fun() -> work(Request, Agent) end, Agent);
        false ->
            _ = erlang:send(Pid, {Tag, {error, busy}}, [noconnect, nosuspend]),
            Agent
    end.

%% Runs in a helper.
-spec work(term(), #agent{}) -> term().
work({facts, Questions}, _) ->
    {Microseconds, Answers} = timer:tc(fun() -> ddbridge_facts:read(Questions) end),
    {ok, Answers, Microseconds};
work({flush, Node}, _) ->
    %% The node's net_kernel is not needed for this: the monitor's answer comes back behind all that we have sent.
    case ddbridge_send:call({ddbridge_nobody, Node}, flush, timeout_ms(watcher)) of
        {error, noproc} -> ok;
        _ -> error(not_flushed)
    end;
work({self_test, Watcher}, #agent{identity = #{module := Module}}) ->
    ddbridge_self_test:stage(Module, Watcher);
work({forward, Node, Request}, _) ->
    ddbridge_send:call({ddbridge, Node}, Request, timeout_ms(other_node));
work({proxy, _, _} = Request, #agent{proxy = Proxy}) when is_pid(Proxy) ->
    ddbridge_proxy:request(Proxy, Request);
work(Request, #agent{watchers = Watchers}) when
    element(1, Request) =:= attest; element(1, Request) =:= look; element(1, Request) =:= owes;
    element(1, Request) =:= describe
->
    Latest = lists:reverse(lists:sort([{Heard, Pid} || {Pid, #watcher{heard = Heard}} <- maps:to_list(Watchers)])),
    ask_watchers([Pid || {_, Pid} <- Latest], Request);
work(_, _) ->
    {error, badarg}.

-spec ask_watchers([pid()], term()) -> term().
ask_watchers([Watcher | Others], Request) ->
    case ddbridge_send:call(Watcher, Request, timeout_ms(watcher)) of
        {error, Reason} when Reason =/= badarg, Others =/= [] -> ask_watchers(Others, Request);
        Answer -> Answer
    end;
ask_watchers([], _) ->
    {error, noproc}.

-spec subscribe(pid(), ddbridge_sweep:options(), #agent{}) -> #agent{}.
subscribe(Pid, Options, #agent{watchers = Watchers} = Agent) ->
    _ = is_map_key(Pid, Watchers) orelse monitor(process, Pid),
    stop_sweeper(maps:get(Pid, Watchers, #watcher{})),
    Sweeper = spawn_quietly(fun() -> ddbridge_sweep:run(Options) end, megabytes(sweeper)),
    Agent#agent{watchers = Watchers#{Pid => #watcher{sweeper = Sweeper, heard = erlang:monotonic_time()}}}.

-spec stop_sweeper(#watcher{}) -> ok.
stop_sweeper(#watcher{sweeper = Sweeper}) ->
    _ = is_pid(Sweeper) andalso exit(Sweeper, shutdown),
    ok.

%% A reply to a frozen watcher may block, so even that is sent by another process.
-spec answer(gen_server:from(), term(), #agent{}) -> #agent{}.
answer(From, Answer, Agent) ->
    _ = spawn_quietly(fun() -> ddbridge_send:reply(From, Answer) end, megabytes(helper)),
    Agent.

-spec help(gen_server:from(), fun(() -> term()), #agent{}) -> #agent{}.
help(From, Work, #agent{helpers = Helpers} = Agent) ->
    Helper = spawn_quietly(fun() -> ddbridge_send:reply(From, Work()) end, megabytes(helper)),
    Agent#agent{helpers = Helpers#{Helper => From}}.

%% An error would be logged on the node, so it is turned into an exit.
-spec spawn_quietly(fun(() -> term()), pos_integer()) -> pid().
spawn_quietly(Work, Megabytes) ->
    Quietly = fun() -> try Work() catch _:Reason -> exit({failed, without_data(Reason)}) end end,
    spawn_opt(ddbridge_looks:shared_with(Quietly), [link | ddbridge_process:heap_limit(Megabytes)]).

%% An error may hold a piece of some process's state, which must not leave the node.
-spec without_data(term()) -> atom().
without_data(Reason) when is_atom(Reason) -> Reason;
without_data({failed, Reason}) -> without_data(Reason);
without_data(Reason) when tuple_size(Reason) > 0 -> without_data(element(1, Reason));
without_data(_) -> unknown.
