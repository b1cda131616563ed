%% The process `ddbridge': the one name through which monitors reach this node. It observes, relays and
%% attests for any number of watchers, and ends when the last has gone. docs/architecture.md lists its messages.
%%
%% It never blocks: whatever may take time runs in a helper, and casts are dropped rather than queued.
-module(ddbridge_agent).
-export([run/1, ask/3, forget/1]).

-record(watcher, {
    told = #{} :: ddbridge_sweep:waits(),
    nodes = unknown :: [node()] | unknown,
    poll = none :: {gen_server:from(), integer()} | none,
    paced = false :: boolean()
}).
-record(agent, {
    watchers = #{} :: #{pid() => #watcher{}},
    helpers = #{} :: #{pid() => gen_server:from() | none},
    sweeper = none :: pid() | none,
    proxy = none :: pid() | none,
    waits = #{} :: ddbridge_sweep:waits(),
    summary = #{} :: ddbridge_sweep:summary()
}).

-spec run(pid()) -> no_return().
run(FirstWatcher) ->
    process_flag(trap_exit, true),
    true = register(ddbridge, self()),
    loop(subscribe(FirstWatcher, #agent{})).

%% Calls the host of another node. It never makes a connection, and is no wait that a sweep would see.
-spec ask(node(), term(), timeout()) -> term().
ask(Node, Request, Timeout) ->
    case lists:member(Node, nodes([this, connected])) of
        true ->
            Ref = monitor(process, {ddbridge, Node}, [{alias, demonitor}]),
            _ = erlang:send({ddbridge, Node}, {'$gen_call', {self(), tag(Ref)}, Request}, [noconnect]),
            receive
                {[alias | Ref], Answer} -> demonitor(Ref, [flush]), Answer;
                {'DOWN', Ref, process, _, Reason} -> {error, Reason}
            after Timeout -> demonitor(Ref, [flush]), {error, timeout}
            end;
        false ->
            {error, noconnection}
    end.

-dialyzer({no_improper_lists, tag/1}).
-spec tag(reference()) -> nonempty_improper_list(alias, reference()).
tag(Ref) -> [alias | Ref].

%% Has the sweep look at Pid afresh.
-spec forget(pid()) -> ok.
forget(Pid) ->
    cast({ddbridge, node()}, {forget, Pid}).

-spec loop(#agent{}) -> no_return().
loop(#agent{watchers = Watchers, proxy = none}) when map_size(Watchers) =:= 0 ->
    exit(shutdown);
loop(Agent) ->
    receive Message -> loop(handle(Message, Agent)) after 1000 -> loop(answer_polls(Agent)) end.

-spec handle(term(), #agent{}) -> #agent{}.
handle({'$gen_call', {Pid, _} = From, Request}, Agent) when is_pid(Pid) ->
    request(Request, From, Agent);
handle({'$gen_cast', {forward, Node, Message}}, Agent) when is_atom(Node) ->
    cast({ddbridge, Node}, Message),
    Agent;
handle({'$gen_cast', {forget, Pid}}, #agent{sweeper = Sweeper, waits = Waits} = Agent) ->
    _ = is_pid(Sweeper) andalso (Sweeper ! {forget, Pid}),
    Agent#agent{waits = maps:remove(Pid, Waits)};
handle({'$gen_cast', Message}, Agent) ->
    maps:foreach(fun(Watcher, _) -> cast(Watcher, Message) end, Agent#agent.watchers),
    Agent;
handle({swept, Waits, Summary}, #agent{sweeper = Sweeper} = Agent) when is_pid(Sweeper) ->
    answer_polls(Agent#agent{waits = Waits, summary = Summary});
handle({'DOWN', _, process, Watcher, _}, Agent) ->
    adjust_sweep(Agent#agent{watchers = maps:remove(Watcher, Agent#agent.watchers)});
handle({'EXIT', Sweeper, _}, #agent{sweeper = Sweeper}) ->
    exit({shutdown, sweep_ended});
handle({'EXIT', Proxy, _}, #agent{proxy = Proxy} = Agent) ->
    Agent#agent{proxy = none};
handle({'EXIT', Helper, Reason}, #agent{helpers = Helpers} = Agent) ->
    Rest = Agent#agent{helpers = maps:remove(Helper, Helpers)},
    case maps:get(Helper, Helpers, none) of
        From when From =/= none, Reason =/= normal -> answer(From, {error, Reason}, Rest);
        _ -> Rest
    end;
handle(_, Agent) ->
    Agent.

-spec request(term(), gen_server:from(), #agent{}) -> #agent{}.
request({subscribe, 1, _Options}, {Watcher, _} = From, Agent) ->
    answer(From, {ok, beam}, subscribe(Watcher, Agent));
request({subscribe, _, _}, From, Agent) ->
    answer(From, {error, {version, 1}}, Agent);
request({poll, paced}, {Pid, _} = From, #agent{watchers = Watchers} = Agent) when is_map_key(Pid, Watchers) ->
    Watcher = (map_get(Pid, Watchers))#watcher{poll = {From, now_ms() + 2000}, paced = true},
    answer_polls(adjust_sweep(Agent#agent{watchers = Watchers#{Pid := Watcher}}));
request({proxy, _, _} = Request, From, #agent{proxy = none} = Agent) ->
    request(Request, From, Agent#agent{proxy = ddbridge_proxy:start_link()});
request({proxy, _, _} = Request, From, #agent{proxy = Proxy} = Agent) ->
    help(From, fun() -> ddbridge_proxy:request(Proxy, Request) end, Agent);
request(_, From, #agent{helpers = Helpers} = Agent) when map_size(Helpers) >= 128 ->
    _ = erlang:send(element(1, From), {element(2, From), {error, busy}}, [noconnect, nosuspend]),
    Agent;
request(Request, From, Agent) ->
    help(From, fun() -> work(Request) end, Agent).

-spec work(term()) -> term().
work({poll, now}) ->
    {Waits, Summary} = ddbridge_sweep:snapshot(),
    changes(#{}, Waits, nodes(), Summary);
work({attest, CallersNode, Pairs}) -> ddbridge_witness:attest(CallersNode, Pairs);
work({look, Waits}) -> ddbridge_witness:look(Waits);
work({owes, Waits}) -> {ok, element(1, ddbridge_evidence:owes(Waits, #{}))};
work({describe, Targets}) -> {ok, [ddbridge_describe:process(Target) || Target <- Targets]};
work({forward, Node, Request}) -> ask(Node, Request, 18000);
work(_) -> {error, badarg}.

-spec subscribe(pid(), #agent{}) -> #agent{}.
subscribe(Pid, #agent{watchers = Watchers} = Agent) ->
    _ = is_map_key(Pid, Watchers) orelse monitor(process, Pid),
    Agent#agent{watchers = Watchers#{Pid => #watcher{}}}.

%% The sweep runs only while some watcher follows it.
-spec adjust_sweep(#agent{}) -> #agent{}.
adjust_sweep(#agent{watchers = Watchers, sweeper = Sweeper} = Agent) ->
    case lists:keymember(true, #watcher.paced, maps:values(Watchers)) of
        true when Sweeper =:= none ->
            Me = self(),
            Agent#agent{sweeper = spawn_opt(fun() -> ddbridge_sweep:run(Me) end, [link | ddbridge_guest:capped(256)])};
        false when Sweeper =/= none ->
            exit(Sweeper, shutdown),
            Agent#agent{sweeper = none, waits = #{}, summary = #{}};
        _ ->
            Agent
    end.

%% A watcher hears of changes when it asks, so one that is frozen costs nothing more.
-spec answer_polls(#agent{}) -> #agent{}.
answer_polls(#agent{summary = Summary} = Agent) when map_size(Summary) =:= 0 ->
    Agent;
answer_polls(#agent{waits = Waits, summary = Summary} = Agent) ->
    {Now, Nodes} = {now_ms(), nodes()},
    Answer = fun
        (Pid, #watcher{poll = {From, Until}, told = Told} = Watcher, Acc) when
            Now >= Until; Told =/= Waits; Watcher#watcher.nodes =/= Nodes
        ->
            Watchers = (Acc#agent.watchers)#{Pid := Watcher#watcher{poll = none, told = Waits, nodes = Nodes}},
            answer(From, changes(Told, Waits, Nodes, Summary), Acc#agent{watchers = Watchers});
        (_, _, Acc) ->
            Acc
    end,
    maps:fold(Answer, Agent, Agent#agent.watchers).

-spec changes(ddbridge_sweep:waits(), ddbridge_sweep:waits(), [node()], ddbridge_sweep:summary()) -> tuple().
changes(Told, Waits, Nodes, Summary) ->
    Changed = [
        {Pid, KnownAs, Edges, now_ms() - Since}
     || {Pid, {KnownAs, Edges, Since} = Wait} <- maps:to_list(Waits), maps:get(Pid, Told, none) =/= Wait
    ],
    {ok, Changed, [Pid || Pid <- maps:keys(Told), not is_map_key(Pid, Waits)], Nodes, Summary}.

-spec answer(gen_server:from(), term(), #agent{}) -> #agent{}.
answer(From, Answer, Agent) ->
    Agent#agent{helpers = (Agent#agent.helpers)#{spawn_link(fun() -> reply(From, Answer) end) => none}}.

-spec help(gen_server:from(), fun(() -> term()), #agent{}) -> #agent{}.
help(From, Work, Agent) ->
    Quietly = fun() -> reply(From, try Work() catch Class:Reason -> {error, {Class, without_data(Reason)}} end) end,
    Agent#agent{helpers = (Agent#agent.helpers)#{spawn_opt(Quietly, [link | ddbridge_guest:capped(256)]) => From}}.

%% An error may hold a piece of some process's state, which must not leave the node.
-spec without_data(term()) -> term().
without_data(Reason) when is_atom(Reason) -> Reason;
without_data(Reason) when tuple_size(Reason) > 0 -> without_data(element(1, Reason));
without_data(_) -> unknown.

%% gen:reply/2, except that it never dials a watcher that has gone.
-spec reply(gen_server:from(), term()) -> term().
reply({_, [alias | Alias] = Tag}, Answer) -> erlang:send(Alias, {Tag, Answer}, [noconnect]);
reply({Pid, Tag}, Answer) -> erlang:send(Pid, {Tag, Answer}, [noconnect]).

-spec cast(pid() | {atom(), node()}, term()) -> ok.
cast(To, Message) ->
    _ = (catch erlang:send(To, {'$gen_cast', Message}, [noconnect, nosuspend])),
    ok.

-spec now_ms() -> integer().
now_ms() ->
    erlang:monotonic_time(millisecond).
