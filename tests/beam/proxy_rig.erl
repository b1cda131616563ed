%% Scenes for the node's side of the proxy. The process that runs a scene is both the agent and the monitor, so it
%% sees each event, and it passes a call only when the scene says so.
-module(proxy_rig).
-compile([export_all, nowarn_export_all]).

%% Runs a scene in a fresh process, with a fresh server `a', and returns its result.
run(Scene) ->
    {_, Ref} = spawn_monitor(fun() ->
        ets:new(ddbridge, [named_table, public]),
        puppet:start(a),
        exit({result, ?MODULE:Scene()})
    end),
    receive {'DOWN', Ref, _, _, Reason} -> {result, Result} = Reason, Result end.

proxy(Names) -> ok = ddbridge_proxy:request(ddbridge_proxy:start_link(), {proxy, self(), Names}).
proxy() -> proxy([<<"a">>]), next(proxied).
relay() -> hd(relays()).
relays() -> element(2, process_info(whereis(ddbridge_proxy), links)) -- [self()].

%% Returns the next event of this kind.
next(Kind) -> receive Event when element(1, Event) =:= Kind -> Event after 10000 -> error({no, Kind}) end.

%% Returns the kinds of the events that a server has sent up to now.
kinds_from(Name) ->
    sys:get_state(Name),
    {messages, Events} = process_info(self(), messages),
    [element(1, Event) || Event <- Events, element(2, Event) =:= whereis(Name)].

request(Name, Fun) -> gen_server:send_request(Name, {do, Fun}).
response(Request) -> {reply, Reply} = gen_server:receive_response(Request, 10000), Reply.
await_down(Ref) -> receive {'DOWN', Ref, _, _, Reason} -> Reason after 10000 -> still_there end.
await_true(Probe) -> Probe() orelse begin timer:sleep(5), await_true(Probe) end.

%% Sends messages while the server is in a callback, so that it finds them all queued.
queued(Name, Send) ->
    Me = self(),
    puppet:tell(Name, fun() -> Me ! {blocked}, receive go -> ok end end),
    next(blocked),
    Result = Send(),
    Name ! go,
    Result.

%%% Holding

held_until_passed() ->
    proxy(),
    Request = request(a, fun() -> done end),
    {holding, Server, Alias} = next(holding),
    Early = gen_server:wait_response(Request, 20),
    Alias ! {Alias, passed},
    {Server =:= whereis(a), Early, response(Request), next(replied) =:= {replied, Server, self(), Request}}.

casts_are_not_held() ->
    proxy(),
    gen_server:cast(a, one),
    receive Event -> element(1, Event) end.

only_the_last_queued_call_is_held() ->
    proxy(),
    Requests = queued(a, fun() -> [request(a, fun() -> ok end) || _ <- [1, 2, 3]] end),
    [response(Request) || Request <- Requests],
    kinds_from(a).

silent_monitor() ->
    proxy(),
    First = response(request(a, fun() -> first end)),
    {holding, _, Alias} = next(holding),
    PassLate = fun() -> Alias ! {Alias, passed}, process_info(self(), messages) end,
    Mailbox = response(request(a, PassLate)),
    WhileStalled = kinds_from(a),
    {ping, Proxy} = next(ping),
    Proxy ! {pong, self()},
    next(proxied),
    gen_server:cast(a, again),
    {First, Mailbox, WhileStalled, kinds_from(a)}.

flood() ->
    proxy(),
    queued(a, fun() -> [gen_server:cast(a, Number) || Number <- lists:seq(1, 5000)] end),
    length(kinds_from(a)).

%% Returns how many waits a server of module ddbridge reports for one call, without and with a flood behind it.
flood_from_start() ->
    ddbridge:start({local, b}, puppet, #{}, []),
    proxy([]),
    Me = self(),
    Call = fun() -> ddbridge:call(a, {do, fun() -> Me ! {called} end}) end,
    Locks = fun(Behind) ->
        queued(b, fun() -> puppet:tell(b, Call), [gen_server:cast(b, x) || _ <- lists:seq(1, Behind)] end),
        next(called),
        length([locked || locked <- kinds_from(b)])
    end,
    Calm = Locks(0),
    {Calm, Locks(5000) - Calm}.

hooked_twice() ->
    ddbridge:start({local, b}, puppet, #{}, []),
    proxy([]),
    gen_server:cast(b, first),
    next(received),
    ok = ddbridge_proxy:request(whereis(ddbridge_proxy), {proxy, self(), [<<"b">>]}),
    gen_server:cast(b, second),
    kinds_from(b).

%%% The relay

%% Has `a' call a server that is not proxied, and returns whether the relay told of that wait and of its end.
wait_is_relayed() ->
    Callee = puppet:start(),
    puppet:tell(a, fun() -> puppet:do(Callee, fun() -> receive go -> secret end end) end),
    {locked, Server, Call, Target, KnownAs} = next(locked),
    Callee ! go,
    {Server, Target, KnownAs, next(unlocked)} =:= {whereis(a), Callee, [{a, node()}], {unlocked, Server, Call}}.

relayed_wait() -> proxy(), wait_is_relayed().

relay_falls_behind() ->
    proxy(),
    Relay = relay(),
    Ref = monitor(process, Relay),
    Callee = puppet:start(),
    erlang:suspend_process(Relay),
    puppet:tell(a, fun() -> [puppet:do(Callee, fun() -> ok end) || _ <- lists:seq(1, 5000)] end),
    sys:get_state(a),
    erlang:resume_process(Relay),
    Reason = await_down(Ref),
    Told = [locked || locked <- kinds_from(a)],
    {Reason, Told, next_relay_works(Relay)}.

next_relay_works(Old) ->
    await_true(fun() -> relays() -- [Old] =/= [] end),
    ddbridge_proxy:request(whereis(ddbridge_proxy), {proxy, none, []}),
    wait_is_relayed().

%% The copy of a request of 80 MB is over the relay's limit.
relay_reaches_its_heap_limit() ->
    proxy(),
    {Relay, Me, Callee} = {relay(), self(), puppet:start()},
    Ref = monitor(process, Relay),
    Large = fun() -> List = lists:seq(1, 5000000), puppet:do(Callee, fun() -> length(List) end) end,
    puppet:tell(a, fun() -> Me ! {length, Large()} end),
    {await_down(Ref), next(length)}.

heap_limits() ->
    proxy(),
    [maps:get(size, element(2, process_info(Pid, max_heap_size))) > 0 || Pid <- [whereis(ddbridge_proxy), relay()]].

%% Another tool traces the server first, and later clears every trace flag on the node.
other_tracer() ->
    Server = whereis(a),
    erlang:trace(Server, true, ['receive']),
    proxy(),
    Server ! hello,
    receive {trace, Server, 'receive', hello} -> ok after 10000 -> error(not_traced) end,
    erlang:trace(all, false, [all]),
    HasSessions = list_to_integer(erlang:system_info(otp_release)) >= 27,
    %% The relay must notice even though its server is never idle.
    IsTraced = fun() -> gen_server:cast(a, busy), erlang:trace_info(Server, flags) =:= {flags, [send]} end,
    HasSessions orelse await_true(IsTraced),
    wait_is_relayed().

%%% Coming and going

idle_proxy() ->
    proxy([]),
    erlang:trace(whereis(ddbridge_proxy), true, ['receive']),
    receive {trace, _, 'receive', Message} -> Message after 300 -> asleep end.

%% The hook must be off for the messages that were queued before the order to remove it.
leaving_behind_a_backlog() ->
    Me = self(),
    Monitor = spawn(fun puppet:hang/0),
    proxy([]),
    ok = ddbridge_proxy:request(whereis(ddbridge_proxy), {proxy, Monitor, [<<"a">>]}),
    queued(a, fun() ->
        puppet:tell(a, fun() -> Me ! {ran} end),
        erlang:trace(whereis(ddbridge_proxy), true, [send]),
        exit(Monitor, kill),
        receive {trace, _, send, {system, _, {debug, {remove, _}}}, _} -> ok end,
        await_true(fun() -> relays() =:= [] end),
        erlang:trace(whereis(a), true, [send])
    end),
    next(ran),
    receive {trace, _, _, First, _} -> First end.

killed_proxy() ->
    proxy(),
    Proxy = whereis(ddbridge_proxy),
    Ref = monitor(process, relay()),
    unlink(Proxy),
    exit(Proxy, kill),
    {await_down(Ref), puppet:do(a, fun() -> ok end), conduct:hooks(a), kinds_from(a)}.

%% The server's init/1 takes whatever message comes first.
starting_server() ->
    Me = self(),
    Init = fun() -> Me ! {starting}, receive First -> Me ! {got, First} end end,
    spawn(fun() -> puppet:start(b, #{init => Init}) end),
    next(starting),
    proxy([<<"b">>]),
    b ! go,
    {next(got), next(proxied) =:= {proxied, [{whereis(b), b}]}, conduct:hooks(b)}.

name_moves() ->
    proxy(),
    Old = whereis(a),
    unregister(a),
    New = puppet:start(a),
    receive {proxied, [{New, a}]} -> {conduct:hooks(Old), conduct:hooks(New)} after 10000 -> not_followed end.

malformed_requests() ->
    proxy(),
    Requests = [{proxy, x, y}, {proxy, self(), [a | b]}, {proxy, none, [7]}],
    {[ddbridge_proxy:request(whereis(ddbridge_proxy), Request) || Request <- Requests], wait_is_relayed()}.
