%% The code that runs inside a proxied server. It tells the monitor what the server takes from its
%% mailbox and what it answers, and it holds a call until the monitor has passed it.
%%
%% The held call is the one that the server has just taken, and all others stay in its own mailbox.
%% So nothing changes order, and a monitor that fails can only cost time. That cost is bounded:
%%
%%   - Only calls are held. The sender of a cast goes on, and may have the server killed next.
%%   - A call is held only while the mailbox is empty, so that holds do not add up along a queue.
%%   - A hold that times out stalls the monitor, and then no server waits for it (ddbridge_monitor).
%%   - A server that is flooded reports nothing until it has caught up.
%%
%% gate/1, locked/2 and unlocked/1 serve module ddbridge, of this and of every earlier release.
-module(ddbridge_tap).
-export([gate/1, locked/2, unlocked/1, report/2, is_tapped_for/1, events_to_skip/0, reference_in/1]).

%% A call is held for at most this many milliseconds. That is long enough for a pause of Python's
%% garbage collector, and short beside the 5 s after which a call times out by default.
-spec max_hold_ms() -> pos_integer().
max_hold_ms() -> 250.

%% A server with more messages than this in its mailbox is flooded. Reporting a message takes
%% longer than handling a simple one, so a server that went on reporting might never catch up.
-spec max_backlog() -> pos_integer().
max_backlog() -> 100.

%%% For the servers of module ddbridge

%% Handles one `sys' event. The answer `{skip, Count}' lets the hook leave out that many of the next.
-spec gate(term()) -> ok | {skip, pos_integer()}.
gate(Event) ->
    case events_to_skip() of
        0 ->
            report(ddbridge_monitor:default(), Event);
        Count ->
            use_plain_calls(),
            {skip, Count}
    end.

%% Reports that the calling process now waits for Target to answer the call Ref.
-spec locked(reference(), ddbridge_addresses:target()) -> boolean().
locked(Ref, Target) ->
    _ = is_flooded() andalso use_plain_calls(),
    KnownAs = ddbridge_addresses:known_as(self()),
    ddbridge_monitor:tell(ddbridge_monitor:default(), {locked, self(), Ref, Target, KnownAs}).

%% Reports that the call Ref is over.
-spec unlocked(reference()) -> boolean().
unlocked(Ref) ->
    ddbridge_monitor:tell(ddbridge_monitor:default(), {unlocked, self(), Ref}).

%% Module ddbridge sets this key before each event, and reports calls only while it is set. A
%% reported call searches the whole mailbox for its reply, and a plain call does not.
-spec use_plain_calls() -> ok.
use_plain_calls() ->
    _ = erase('$ddbridge'),
    ok.

%% Returns whether module ddbridge reports the events of the calling process to Monitor.
-spec is_tapped_for(pid()) -> boolean().
is_tapped_for(Monitor) ->
    get('$ddbridge') =/= undefined andalso ddbridge_monitor:default() =:= Monitor.

%%% For every proxied server

%% Returns 0 unless the calling process is flooded. If it is, at least this many more events will
%% come from the same flood, and the hook saves the server time by not looking at them.
-spec events_to_skip() -> non_neg_integer().
events_to_skip() ->
    case is_flooded() of
        true -> max_backlog();
        false -> 0
    end.

-spec is_flooded() -> boolean().
is_flooded() ->
    backlog() > max_backlog().

-spec backlog() -> non_neg_integer().
backlog() ->
    {message_queue_len, Length} = process_info(self(), message_queue_len),
    Length.

%% Tells Monitor of one `sys' event of the calling process, and holds the process if that is due.
-spec report(pid() | none, term()) -> ok.
report(none, _) ->
    ok;
report(Monitor, {in, Message}) ->
    case is_call(Message) andalso backlog() =:= 0 of
        true ->
            hold(Monitor);
        false ->
            _ = ddbridge_monitor:tell(Monitor, {received, self()}),
            ok
    end;
report(Monitor, {out, _Reply, {Caller, Tag}, _State}) when is_pid(Caller) ->
    _ = ddbridge_monitor:tell(Monitor, {replied, self(), Caller, reference_in(Tag)}),
    ok;
report(_, _) ->
    ok.

-spec is_call(term()) -> boolean().
is_call({'$gen_call', _, _}) -> true;
is_call(_) -> false.

%% The monitor answers to an alias, so that a late answer is dropped and the server never sees it.
-spec hold(pid()) -> ok.
hold(Monitor) ->
    Alias = alias(),
    _ = ddbridge_monitor:tell(Monitor, {holding, self(), Alias}) andalso await_pass(Monitor, Alias),
    true = unalias(Alias),
    receive
        {Alias, passed} -> ok
    after 0 -> ok
    end.

-spec await_pass(pid(), reference()) -> ok.
await_pass(Monitor, Alias) ->
    receive
        {Alias, passed} -> ok
    after max_hold_ms() -> ddbridge_monitor:stall(Monitor)
    end.

%% Returns the reference that identifies a call, given the tag in its `From'.
-spec reference_in(term()) -> reference() | undefined.
reference_in([alias | Ref]) when is_reference(Ref) -> Ref;
reference_in(Ref) when is_reference(Ref) -> Ref;
reference_in(_) -> undefined.
