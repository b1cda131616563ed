%% Keeps the wanted names proxied, through restarts, for as long as the monitor that wants them lives.
%%
%% It shares these rows of the table `ddbridge' with relays and taps:
%%   {taps, Monitor}                the monitor of the servers that were started through module ddbridge
%%   {{stalled, Monitor}}           that monitor did not answer in time, so messages go past it
%%   {{server, Relay}, Server}      and the reverse, {{relays, Server}, [{Relay, Name}]}
-module(ddbridge_proxy).
-export([start_link/0, request/2]).

-record(proxy, {
    monitors = [] :: [pid()],
    wanted = #{} :: #{atom() => pid()},
    relays = #{} :: #{pid() => {atom(), pid()}}
}).

-spec start_link() -> pid().
start_link() ->
    spawn_link(fun() ->
        process_flag(trap_exit, true),
        true = register(ddbridge_proxy, self()),
        _ = erlang:send_after(100, self(), tick),
        receive {request, _, _, _} = First -> loop(handle(First, #proxy{})) end
    end).

%% `{proxy, Monitor, Names}': all of the names are taken over, or none. Without a monitor they are only vetted.
-spec request(pid(), term()) -> ok | {ok, [atom()]} | {error, term()}.
request(Proxy, Request) ->
    Ref = monitor(process, Proxy),
    Proxy ! {request, self(), Ref, Request},
    receive
        {Ref, Answer} -> Answer;
        {'DOWN', Ref, process, _, _} -> {error, again}
    end.

-spec loop(#proxy{}) -> ok.
loop(#proxy{monitors = [], relays = Relays}) when map_size(Relays) =:= 0 ->
    ok;
loop(Proxy) ->
    receive Message -> loop(handle(Message, Proxy)) end.

-spec handle(term(), #proxy{}) -> #proxy{}.
handle({request, From, Ref, {proxy, none, Texts}}, #proxy{wanted = Wanted} = Proxy) ->
    From ! {Ref, {ok, [case vet(Text, Wanted) of {ok, _} -> ok; {error, Why} -> Why end || Text <- Texts]}},
    Proxy;
handle({request, From, Ref, {proxy, Monitor, Texts}}, Proxy) ->
    {Answer, Proxy1} = want(Monitor, Texts, Proxy),
    From ! {Ref, Answer},
    Proxy1;
handle(tick, #proxy{monitors = Monitors} = Proxy) ->
    _ = erlang:send_after(100, self(), tick),
    _ = [ddbridge_tap:send(Monitor, {ping, self()}) || Monitor <- Monitors, ddbridge_tap:is_stalled(Monitor)],
    maps:fold(fun(Name, Monitor, Acc) -> element(2, cover(Name, Monitor, Acc)) end, Proxy, Proxy#proxy.wanted);
handle({pong, Monitor}, Proxy) ->
    true = ets:delete(ddbridge, {stalled, Monitor}),
    Proxy;
handle({'DOWN', _, process, Monitor, _}, Proxy) ->
    leave(Monitor, Proxy);
handle({'EXIT', Relay, Reason}, #proxy{relays = Relays} = Proxy) when is_map_key(Relay, Relays) ->
    {Name, Server} = map_get(Relay, Relays),
    %% Whoever kills the process behind a name means the server. If the relay failed, the server gets its name back.
    _ = if Reason =:= killed -> exit(Server, kill); Reason =:= normal -> ok; true -> catch register(Name, Server) end,
    true = ets:delete(ddbridge, {server, Relay}),
    note_relays(Server, lists:keydelete(Relay, 1, ddbridge_addresses:relays_of(Server))),
    _ = [ddbridge_tap:send(Monitor, {unproxied, Server, Relay}) || Monitor <- Proxy#proxy.monitors],
    Proxy#proxy{relays = maps:remove(Relay, Relays)};
handle({'EXIT', _Agent, _}, #proxy{monitors = Monitors} = Proxy) ->
    lists:foldl(fun leave/2, Proxy, Monitors);
handle(_, Proxy) ->
    Proxy.

-spec want(pid(), [binary()], #proxy{}) -> {ok | {error, term()}, #proxy{}}.
want(Monitor, Texts, #proxy{monitors = Monitors, wanted = Wanted} = Proxy) ->
    Vetted = [{Text, vet(Text, Wanted)} || Text <- Texts],
    case [{Text, Why} || {Text, {error, Why}} <- Vetted] of
        [Refusal | _] ->
            {{error, Refusal}, Proxy};
        [] ->
            Names = [Name || {_, {ok, Name}} <- Vetted],
            _ = lists:member(Monitor, Monitors) orelse monitor(process, Monitor),
            Joined = Proxy#proxy{
                monitors = (Monitors -- [Monitor]) ++ [Monitor],
                wanted = maps:merge(Wanted, maps:from_keys(Names, Monitor))
            },
            case cover_all(Names, Monitor, 20, note_taps(Joined)) of
                {[], Covered} -> {ok, Covered};
                {[Name | _], Partly} -> {{error, {atom_to_binary(Name), busy}}, leave(Monitor, Partly)}
            end
    end.

%% Names arrive as text, so that a mistyped one makes no atom.
-spec vet(binary(), #{atom() => pid()}) -> {ok, atom()} | {error, atom()}.
vet(Text, Wanted) ->
    try binary_to_existing_atom(Text) of
        Name when is_map_key(Name, Wanted) ->
            {error, taken};
        Name ->
            case ddbridge_eligible:refusal(Name) of
                none -> {ok, Name};
                Why -> {error, Why}
            end
    catch
        error:_ -> {error, unknown}
    end.

-spec cover_all([atom()], pid(), non_neg_integer(), #proxy{}) -> {[atom()], #proxy{}}.
cover_all(Names, Monitor, Tries, Proxy) ->
    {Held, Proxy1} = lists:mapfoldl(fun(Name, Acc) -> cover(Name, Monitor, Acc) end, Proxy, Names),
    case [Name || {Name, false} <- lists:zip(Names, Held)] of
        [_ | _] = Left when Tries > 0 -> receive after 100 -> cover_all(Left, Monitor, Tries - 1, Proxy1) end;
        Left -> {Left, Proxy1}
    end.

%% Puts a relay in front of whichever server has Name now, and says whether one is there.
-spec cover(atom(), pid(), #proxy{}) -> {boolean(), #proxy{}}.
cover(Name, Monitor, #proxy{relays = Relays} = Proxy) ->
    case whereis(Name) of
        Relay when is_map_key(Relay, Relays) ->
            {true, Proxy};
        Server when is_pid(Server) ->
            case lists:keyfind(Name, 2, ddbridge_addresses:relays_of(Server)) of
                {Relay, _} ->
                    {ddbridge_relay:take(Relay, Monitor), Proxy};
                false ->
                    case ddbridge_eligible:refusal(Name) =:= none andalso not ddbridge_eligible:is_in(Server, [init_it]) of
                        true -> cover(Name, Monitor, add_relay(Name, Server, Proxy));
                        false -> {false, Proxy}
                    end
            end;
        _ ->
            {false, Proxy}
    end.

-spec add_relay(atom(), pid(), #proxy{}) -> #proxy{}.
add_relay(Name, Server, #proxy{relays = Relays} = Proxy) ->
    Relay = ddbridge_relay:start_link(Name, Server),
    true = ets:insert(ddbridge, {{server, Relay}, Server}),
    note_relays(Server, [{Relay, Name} | ddbridge_addresses:relays_of(Server)]),
    Proxy#proxy{relays = Relays#{Relay => {Name, Server}}}.

-spec leave(pid(), #proxy{}) -> #proxy{}.
leave(Monitor, #proxy{monitors = Monitors, wanted = Wanted, relays = Relays} = Proxy) ->
    Kept = maps:filter(fun(_, Owner) -> Owner =/= Monitor end, Wanted),
    _ = [ddbridge_relay:retire(Relay) || {Relay, {Name, _}} <- maps:to_list(Relays), not is_map_key(Name, Kept)],
    true = ets:delete(ddbridge, {stalled, Monitor}),
    note_taps(Proxy#proxy{monitors = Monitors -- [Monitor], wanted = Kept}).

-spec note_taps(#proxy{}) -> #proxy{}.
note_taps(#proxy{monitors = []} = Proxy) -> true = ets:delete(ddbridge, taps), Proxy;
note_taps(#proxy{monitors = [First | _]} = Proxy) -> true = ets:insert(ddbridge, {taps, First}), Proxy.

-spec note_relays(pid(), [{pid(), atom()}]) -> true.
note_relays(Server, []) -> ets:delete(ddbridge, {relays, Server});
note_relays(Server, Relays) -> ets:insert(ddbridge, {{relays, Server}, Relays}).
