%% A BEAM's end of `ddbridge exec': it passes messages between a Unix socket and the agent, with no distribution.
%%
%% The agent knows a watcher by a pid, which it monitors. Here that is a stand-in, one for each channel that ddbridge
%% opens. bridge/executing/connection.py has the other end. Each message is a term behind a length of four bytes:
%%
%%   to the BEAM                            to ddbridge
%%   {Channel, {open, Id}}                  {node, Name, OsPid}     first, and after each change of name
%%   {Channel, {call, Id, Name, Request}}   {answer, Id, Outcome}   {ok, Term}, {down, Why} or {raised, Class, Why}
%%   {Channel, {rpc, Id, M, F, Arguments}}  {message, Channel, Term}
%%   {Channel, {send, To, Message}}         stopping                the BEAM waits for `go_on'
%%   {Channel, close}, go_on
%%
%% Like the agent, this module uses no macros and no includes.
-module(ddbridge_exec).
-export([start/1, before_stop/1]).

-record(connector, {
    path :: binary(),
    socket :: port(),
    name :: name(),
    stand_ins = #{} :: #{integer() => pid()},
    %% Those who wait in before_stop/1.
    stopping = [] :: [reference()]
}).
%% A pid is encoded with both of these, so it is no longer the same term once either has changed.
-type name() :: {node(), Creation :: non_neg_integer()}.

%% The connector looks this often, in milliseconds, whether the node's name has changed and whether Elixir has started.
%% Elixir starts in a BEAM's first seconds, and a script may end soon after that.
-spec look_ms() -> pos_integer().
look_ms() ->
    case erlang:convert_time_unit(erlang:monotonic_time() - erlang:system_info(start_time), native, second) < 3 of
        true -> 10;
        false -> 250
    end.

%% Connecting takes no time, unless ddbridge is frozen and its backlog is full. A boot waits this many milliseconds.
-spec connect_ms() -> pos_integer().
connect_ms() -> 500.

%% If ddbridge reads nothing for this many milliseconds, the connector connects afresh, and so drops what has queued up.
-spec send_ms() -> pos_integer().
send_ms() -> 30000.

%% A BEAM that is stopping waits at most this many milliseconds for the last look. A look takes about 100.
-spec last_look_ms() -> pos_integer().
last_look_ms() -> 3000.

%% Our processes hold one message at a time, and the largest is the answer of one of the agent's helpers: 128 MB.
-spec heap_limit() -> [{max_heap_size, map()}].
heap_limit() ->
    [{max_heap_size, #{size => (128 bsl 20) div erlang:system_info(wordsize), kill => true, error_logger => false}}].

%% Returns once the connector has connected, or has failed to.
-spec start(binary()) -> ok | error.
start(Path) ->
    Starter = self(),
    {Connector, Ref} = spawn_opt(fun() -> quietly(fun() -> init(Path, Starter) end) end, [monitor | heap_limit()]),
    receive
        {Connector, connected} -> demonitor(Ref, [flush]), hook_into_init();
        {'DOWN', Ref, process, _, _} -> error
    end.

%% An error would be logged on the node, so it is turned into an exit.
-spec quietly(fun(() -> term())) -> term().
quietly(Work) ->
    try Work() catch _:_ -> exit(shutdown) end.

-dialyzer({no_return, start/1}).
-spec init(binary(), pid()) -> no_return().
init(Path, Starter) ->
    %% An application's master ends every process that it leads, and `init' leads none.
    true = group_leader(whereis(init), self()),
    Connector = connect(Path),
    persistent_term:put({ddbridge_exec, Path}, self()),
    Starter ! {self(), connected},
    loop(Connector).

%% Without the `linger' option, erlang:halt/1 would wait until a frozen ddbridge had read all that was sent.
-spec connect(binary()) -> #connector{}.
connect(Path) ->
    Options = [{inet_backend, inet}, local, binary, {packet, 4}, {active, true}, {linger, {true, 0}},
        {send_timeout, send_ms()}, {send_timeout_close, true}],
    {ok, Socket} = gen_tcp:connect({local, Path}, 0, Options, connect_ms()),
    announce(#connector{path = Path, socket = Socket, name = name()}).

-spec loop(#connector{}) -> no_return().
loop(#connector{socket = Socket} = Connector) ->
    hook_into_elixir(),
    %% The name is compared after a term is decoded or encoded, so that no pid of another name gets through.
    receive
        {tcp, Socket, Packet} ->
            Request = binary_to_term(Packet),
            loop(handle(Request, follow_name(Connector)));
        {out, Name, Message} ->
            Packet = term_to_binary(Message),
            case follow_name(Connector) of
                #connector{name = Name} = Same -> loop(write(Packet, Same));
                Renamed -> loop(Renamed)
            end;
        {stopping, Alias} ->
            #connector{stopping = Others} = Named = follow_name(Connector),
            loop(write(term_to_binary(stopping), Named#connector{stopping = [Alias | Others]}));
        {tcp_closed, Socket} ->
            exit(shutdown);
        _ ->
            loop(Connector)
    after look_ms() ->
        loop(follow_name(Connector))
    end.

-spec handle(term(), #connector{}) -> #connector{}.
handle({Channel, {open, Id}}, #connector{name = Name, stand_ins = StandIns} = Connector) ->
    Owner = self(),
    Out = fun(Message) -> Owner ! {out, Name, Message}, ok end,
    StandIn = spawn_opt(fun() -> stand_in(Channel, monitor(process, Owner), Out, #{}) end, heap_limit()),
    Out({answer, Id, {ok, StandIn}}),
    Connector#connector{stand_ins = StandIns#{Channel => StandIn}};
handle({Channel, close}, #connector{stand_ins = StandIns} = Connector) when is_map_key(Channel, StandIns) ->
    exit(map_get(Channel, StandIns), shutdown),
    Connector#connector{stand_ins = maps:remove(Channel, StandIns)};
handle({Channel, Request}, #connector{stand_ins = StandIns} = Connector) when is_map_key(Channel, StandIns) ->
    map_get(Channel, StandIns) ! {ddbridge_exec, Request},
    Connector;
handle(go_on, #connector{stopping = Stopping} = Connector) ->
    _ = [Alias ! {Alias, go_on} || Alias <- Stopping],
    Connector#connector{stopping = []};
handle(_, Connector) ->
    Connector.

%% This calls prim_inet and not gen_tcp, which a test may have replaced with a mock.
-spec write(binary(), #connector{}) -> #connector{}.
write(Packet, #connector{path = Path, socket = Socket, stopping = Stopping} = Connector) ->
    case prim_inet:send(Socket, Packet) of
        ok ->
            Connector;
        {error, timeout} ->
            _ = end_channels(Connector),
            (connect(Path))#connector{stopping = Stopping};
        {error, _} ->
            exit(shutdown)
    end.

%% Changes of name

-spec name() -> name().
name() ->
    {node(), erlang:system_info(creation)}.

%% The pids that ddbridge holds mean nothing under another name, so its channels end, and it attaches afresh.
-spec follow_name(#connector{}) -> #connector{}.
follow_name(#connector{name = Old} = Connector) ->
    case name() of
        Old -> Connector;
        New -> announce((end_channels(Connector))#connector{name = New})
    end.

-spec announce(#connector{}) -> #connector{}.
announce(#connector{name = {Node, _}} = Connector) ->
    write(term_to_binary({node, Node, list_to_integer(os:getpid())}), Connector).

-spec end_channels(#connector{}) -> #connector{}.
end_channels(#connector{stand_ins = StandIns} = Connector) ->
    maps:foreach(fun(_, StandIn) -> exit(StandIn, shutdown) end, StandIns),
    Connector#connector{stand_ins = #{}}.

%% A channel's stand-in

%% Out writes to ddbridge. Calls has the id of each open call, by the reference of its monitor.
-spec stand_in(integer(), reference(), fun((term()) -> ok), #{reference() => integer()}) -> ok.
stand_in(Channel, Connector, Out, Calls) ->
    receive
        {ddbridge_exec, {call, Id, Name, Request}} ->
            Ref = monitor(process, Name),
            send(Name, {'$gen_call', {self(), Ref}, Request}),
            stand_in(Channel, Connector, Out, Calls#{Ref => Id});
        {ddbridge_exec, {rpc, Id, Module, Function, Arguments}} ->
            %% The process is not linked: the one that has loaded the agent must outlive us, to unload it.
            _ = spawn_opt(fun() -> Out({answer, Id, run(Module, Function, Arguments)}) end, heap_limit()),
            stand_in(Channel, Connector, Out, Calls);
        {ddbridge_exec, {send, To, Message}} ->
            send(To, Message),
            stand_in(Channel, Connector, Out, Calls);
        {Ref, Answer} when is_map_key(Ref, Calls) ->
            demonitor(Ref, [flush]),
            Out({answer, map_get(Ref, Calls), {ok, Answer}}),
            stand_in(Channel, Connector, Out, maps:remove(Ref, Calls));
        {'DOWN', Ref, process, _, Why} when is_map_key(Ref, Calls) ->
            Out({answer, map_get(Ref, Calls), {down, Why}}),
            stand_in(Channel, Connector, Out, maps:remove(Ref, Calls));
        {'DOWN', Connector, process, _, _} ->
            ok;
        Message ->
            Out({message, Channel, Message}),
            stand_in(Channel, Connector, Out, Calls)
    end.

-spec run(module(), atom(), [term()]) -> {ok, term()} | {raised, atom(), term()}.
run(Module, Function, Arguments) ->
    try {ok, apply(Module, Function, Arguments)} catch Class:Why -> {raised, Class, Why} end.

-spec send(atom() | pid() | reference(), term()) -> ok.
send(To, Message) ->
    try erlang:send(To, Message, [noconnect]) of _ -> ok catch error:badarg -> ok end.

%% The last look. erlang:halt/1 has no hook, but init:stop/0 and Elixir's scripts each have one.

%% Holds the BEAM's end back until each ddbridge has looked for deadlocks that stand.
-spec before_stop(term()) -> ok.
before_stop(_Reason) ->
    Deadline = erlang:monotonic_time(millisecond) + last_look_ms(),
    Connectors = [Connector || {{ddbridge_exec, _}, Connector} <- persistent_term:get(), is_pid(Connector)],
    lists:foreach(fun(Connector) -> await_look(Connector, Deadline) end, Connectors).

-spec await_look(pid(), integer()) -> true.
await_look(Connector, Deadline) ->
    Alias = monitor(process, Connector, [{alias, demonitor}]),
    Connector ! {stopping, Alias},
    receive
        {Alias, go_on} -> ok;
        {'DOWN', Alias, process, _, _} -> ok
    after max(0, Deadline - erlang:monotonic_time(millisecond)) ->
        ok
    end,
    demonitor(Alias, [flush]).

%% The application controller calls this function before it stops any application. A user's own function stays.
-spec hook_into_init() -> ok.
hook_into_init() ->
    case application:get_env(kernel, shutdown_func) of
        undefined -> application:set_env(kernel, shutdown_func, {ddbridge_exec, before_stop});
        {ok, _} -> ok
    end.

%% `mix' and `elixir' run the functions of System.at_exit/1, and then halt. Those can be added only once Elixir runs.
-spec hook_into_elixir() -> ok.
hook_into_elixir() ->
    case get(has_elixir_hook) =:= undefined andalso is_pid(whereis(elixir_code_server)) of
        true ->
            put(has_elixir_hook, true),
            AtExit = fun() -> apply('Elixir.System', at_exit, [fun ddbridge_exec:before_stop/1]) end,
            _ = spawn_opt(fun() -> quietly(AtExit) end, heap_limit()),
            ok;
        false ->
            ok
    end.
