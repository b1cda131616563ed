%% The `sys' hook that proxies a running server: how it is installed, run and removed.
%%
%% A server reads the orders to install and to remove a hook in their turn, which may be late or
%% never. So nobody waits for them, and the hook works only while the row {{hook, Hook}, Relay} is
%% in the table `ddbridge'. Deleting that row turns the hook off at once, behind any backlog.
-module(ddbridge_hook).
-export([install/2, set_relay/2, remove/2]).
-export_type([hook/0]).

-opaque hook() :: reference().
%% The number of events to skip; then the hook, the process that installed it, and the monitor.
-type state() :: {non_neg_integer(), {hook(), pid(), pid()}}.

%% Has Server report to Monitor every message that is sent to it from now on. The hook lasts until
%% remove/2, or until the calling process, which must be ddbridge_proxy, ends.
-spec install(pid(), pid()) -> hook().
install(Server, Monitor) ->
    Hook = make_ref(),
    set_relay(Hook, none),
    order(Server, {install, {{ddbridge, Hook}, fun run/3, {0, {Hook, self(), Monitor}}}}),
    Hook.

%% Names the relay that the hook tells when a callback has returned.
-spec set_relay(hook(), pid() | none) -> ok.
set_relay(Hook, Relay) ->
    ddbridge_rows:write({hook, Hook}, Relay).

-spec remove(pid(), hook()) -> ok.
remove(Server, Hook) ->
    ddbridge_rows:delete({hook, Hook}),
    order(Server, {remove, {ddbridge, Hook}}).

%% Sends what sys:install/2 or sys:remove/2 would. The answer goes to an alias that is closed already.
-dialyzer({no_improper_lists, order/2}).
-spec order(pid(), tuple()) -> ok.
order(Server, Command) ->
    Closed = alias(),
    true = unalias(Closed),
    Server ! {system, {self(), [alias | Closed]}, {debug, Command}},
    ok.

%% Runs inside the server. `sys' drops a hook that returns `done', and one that raises.
-spec run(state(), term(), term()) -> state() | done.
run({Skip, Setup}, _Event, _ServerName) when Skip > 0 ->
    {Skip - 1, Setup};
run({0, {Hook, Owner, Monitor} = Setup}, Event, _ServerName) ->
    case whereis(ddbridge_proxy) =:= Owner andalso ddbridge_rows:read({hook, Hook}, false) of
        false ->
            done;
        Relay ->
            Skip = ddbridge_tap:events_to_skip(),
            _ = Skip =:= 0 andalso report(Monitor, Relay, Event),
            {Skip, Setup}
    end.

-spec report(pid(), pid() | none, term()) -> ok.
report(Monitor, Relay, Event) ->
    _ = is_pid(Relay) andalso ends_callback(Event) andalso ddbridge_relay:callback_returned(Relay),
    _ = ddbridge_tap:is_tapped_for(Monitor) orelse ddbridge_tap:report(Monitor, Event),
    ok.

-spec ends_callback(term()) -> boolean().
ends_callback({out, _Reply, _To, _State}) -> true;
ends_callback({noreply, _State}) -> true;
ends_callback(_) -> false.
