%% What relays and proxied servers tell their Python monitor, and how long they wait for it.
%% Only envelopes go out: who calls whom under which reference. Payloads never leave the node.
-module(ddbridge_tap).
-export([patience/0, offer/5, send/2, is_stalled/1, give_up_on/1, gate/1, replies/3, locked/2, unlocked/1]).

%% Milliseconds for which one message is held. After that every message goes past the monitor, until it answers again.
-spec patience() -> pos_integer().
patience() -> 250.

%% Asks Monitor to pass Message, by sending `{'$ddbridge', passed, Number}' to Holder. False if it cannot be asked.
-spec offer(pid() | none, pid() | reference(), pos_integer(), pid(), term()) -> boolean().
offer(Monitor, Holder, Number, Server, {'$gen_call', {Caller, Tag}, _}) when is_pid(Caller) ->
    tell(Monitor, {pass, Holder, Number, Server, Caller, reference_in(Tag)});
offer(Monitor, Holder, Number, Server, _) ->
    tell(Monitor, {pass, Holder, Number, Server, undefined, undefined}).

-spec tell(pid() | none, tuple()) -> boolean().
tell(Monitor, Event) ->
    Monitor =/= none andalso not is_stalled(Monitor) andalso (send(Monitor, Event) orelse not give_up_on(Monitor)).

-spec send(pid(), tuple()) -> boolean().
send(Monitor, Event) ->
    erlang:send(Monitor, Event, [noconnect, nosuspend]) =:= ok.

-spec is_stalled(pid()) -> boolean().
is_stalled(Monitor) ->
    try ets:member(ddbridge, {stalled, Monitor}) catch error:badarg -> true end.

-spec give_up_on(pid() | none) -> true.
give_up_on(Monitor) ->
    try ets:insert(ddbridge, {{stalled, Monitor}}) catch error:badarg -> true end.

%% Runs inside a server that was started through module ddbridge, around each message that it handles.
-spec gate(term()) -> ok.
gate({in, Message}) ->
    Monitor = monitor_of_taps(),
    Alias = alias(),
    %% Behind a backlog the waits would add up, so the monitor is then told and not waited for.
    Patience = case process_info(self(), message_queue_len) of {_, Queued} when Queued < 3 -> patience(); _ -> 0 end,
    _ =
        offer(Monitor, Alias, 1, self(), Message) andalso
            receive
                {'$ddbridge', passed, _} -> true
            after Patience -> Patience > 0 andalso give_up_on(Monitor)
            end,
    true = unalias(Alias),
    receive {'$ddbridge', passed, _} -> ok after 0 -> ok end;
gate(Event) ->
    _ = replies(monitor_of_taps(), Event, none),
    ok.

%% A `sys' hook in a proxied server.
-spec replies(pid() | none, term(), term()) -> pid() | none.
replies(Monitor, {out, _, {Caller, Tag}, _}, _) when is_pid(Caller) ->
    _ = tell(Monitor, {replied, self(), Caller, reference_in(Tag)}),
    Monitor;
replies(Monitor, _, _) ->
    Monitor.

%% The calling process now waits for Target.
-spec locked(reference(), ddbridge_addresses:target()) -> boolean().
locked(Ref, Target) ->
    tell(monitor_of_taps(), {locked, self(), Ref, Target, ddbridge_addresses:known_as(self())}).

-spec unlocked(reference()) -> boolean().
unlocked(Ref) ->
    tell(monitor_of_taps(), {unlocked, self(), Ref}).

-spec monitor_of_taps() -> pid() | none.
monitor_of_taps() ->
    try ets:lookup_element(ddbridge, taps, 2) catch error:badarg -> none end.

-spec reference_in(term()) -> reference() | undefined.
reference_in([alias | Ref]) when is_reference(Ref) -> Ref;
reference_in(Ref) when is_reference(Ref) -> Ref;
reference_in(_) -> undefined.
