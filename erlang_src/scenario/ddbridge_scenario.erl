%% Hosts the services of a scenario for one `ddbridge run', and takes them away when that runner goes.
%% bridge/scenario/stage.py lists its calls.
%%
%% bridge/scenario/guest.py starts it, in a process that holds the named table `ddbridge_scenario'. That
%% table is the lock on this node, and holds the scripts and the services' pids.
-module(ddbridge_scenario).
-export([run/1]).

-record(stage, {owner :: pid(), steps :: ets:table(), dialled = [] :: [node()]}).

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
    loop(#stage{owner = Owner, steps = Steps}).

-spec loop(#stage{}) -> ok.
loop(#stage{owner = Owner} = Stage) ->
    receive
        {'$gen_call', {Owner, Tag}, Request} ->
            {Answer, Stage1} = try answer(Request, Stage) catch error:Reason -> {{error, Reason}, Stage} end,
            _ = erlang:send(Owner, {Tag, Answer}, [noconnect]),
            loop(Stage1);
        {spawn, Asker, Actor} ->
            _ = is_process_alive(Asker) andalso (Asker ! {spawned, start(Actor, Stage)}),
            loop(Stage);
        {'DOWN', _, process, Owner, _} ->
            clear(Stage),
            lists:foreach(fun erlang:disconnect_node/1, Stage#stage.dialled);
        _ ->
            loop(Stage)
    end.

-spec answer(term(), #stage{}) -> {term(), #stage{}}.
answer({open, Version}, Stage) ->
    {if Version =:= 1 -> ok; true -> {error, version} end, Stage};
answer({connect, Nodes}, #stage{dialled = Dialled} = Stage) ->
    %% A visible connection would join the two nodes' clusters, and their global names.
    New = Nodes -- nodes(connected),
    Failed = [Node || Node <- New, net_kernel:hidden_connect_node(Node) =/= true],
    {if Failed =:= [] -> ok; true -> {error, hd(Failed)} end, Stage#stage{dialled = New ++ Dialled}};
answer({start, Actors}, Stage) ->
    %% Half of what is free stays for the node's own work.
    Free = erlang:system_info(process_limit) - erlang:system_info(process_count),
    case length(Actors) < Free div 2 of
        true -> {{ok, [start(Actor, Stage) || Actor <- Actors]}, Stage};
        false -> {{error, process_limit}, Stage}
    end;
answer({load, Pids, Scripts}, Stage) ->
    true = ets:insert(ddbridge_scenario, [{{pid, Actor}, Pid} || {Actor, Pid} <- Pids]),
    true = ets:insert(ddbridge_scenario, [{{script, Script}, Actions} || {Script, Actions} <- Scripts]),
    {ok, Stage};
answer(steps, #stage{steps = Steps} = Stage) ->
    Rows = ets:tab2list(Steps),
    _ = [ets:delete(Steps, Key) || {Key, _} <- Rows],
    {{os:system_time(microsecond), [Step || {_, Step} <- Rows]}, Stage};
answer(clear, Stage) ->
    clear(Stage),
    {ok, Stage}.

-spec start(ddbridge_scenario_service:actor(), #stage{}) -> pid().
start(Actor, #stage{steps = Steps}) ->
    ddbridge_scenario_service:start_link(Actor, Steps).

-spec clear(#stage{}) -> ok.
clear(#stage{steps = Steps}) ->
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
