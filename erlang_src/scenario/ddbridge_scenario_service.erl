%% A scenario's service: a gen_server that runs the script that each call names, and then replies.
%% bridge/scenario/services.py does the same in Python. Services have no registered names, so they make no atoms.
-module(ddbridge_scenario_service).
-behaviour(gen_server).
-export([start_link/2, init/1, handle_call/3, handle_cast/2]).
-export_type([actor/0]).

-type index() :: non_neg_integer().
-type actor() :: {index(), Workers :: [index()], Monitored :: boolean()}.
-type spawned() :: #{index() => pid()}.

-record(service, {
    index :: index(),
    monitored :: boolean(),
    host :: pid(),
    steps :: ets:table(),
    %% A router counts the callers that hold each worker. The worker handed out longest ago comes first.
    workers :: [{index(), non_neg_integer()}]
}).

-spec start_link(actor(), ets:table()) -> pid().
start_link({Index, Workers, Monitored}, Steps) ->
    Holders = [{Worker, 0} || Worker <- Workers],
    Service = #service{index = Index, monitored = Monitored, host = self(), steps = Steps, workers = Holders},
    {ok, Pid} = (behaviour(Service)):start_link(ddbridge_scenario_service, Service, []),
    Pid.

-spec init(#service{}) -> {ok, #service{}}.
init(Service) ->
    {ok, Service}.

-spec handle_call(tuple(), gen_server:from(), #service{}) -> {reply, ok | index(), #service{}}.
handle_call({run, Asker, Session, Script, Spawned}, _, Service) ->
    Actions = ets:lookup_element(ddbridge_scenario, {script, Script}, 2),
    _ = lists:foldl(fun(Action, Acc) -> perform(Action, Session, Acc, Service) end, Spawned, Actions),
    record_step(reply, Asker, Session, Service),
    {reply, ok, Service};
handle_call({back, Request}, {Caller, _}, Helper) ->
    {reply, try (behaviour(Helper)):call(Caller, Request, infinity) catch exit:_ -> exit(shutdown) end, Helper};
handle_call({pick, Asker, Session}, _, #service{index = Index, workers = Workers} = Router) ->
    {Worker, Holders} =
        case lists:keyfind(0, 2, Workers) of
            false -> hd(Workers);
            Free -> Free
        end,
    %% A busy worker is handed out only once it has answered a call with the empty script.
    _ = Holders > 0 andalso ask(Worker, #{}, {run, Index, Session, 0, #{}}, Router),
    record_step(reply, Asker, Session, Router),
    {reply, Worker, Router#service{workers = lists:keydelete(Worker, 1, Workers) ++ [{Worker, Holders + 1}]}}.

-spec handle_cast({release, index()}, #service{}) -> {noreply, #service{}}.
handle_cast({release, Worker}, #service{workers = Workers} = Router) ->
    {_, Holders} = lists:keyfind(Worker, 1, Workers),
    {noreply, Router#service{workers = lists:keyreplace(Worker, 1, Workers, {Worker, Holders - 1})}}.

-spec perform(tuple(), index(), spawned(), #service{}) -> spawned().
perform({call, Callee, Script}, Session, Spawned, #service{index = Index} = Service) ->
    ok = ask(Callee, Spawned, {run, Index, Session, Script, Spawned}, Service),
    Spawned;
perform({route, Router, Script}, Session, Spawned, #service{index = Index} = Service) ->
    Worker = ask(Router, Spawned, {pick, Index, Session}, Service),
    ok = ask(Worker, Spawned, {run, Index, Session, Script, Spawned}, Service),
    record_step(cast, Router, Session, Service),
    ok = gen_server:cast(pid(Router, Spawned), {release, Worker}),
    Spawned;
perform({sleep, Ms}, _, Spawned, Service) ->
    record_step(wait, undefined, Ms, Service),
    receive after Ms -> Spawned end;
perform({spawn, New}, _, Spawned, Service) ->
    Pid = start(New, Service),
    record_step(spawn, New, Pid, Service),
    Spawned#{New => Pid}.

-spec ask(index(), spawned(), tuple(), #service{}) -> term().
ask(Callee, Spawned, Request, Service) ->
    record_step(call, Callee, element(3, Request), Service),
    try
        case pid(Callee, Spawned) of
            Pid when Pid =:= self() -> call_self(Request, Service);
            Pid -> (behaviour(Service)):call(Pid, Request, infinity)
        end
    catch
        %% The run is over or a node is lost, and the runner reports which. This reason logs no crash.
        exit:_ -> exit(shutdown)
    end.

%% gen_server:call/3 refuses a call to oneself, and with send_request/2 the VM would not show whom we wait for.
%% A helper makes the call instead. The runner counts it as part of this service, which gives a cycle of one.
-spec call_self(tuple(), #service{}) -> term().
call_self(Request, #service{index = Index} = Service) ->
    Helper = start(Index, Service),
    record_step(helper, undefined, Helper, Service),
    (behaviour(Service)):call(Helper, {back, Request}, infinity).

%% The service host starts the new service, so that no service can outlive the host.
-spec start(index(), #service{}) -> pid().
start(Index, #service{host = Host, monitored = Monitored}) ->
    Host ! {spawn, self(), {Index, [], Monitored}},
    receive {spawned, Pid} -> Pid end.

-spec pid(index(), spawned()) -> pid().
pid(Actor, Spawned) when is_map_key(Actor, Spawned) -> map_get(Actor, Spawned);
pid(Actor, _) -> ets:lookup_element(ddbridge_scenario, {pid, Actor}, 2).

-spec behaviour(#service{}) -> ddbridge | gen_server.
behaviour(#service{monitored = true}) -> ddbridge;
behaviour(#service{monitored = false}) -> gen_server.

-spec record_step(atom(), index() | undefined, term(), #service{}) -> ok.
record_step(Action, Peer, Detail, #service{index = Index, steps = Steps}) ->
    Step = {os:system_time(microsecond), Index, Action, Peer, Detail},
    true = ets:insert(Steps, {erlang:unique_integer([monotonic]), Step}),
    ok.
