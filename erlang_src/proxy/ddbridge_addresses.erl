%% Maps between a server and the addresses by which its callers know it.
%%
%% Those are its pid and its name, and on one kind of node a third. The relays of ddbridge 0.1.0 take
%% over the names of their servers, and an agent of that release may be on the node beside this one.
%% It lists its relays in the table `ddbridge', as {{server, Relay}, Server} and as
%% {{relays, Server}, [{Relay, Name}]}. Our own relays are no addresses, and have no such rows.
-module(ddbridge_addresses).
-export([find/1, known_as/1, relays_of/1, server_behind/1]).
-export_type([target/0]).

-type target() :: pid() | {atom(), node()}.

%% Returns the local process at an address. For a relay, that is the server behind it.
-spec find(target()) -> pid() | undefined | remote.
find({Name, Node}) when Node =:= node() ->
    case whereis(Name) of
        Pid when is_pid(Pid) -> server_behind(Pid);
        _ -> undefined
    end;
find(Pid) when node(Pid) =:= node() ->
    server_behind(Pid);
find(_) ->
    remote.

%% Returns the other addresses of a process: its name, and its relays with their names.
-spec known_as(pid()) -> [target()].
known_as(Pid) ->
    Relays = relays_of(Pid),
    Own = [Name || Name <- [ddbridge_process:info(Pid, registered_name, [])], is_atom(Name)],
    Names = lists:usort(Own ++ [Name || {_, Name} <- Relays]),
    [{Name, node()} || Name <- Names] ++ [Relay || {Relay, _} <- Relays].

-spec relays_of(pid()) -> [{pid(), atom()}].
relays_of(Server) ->
    ddbridge_rows:read({relays, Server}, []).

-spec server_behind(pid()) -> pid().
server_behind(Pid) ->
    ddbridge_rows:read({server, Pid}, Pid).
