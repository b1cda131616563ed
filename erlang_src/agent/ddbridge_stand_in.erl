%% Stands in for a watcher that cannot dial another node, to which this node is connected. The other node's agent takes
%% this process for the watcher, and so leaves when it ends. bridge/beam/peer_channel.py gives it its orders.
%%
%% It ends with its watcher. It never blocks: whatever may take time runs in a helper, and casts are dropped rather
%% than queued. It sends nothing to the other node unless that node is connected, so that this node never dials.
-module(ddbridge_stand_in).
-export([run/2]).

-type order() ::
    identify
    | {call, atom() | pid(), term(), timeout()}
    | {rpc, module(), atom(), [term()], timeout()}.
-type outcome() :: {ok, term()} | {error, term()}.

-record(stand_in, {
    watcher :: pid(),
    node :: node(),
    helpers = #{} :: #{pid() => gen_server:from() | none}
}).

%% A watcher has a poll, a read and a few questions open for each node. Far more mean that something is wrong.
-spec max_helpers() -> pos_integer().
max_helpers() -> 256.

%% A helper holds one answer of the other node's agent, whose own helpers have this limit too.
-spec helper_megabytes() -> pos_integer().
helper_megabytes() -> 128.

%% A watcher gives its first order at once. If none comes within this many milliseconds, it has lost interest.
-spec first_order_ms() -> pos_integer().
first_order_ms() -> 30000.

%% The other node gets this many milliseconds to give a sign of life. It is OTP's time for a handshake.
-spec identify_ms() -> pos_integer().
identify_ms() -> 7000.

-spec run(pid(), node()) -> no_return().
run(Watcher, Node) ->
    process_flag(trap_exit, true),
    _ = monitor(process, Watcher),
    loop(#stand_in{watcher = Watcher, node = Node}, first_order_ms()).

-spec loop(#stand_in{}, timeout()) -> no_return().
loop(StandIn, Timeout) ->
    receive Message -> loop(handle(Message, StandIn), infinity) after Timeout -> exit(shutdown) end.

%% The watcher's casts carry our pid, which tells them from those that the other node's agent sends to the watcher.
-spec handle(term(), #stand_in{}) -> #stand_in{}.
handle({'$gen_call', {Watcher, _} = From, Order}, #stand_in{watcher = Watcher, node = Node} = StandIn) ->
    Self = self(),
    help(From, fun() -> ddbridge_send:reply(From, carry_out(Order, Node, Self)) end, StandIn);
handle({'$gen_cast', {Self, {cast, To, Message}}}, #stand_in{node = Node} = StandIn) when Self =:= self() ->
    ddbridge_send:cast(address(To, Node), Message),
    StandIn;
handle({'$gen_cast', {Self, {reply, To, Answer}}}, StandIn) when Self =:= self() ->
    help(none, fun() -> ddbridge_send:reply(To, Answer) end, StandIn);
handle({'$gen_cast', {Self, stop}}, _) when Self =:= self() ->
    exit(shutdown);
handle({'DOWN', _, process, Watcher, _}, #stand_in{watcher = Watcher}) ->
    exit(shutdown);
handle({'EXIT', Helper, Reason}, #stand_in{helpers = Helpers} = StandIn) when is_map_key(Helper, Helpers) ->
    _ = Reason =:= normal orelse refuse(map_get(Helper, Helpers), Reason),
    StandIn#stand_in{helpers = maps:remove(Helper, Helpers)};
handle({'EXIT', _Agent, _}, _) ->
    exit(shutdown);
handle({[alias | Alias], _} = Refusal, StandIn) when is_reference(Alias), node(Alias) =:= node() ->
    %% A busy agent answers to the caller's pid, which is ours, and not to the alias of the helper that waits.
    Alias ! Refusal,
    StandIn;
handle(Message, #stand_in{watcher = Watcher} = StandIn) ->
    ddbridge_send:cast(Watcher, {through, self(), Message}),
    StandIn.

-spec help(gen_server:from() | none, fun(() -> term()), #stand_in{}) -> #stand_in{}.
help(From, Work, #stand_in{helpers = Helpers} = StandIn) ->
    case map_size(Helpers) < max_helpers() of
        true ->
            %% An error would be logged on the node, so it is turned into an exit.
            Quietly = fun() -> try Work() catch _:_ -> exit(badarg) end end,
            Helper = spawn_opt(Quietly, [link | ddbridge_process:heap_limit(helper_megabytes())]),
            StandIn#stand_in{helpers = Helpers#{Helper => From}};
        false ->
            refuse(From, busy),
            StandIn
    end.

-spec refuse(gen_server:from() | none, term()) -> ok.
refuse({Pid, Tag}, Reason) ->
    _ = erlang:send(Pid, {Tag, {error, Reason}}, [noconnect, nosuspend]),
    ok;
refuse(none, _) ->
    ok.

%% The rest runs in a helper.

%% A monitor and a spawn have no `noconnect' option, so the connection is looked for just before.
-spec carry_out(order(), node(), pid()) -> outcome().
carry_out(Order, Node, StandIn) ->
    case {lists:member(Node, nodes(connected)), Order} of
        {false, _} -> {error, noconnection};
        {true, identify} -> identify(Node, 3);
        {true, {call, To, Request, Timeout}} -> call(address(To, Node), StandIn, Request, Timeout);
        {true, {rpc, Module, Function, Arguments, Timeout}} -> await(start(Node, Module, Function, Arguments), Timeout)
    end.

%% Tells a BEAM node and a Python node from a foreign one, to which nothing may be sent: a C node may take any message
%% for the one that it waits for. Our own VM refuses a spawn on such a node at once, and sends nothing. A Python node
%% refuses it too, and may by chance do so before we look, so only several instant refusals in a row mean `foreign'.
-spec identify(node(), non_neg_integer()) -> outcome().
identify(_, 0) ->
    {ok, foreign};
identify(Node, Tries) ->
    erlang:yield(),
    Ref = start(Node, erlang, node, []),
    receive
        {spawn_reply, Ref, error, notsup} -> identify(Node, Tries - 1)
    after 0 ->
        case await(Ref, identify_ms()) of
            {ok, _} -> {ok, beam};
            {error, notsup} -> {ok, python};
            Failure -> Failure
        end
    end.

%% The call names the stand-in as its caller, and has the answer sent to this helper's alias.
-dialyzer({no_improper_lists, call/4}).
-spec call(pid() | {atom(), node()}, pid(), term(), timeout()) -> outcome().
call(To, StandIn, Request, Timeout) ->
    Ref = monitor(process, To, [{alias, demonitor}]),
    _ = erlang:send(To, {'$gen_call', {StandIn, [alias | Ref]}, Request}, [noconnect]),
    receive
        {[alias | Ref], Answer} -> {ok, Answer};
        {'DOWN', Ref, process, _, Reason} -> {error, Reason}
    after Timeout ->
        {error, timeout}
    end.

%% These two do what erpc:call/5 does, but with no wait that a sweep would report.
-spec start(node(), module(), atom(), [term()]) -> reference().
start(Node, Module, Function, Arguments) ->
    spawn_request(Node, erpc, execute_call, [make_ref(), Module, Function, Arguments], [monitor, {reply, error_only}]).

-spec await(reference(), timeout()) -> outcome().
await(Ref, Timeout) ->
    receive
        {spawn_reply, Ref, error, Reason} -> {error, Reason};
        {'DOWN', Ref, process, _, Result} when is_reference(element(1, Result)) ->
            {ok, erlang:delete_element(1, Result)};
        {'DOWN', Ref, process, _, Reason} -> {error, Reason}
    after Timeout ->
        {error, timeout}
    end.

-spec address(atom() | pid(), node()) -> pid() | {atom(), node()}.
address(Name, Node) when is_atom(Name) -> {Name, Node};
address(Pid, Node) when node(Pid) =:= Node -> Pid.
