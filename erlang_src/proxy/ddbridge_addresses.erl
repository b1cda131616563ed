%% Maps between a server and the addresses by which its callers know it: its name, and any relay in front of it.
%% ddbridge_proxy keeps the rows of the table `ddbridge' that this module reads.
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
    lookup({relays, Server}, []).

-spec server_behind(pid()) -> pid().
server_behind(Pid) ->
    lookup({server, Pid}, Pid).

%% An agent that runs beside another release does not own the table, which may therefore go at any moment.
-spec lookup(tuple(), term()) -> term().
lookup(Key, Default) ->
    try ets:lookup(ddbridge, Key) of
        [{_, Value}] -> Value;
        _ -> Default
    catch
        error:badarg -> Default
    end.
