%% Sends events to a monitor, the Python process that hears what proxied servers do. A send never
%% blocks and never makes a connection. Events carry pids, names and references, and no payload.
%%
%% A monitor is stalled once it has failed to take an event or to pass a call in time. It is then told
%% nothing and nobody waits for it, until it answers a ping from ddbridge_proxy.
%%
%% This module keeps these rows of the table `ddbridge':
%%   {default_monitor, Monitor}   the monitor of the servers that were started through module ddbridge
%%   {{stalled, Monitor}, true}   that monitor is stalled
-module(ddbridge_monitor).
-export([tell/2, send/2, stall/1, clear_stall/1, default/0, set_default/1]).

%% Sends Event unless the monitor is stalled, and returns whether it was sent.
-spec tell(pid() | none, tuple()) -> boolean().
tell(none, _) ->
    false;
tell(Monitor, Event) ->
    case ddbridge_rows:read({stalled, Monitor}, false) of
        true ->
            false;
        false ->
            Sent = send(Monitor, Event),
            _ = Sent orelse stall(Monitor),
            Sent
    end.

%% Sends Event even to a stalled monitor. Returns false if the connection is full or gone.
-spec send(pid(), tuple()) -> boolean().
send(Monitor, Event) ->
    erlang:send(Monitor, Event, [noconnect, nosuspend]) =:= ok.

%% Marks the monitor as stalled, and asks ddbridge_proxy to find out when it has recovered.
-spec stall(pid()) -> ok.
stall(Monitor) ->
    ddbridge_rows:write({stalled, Monitor}, true),
    %% A send to a name with its node does not fail when nobody has the name.
    {ddbridge_proxy, node()} ! {stalled, Monitor},
    ok.

-spec clear_stall(pid()) -> ok.
clear_stall(Monitor) ->
    ddbridge_rows:delete({stalled, Monitor}).

-spec default() -> pid() | none.
default() ->
    ddbridge_rows:read(default_monitor, none).

-spec set_default(pid() | none) -> ok.
set_default(none) -> ddbridge_rows:delete(default_monitor);
set_default(Monitor) -> ddbridge_rows:write(default_monitor, Monitor).
