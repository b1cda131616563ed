%% The service host of a BEAM node: it starts the services of a scenario for one `ddbridge run', and stops
%% them when that runner ends. bridge/scenario/service_host.py lists the calls that it answers.
%%
%% bridge/scenario/nodes.py calls run/1 in a process that holds the named table `ddbridge_scenario'. That
%% table keeps a second runner out, and holds the scripts and the services' pids.
-module(ddbridge_scenario).
-export([run/1]).

-record(host, {owner :: pid(), steps :: ets:table(), dialled = [] :: [node()]}).

-spec run(pid()) -> ok.
run(Owner) ->
    %% Logger sends a process's events to the node of its group leader, which would be the runner's.
    true = group_leader(whereis(init), self()),
    {_, Ref} = spawn_monitor(fun() -> init(Owner) end),
    receive {'DOWN', Ref, process, _, _} -> ok end.

-spec init(pid()) -> ok.
init(Owner) ->
    process_flag(trap_exit, true),
    _ = monitor(process, Owner),
    Steps = ets:new(ddbridge_scenario_steps, [ordered_set, public, {write_concurrency, true}]),
    _ = erlang:send(Owner, {ready, self()}, [noconnect]),
    loop(#host{owner = Owner, steps = Steps}).

-spec loop(#host{}) -> ok.
loop(#host{owner = Owner} = Host) ->
    receive
        {'$gen_call', {Owner, Tag}, Request} ->
            {Answer, Host1} = try answer(Request, Host) catch error:Reason -> {{error, Reason}, Host} end,
            _ = erlang:send(Owner, {Tag, Answer}, [noconnect]),
            loop(Host1);
        {spawn, Asker, Actor} ->
            _ = is_process_alive(Asker) andalso (Asker ! {spawned, start(Actor, Host)}),
            loop(Host);
        {'DOWN', _, process, Owner, _} ->
            clear(Host),
            lists:foreach(fun erlang:disconnect_node/1, Host#host.dialled);
        _ ->
            loop(Host)
    end.

-spec answer(term(), #host{}) -> {term(), #host{}}.
answer({open, Version}, Host) ->
    {if Version =:= 1 -> ok; true -> {error, version} end, Host};
answer({connect, Nodes}, #host{dialled = Dialled} = Host) ->
    %% A visible connection would join the two nodes' clusters, and their global names.
    New = Nodes -- nodes(connected),
    Failed = [Node || Node <- New, net_kernel:hidden_connect_node(Node) =/= true],
    {if Failed =:= [] -> ok; true -> {error, hd(Failed)} end, Host#host{dialled = New ++ Dialled}};
answer({start, Actors}, Host) ->
    %% Half of the free process slots stay for the node's own work.
    Free = erlang:system_info(process_limit) - erlang:system_info(process_count),
    case length(Actors) < Free div 2 of
        true -> {{ok, [start(Actor, Host) || Actor <- Actors]}, Host};
        false -> {{error, process_limit}, Host}
    end;
answer({load, Pids, Scripts}, Host) ->
    true = ets:insert(ddbridge_scenario, [{{pid, Actor}, Pid} || {Actor, Pid} <- Pids]),
    true = ets:insert(ddbridge_scenario, [{{script, Script}, Actions} || {Script, Actions} <- Scripts]),
    {ok, Host};
answer(steps, #host{steps = Steps} = Host) ->
    Rows = ets:tab2list(Steps),
    _ = [ets:delete(Steps, Key) || {Key, _} <- Rows],
    {{os:system_time(microsecond), [Step || {_, Step} <- Rows]}, Host};
answer(clear, Host) ->
    clear(Host),
    {ok, Host}.

-spec start(ddbridge_scenario_service:actor(), #host{}) -> pid().
start(Actor, #host{steps = Steps}) ->
    ddbridge_scenario_service:start_link(Actor, Steps).

%% Kills every service, and returns when all have gone. The host is linked to nothing else.
-spec clear(#host{}) -> ok.
clear(#host{steps = Steps}) ->
    {links, Services} = process_info(self(), links),
    await(maps:from_list([{monitor(process, Pid), exit(Pid, kill)} || Pid <- Services, is_pid(Pid)])),
    true = ets:delete_all_objects(ddbridge_scenario),
    true = ets:delete_all_objects(Steps),
    ok.

-spec await(#{reference() => true}) -> ok.
await(Refs) when map_size(Refs) =:= 0 ->
    ok;
await(Refs) ->
    receive
        {'DOWN', Ref, process, _, _} when is_map_key(Ref, Refs) -> await(maps:remove(Ref, Refs));
        {'EXIT', _, _} -> await(Refs)
    end.
