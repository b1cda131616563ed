%% The process `ddbridge_proxy', which keeps servers proxied for as long as their monitors live.
%%
%% A monitor is the Python process that hears what a proxied server does. No process stands between
%% the server and its callers. A process that took over the name would give messages a second path,
%% and OTP stops and restarts a server along the first: a shutdown would overtake the messages on
%% the second path, and a restart would find the name taken. So the server keeps its name, its pid
%% and its mailbox, and two things are added to it:
%%
%%   - A `sys' hook (ddbridge_hook) runs inside the server. It tells the monitor of each message and
%%     each reply, and holds each call until the monitor has passed it (ddbridge_tap).
%%   - A relay (ddbridge_relay) runs beside the server. It tells the monitor of the calls that the
%%     server makes, which no hook can see.
%%
%% Neither stores a message of the application, so either may fail at any moment and lose nothing.
%% A server that was started through module ddbridge has a hook already, and reports its own calls.
-module(ddbridge_proxy).
-export([start_link/0, request/2]).

%% One server that is proxied by name.
-record(proxied, {
    server :: pid(),
    hook :: ddbridge_hook:hook(),
    %% After a relay has ended, this holds the time at which the next one may start.
    relay :: pid() | {due, integer()}
}).
-record(proxy, {
    agent :: pid(),
    %% The oldest monitor comes first.
    monitors = [] :: [pid()],
    %% Each name that should be proxied, with the monitor that asked for it.
    wanted = #{} :: #{atom() => pid()},
    proxied = #{} :: #{atom() => #proxied{}},
    %% The stalled monitors that could not be sent a ping yet.
    unpinged = [] :: [pid()],
    ticking = false :: boolean()
}).

%% OTP tells nobody when a name is registered, so the wanted names are looked up this often. A
%% restarted server runs as a plain one for at most this many milliseconds.
-spec tick_ms() -> pos_integer().
tick_ms() -> 100.

%% A relay ends when it falls behind. The flood may last, so the next relay starts this much later.
-spec relay_pause_ms() -> pos_integer().
relay_pause_ms() -> 1000.

%% The state is a few words for each name. The rest of this heap is for the process dictionary of a
%% server, which ddbridge_eligible has to copy on older releases, up to 16 MB at a time.
-spec max_heap_megabytes() -> pos_integer().
max_heap_megabytes() -> 128.

%% Starts the process. It ends when a request leaves it without a monitor, or when the last has gone.
-spec start_link() -> pid().
start_link() ->
    Agent = self(),
    Options = [link | ddbridge_process:heap_limit(max_heap_megabytes())],
    spawn_opt(fun() -> init(Agent) end, Options).

%% Makes the request `{proxy, Monitor, Names}', which proxies all of the names or none of them.
%% If Monitor is `none', nothing changes, and the answer has `ok' or a refusal for each name.
%% The answer `{error, again}' means that the process had just ended.
-spec request(pid(), term()) -> ok | {ok, [atom()]} | {error, term()}.
request(Proxy, {proxy, Monitor, Names}) when is_pid(Monitor) orelse Monitor =:= none, length(Names) >= 0 ->
    ask(Proxy, {Monitor, Names});
request(Proxy, _) ->
    ask(Proxy, malformed).

-spec ask(pid(), term()) -> ok | {ok, [atom()]} | {error, term()}.
ask(Proxy, Request) ->
    Ref = monitor(process, Proxy),
    Proxy ! {request, self(), Ref, Request},
    receive
        {Ref, Answer} ->
            demonitor(Ref, [flush]),
            Answer;
        {'DOWN', Ref, process, _, _} ->
            {error, again}
    end.

-spec init(pid()) -> ok.
init(Agent) ->
    process_flag(trap_exit, true),
    true = register(ddbridge_proxy, self()),
    receive
        {request, _, _, _} = First -> loop(handle(First, #proxy{agent = Agent}));
        {'EXIT', Agent, _} -> ok
    end.

-spec loop(#proxy{}) -> ok.
loop(#proxy{monitors = []}) ->
    ok;
loop(Proxy) ->
    Proxy1 = schedule_tick(Proxy),
    receive
        Message -> loop(handle(Message, Proxy1))
    end.

%% With no name to look up and no ping to send, the process sleeps.
-spec schedule_tick(#proxy{}) -> #proxy{}.
schedule_tick(#proxy{ticking = false, wanted = Wanted, unpinged = Unpinged} = Proxy) when
    map_size(Wanted) > 0; Unpinged =/= []
->
    _ = erlang:send_after(tick_ms(), self(), tick),
    Proxy#proxy{ticking = true};
schedule_tick(Proxy) ->
    Proxy.

-spec handle(term(), #proxy{}) -> #proxy{}.
handle({request, From, Ref, Request}, Proxy) ->
    {Answer, Proxy1} = answer(Request, Proxy),
    From ! {Ref, Answer},
    Proxy1;
handle(tick, Proxy) ->
    ping(follow_names(Proxy#proxy{ticking = false}));
handle({stalled, Monitor}, #proxy{monitors = Monitors, unpinged = Unpinged} = Proxy) ->
    case lists:member(Monitor, Monitors) of
        true ->
            Proxy#proxy{unpinged = lists:usort([Monitor | Unpinged])};
        false ->
            ddbridge_monitor:clear_stall(Monitor),
            Proxy
    end;
handle({pong, Monitor}, Proxy) when is_pid(Monitor) ->
    ddbridge_monitor:clear_stall(Monitor),
    list_servers(Monitor, Proxy),
    Proxy;
handle({'DOWN', _, process, Monitor, _}, Proxy) ->
    remove_monitor(Monitor, Proxy);
handle({'EXIT', Agent, _}, #proxy{agent = Agent, monitors = Monitors} = Proxy) ->
    lists:foldl(fun remove_monitor/2, Proxy, Monitors);
handle({'EXIT', Relay, _}, #proxy{proxied = Proxied} = Proxy) ->
    Due = erlang:monotonic_time(millisecond) + relay_pause_ms(),
    Pause = fun
        (_, #proxied{relay = Pid} = Entry) when Pid =:= Relay -> Entry#proxied{relay = {due, Due}};
        (_, Entry) -> Entry
    end,
    Proxy#proxy{proxied = maps:map(Pause, Proxied)};
handle(_, Proxy) ->
    Proxy.

%%% Monitors

-spec answer(term(), #proxy{}) -> {ok | {ok, [atom()]} | {error, term()}, #proxy{}}.
answer({none, Texts}, Proxy) ->
    {{ok, [vet(Text, Proxy) || Text <- Texts]}, Proxy};
answer({Monitor, Texts}, #proxy{wanted = Wanted} = Proxy) ->
    case [{Text, Why} || Text <- Texts, Why <- [vet(Text, Proxy)], Why =/= ok] of
        [Refusal | _] ->
            {{error, Refusal}, Proxy};
        [] ->
            Added = maps:from_keys([binary_to_existing_atom(Text) || Text <- Texts], Monitor),
            Proxy1 = add_monitor(Monitor, Proxy#proxy{wanted = maps:merge(Wanted, Added)}),
            {ok, follow_names(Proxy1)}
    end;
answer(malformed, Proxy) ->
    {{error, badarg}, Proxy}.

%% Names arrive as text, so that a mistyped one makes no atom.
-spec vet(term(), #proxy{}) -> ok | taken | ddbridge_eligible:refusal().
vet(Text, #proxy{wanted = Wanted}) ->
    try binary_to_existing_atom(Text) of
        Name when is_map_key(Name, Wanted) -> taken;
        Name -> ddbridge_eligible:vet(ddbridge_addresses:find({Name, node()}))
    catch
        error:_ -> unknown
    end.

-spec add_monitor(pid(), #proxy{}) -> #proxy{}.
add_monitor(Monitor, #proxy{monitors = Monitors} = Proxy) ->
    case lists:member(Monitor, Monitors) of
        true ->
            Proxy;
        false ->
            _ = monitor(process, Monitor),
            set_monitors(Monitors ++ [Monitor], Proxy)
    end.

-spec remove_monitor(pid(), #proxy{}) -> #proxy{}.
remove_monitor(Monitor, #proxy{monitors = Monitors, wanted = Wanted, proxied = Proxied} = Proxy) ->
    Its = [Name || {Name, Owner} <- maps:to_list(Wanted), Owner =:= Monitor],
    lists:foreach(fun detach/1, maps:values(maps:with(Its, Proxied))),
    Proxy1 = set_monitors(Monitors -- [Monitor], Proxy),
    ddbridge_monitor:clear_stall(Monitor),
    Proxy1#proxy{
        wanted = maps:without(Its, Wanted),
        proxied = maps:without(Its, Proxied),
        unpinged = Proxy#proxy.unpinged -- [Monitor]
    }.

%% The servers of module ddbridge report to the oldest monitor.
-spec set_monitors([pid()], #proxy{}) -> #proxy{}.
set_monitors(Monitors, Proxy) ->
    case Monitors of
        [Oldest | _] -> ddbridge_monitor:set_default(Oldest);
        [] -> ddbridge_monitor:set_default(none)
    end,
    Proxy#proxy{monitors = Monitors}.

%% A stalled monitor gets one ping, which waits behind all that the monitor has not read yet. Its
%% pong therefore shows that it has caught up.
-spec ping(#proxy{}) -> #proxy{}.
ping(#proxy{unpinged = Unpinged} = Proxy) ->
    Failed = [Monitor || Monitor <- Unpinged, not ddbridge_monitor:send(Monitor, {ping, self()})],
    Proxy#proxy{unpinged = Failed}.

%% Tells a monitor all of its servers, so that a list that it missed while stalled does not matter.
-spec list_servers(pid(), #proxy{}) -> ok.
list_servers(Monitor, #proxy{wanted = Wanted, proxied = Proxied}) ->
    Servers = [
        {Server, Name}
     || {Name, #proxied{server = Server}} <- maps:to_list(Proxied), map_get(Name, Wanted) =:= Monitor
    ],
    _ = ddbridge_monitor:tell(Monitor, {proxied, Servers}),
    ok.

%%% Servers

%% Proxies whichever server has each wanted name now, and lets go of those that have lost theirs.
-spec follow_names(#proxy{}) -> #proxy{}.
follow_names(#proxy{wanted = Wanted, proxied = Before} = Proxy) ->
    Follow = fun(Name, Monitor) -> follow(Name, Monitor, maps:get(Name, Before, none)) end,
    After = maps:filtermap(Follow, Wanted),
    Proxy1 = Proxy#proxy{proxied = After},
    _ = After =/= Before andalso [list_servers(Monitor, Proxy1) || Monitor <- Proxy#proxy.monitors],
    Proxy1.

-spec follow(atom(), pid(), #proxied{} | none) -> {true, #proxied{}} | false.
follow(Name, Monitor, none) ->
    Server = whereis(Name),
    case ddbridge_eligible:is_ready(Server) of
        true ->
            Hook = ddbridge_hook:install(Server, Monitor),
            Relay = start_relay(Name, Server, Hook, Monitor),
            {true, #proxied{server = Server, hook = Hook, relay = Relay}};
        false ->
            false
    end;
follow(Name, Monitor, #proxied{server = Server, hook = Hook, relay = Relay} = Entry) ->
    Now = erlang:monotonic_time(millisecond),
    case {whereis(Name), Relay} of
        {Server, {due, Due}} when Due =< Now ->
            {true, Entry#proxied{relay = start_relay(Name, Server, Hook, Monitor)}};
        {Server, _} ->
            {true, Entry};
        _ ->
            detach(Entry),
            follow(Name, Monitor, none)
    end.

-spec start_relay(atom(), pid(), ddbridge_hook:hook(), pid()) -> pid().
start_relay(Name, Server, Hook, Monitor) ->
    Relay = ddbridge_relay:start_link(Name, Server, Monitor),
    ddbridge_hook:set_relay(Hook, Relay),
    Relay.

-spec detach(#proxied{}) -> ok.
detach(#proxied{server = Server, hook = Hook, relay = Relay}) ->
    _ = is_pid(Relay) andalso exit(Relay, shutdown),
    ddbridge_hook:remove(Server, Hook).
