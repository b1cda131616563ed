%% A relay tells the monitor which call its server is waiting on, from the moment that the call is made.
%%
%% The hook in a server sees only what the server takes from its mailbox, and the request that closes
%% a cycle is never taken. So the relay traces what the server sends. A request with the server's own
%% pid in its `From' begins a wait. The next request ends that wait, and so does the end of the
%% callback. The wait may be over sooner, or the request may not have blocked at all; the monitor looks
%% at the server before it believes in a wait.
%%
%% The events are `locked' and `unlocked', which are the paper's words for a server that is in a call and out of it.
%% The relay gets copies, and the server never waits for it. A relay that falls behind, or reaches its
%% heap limit, therefore just ends. The tracing ends with it, and ddbridge_proxy starts another later.
%% Meanwhile the agent's sweep finds the server's waits, as it does those of any other process.
-module(ddbridge_relay).
-export([start_link/3, callback_returned/1]).

-record(relay, {
    name :: atom(),
    server :: pid(),
    monitor :: pid(),
    %% A trace session lasts as long as its handle is kept.
    session :: term(),
    %% The call that the monitor believes the server to be waiting on.
    call = none :: reference() | none
}).

%% A relay with more copies than this in its mailbox has fallen behind. Their memory is the node's,
%% and what they tell is out of date.
-spec max_backlog() -> pos_integer().
max_backlog() -> 1000.

%% The heap holds one copy at a time, since the mailbox is kept off it. Only a message of many
%% megabytes brings a relay to this limit.
-spec max_heap_megabytes() -> pos_integer().
max_heap_megabytes() -> 64.

%% This often, a relay frees its old copies, which may keep large binaries alive, and checks that it
%% is still tracing. Once a second costs an idle node next to nothing.
-spec upkeep_ms() -> pos_integer().
upkeep_ms() -> 1000.

%% Tracing starts in microseconds, unless code is being loaded. The start of a relay is awaited
%% for at most this many milliseconds, since ddbridge_proxy has other servers to look after.
-spec max_start_ms() -> pos_integer().
max_start_ms() -> 500.

%% Starts a relay for Server, which is registered as Name. Stop it with an exit signal.
-spec start_link(atom(), pid(), pid()) -> pid().
start_link(Name, Server, Monitor) ->
    Started = alias([reply]),
    Init = fun() ->
        Session = trace_sends(Server),
        Started ! {Started, tracing},
        _ = erlang:send_after(upkeep_ms(), self(), upkeep),
        loop(#relay{name = Name, server = Server, monitor = Monitor, session = Session})
    end,
    %% At a high priority, the relay drops its copies as fast as a busy node makes them.
    Options = [link, {priority, high}, {message_queue_data, off_heap}],
    Relay = spawn_opt(Init, Options ++ ddbridge_process:heap_limit(max_heap_megabytes())),
    receive
        {Started, tracing} -> Relay
    after max_start_ms() -> Relay
    end.

%% Called by the server. The relay acts on the traced copy of this message and not on the message
%% itself, because only the copies are sure to arrive in the order in which they were sent.
-spec callback_returned(pid()) -> ok.
callback_returned(Relay) ->
    Relay ! '$ddbridge_returned',
    ok.

-spec loop(#relay{}) -> ok.
loop(Relay) ->
    receive
        upkeep ->
            true = garbage_collect(),
            _ = erlang:send_after(upkeep_ms(), self(), upkeep),
            case is_tracing(Relay) of
                true -> loop(Relay);
                false -> stop(Relay)
            end;
        Message ->
            case ddbridge_process:info(self(), message_queue_len, 0) > max_backlog() of
                true -> stop(Relay);
                false -> loop(handle(Message, Relay))
            end
    end.

-spec stop(#relay{}) -> ok.
stop(Relay) ->
    _ = end_wait(Relay),
    ok.

-spec handle(term(), #relay{}) -> #relay{}.
handle({trace, Server, send, {'$gen_call', {Server, Tag}, _}, To}, Relay) ->
    begin_wait(ddbridge_tap:reference_in(Tag), To, Relay);
handle({trace, _, send, '$ddbridge_returned', _}, Relay) ->
    end_wait(Relay);
handle(_, Relay) ->
    Relay.

-spec begin_wait(reference() | undefined, term(), #relay{}) -> #relay{}.
begin_wait(Call, Name, Relay) when is_atom(Name) ->
    begin_wait(Call, {Name, node()}, Relay);
begin_wait(Call, To, #relay{name = Name, server = Server, monitor = Monitor} = Relay) when
    is_reference(Call), is_pid(To) orelse is_tuple(To)
->
    _ = ddbridge_monitor:tell(Monitor, {locked, Server, Call, To, [{Name, node()}]}),
    Relay#relay{call = Call};
begin_wait(_, _, Relay) ->
    Relay.

-spec end_wait(#relay{}) -> #relay{}.
end_wait(#relay{call = none} = Relay) ->
    Relay;
end_wait(#relay{server = Server, monitor = Monitor, call = Call} = Relay) ->
    _ = ddbridge_monitor:tell(Monitor, {unlocked, Server, Call}),
    Relay#relay{call = none}.

%%% Tracing

%% Starts to trace what Server sends, and returns the session, or `none' if there is none.
-spec trace_sends(pid()) -> term().
trace_sends(Server) ->
    try
        case list_to_integer(erlang:system_info(otp_release)) >= 27 of
            true -> trace_in_session(Server);
            false -> trace_if_untraced(Server)
        end
    catch
        %% The server has ended, or another tracer has just taken it.
        error:badarg -> none
    end.

%% A session disturbs no other tracer, and it can have a filter of its own, so that the server copies
%% nothing but its requests. The calls are made with apply/3 since older releases lack the module.
-spec trace_in_session(pid()) -> term().
trace_in_session(Server) ->
    Trace = fun(Function, Arguments) -> apply(trace, Function, Arguments) end,
    Session = Trace(session_create, [ddbridge, self(), []]),
    Filter = [{['_', {'$gen_call', '_', '_'}], [], []}, {['_', '$ddbridge_returned'], [], []}],
    _ = Trace(send, [Session, Filter, []]),
    _ = Trace(process, [Session, Server, true, [send]]),
    Session.

%% Before OTP 27 a process has one tracer at most, and a try for a second one logs an error. A filter
%% would apply to every tracer on the node, so none is set.
-spec trace_if_untraced(pid()) -> none.
trace_if_untraced(Server) ->
    _ = erlang:trace_info(Server, tracer) =:= {tracer, []} andalso erlang:trace(Server, true, [send]),
    none.

%% Without a session, the server may have another tracer, and any tool may clear all trace flags.
-spec is_tracing(#relay{}) -> boolean().
is_tracing(#relay{session = none, server = Server}) ->
    erlang:trace_info(Server, tracer) =:= {tracer, self()};
is_tracing(_) ->
    true.
