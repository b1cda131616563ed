%% Facts about TCP sockets and other ports: which ones a process uses, and who owns the other end of a connection.
%% It calls only preloaded modules and those that are in use, since a load would wait for the code server.
-module(ddbridge_sockets).
-export([of_process/1, in_use/2, owner/1, program_owners/0]).
-export_type([ends/0]).

-type address() :: {tuple(), non_neg_integer()}.
%% The local and the remote address of a connection.
-type ends() :: {address(), address()}.
%% A socket of gen_tcp's own driver is a port. One of the module `socket' is a reference.
-type socket() :: port() | reference().

%% A process with more sockets than this is a manager of connections, and this many of them are looked at.
-spec max_own_sockets() -> pos_integer().
max_own_sockets() -> 16.

%% Asking a socket for its addresses takes about 10 microseconds, so a search of this many takes 200 ms.
-spec max_searched() -> pos_integer().
max_searched() -> 20000.

%% The sweep lists the owners of programs every few seconds, which takes about a microsecond for each port.
-spec max_listed_ports() -> pos_integer().
max_listed_ports() -> 5000.

%% Returns the connections that a process is blocked on, where a monitor shows that, and else those that it owns.
-spec of_process(pid()) -> [ends()].
of_process(Pid) ->
    Monitored = [Port || {port, Port} <- ddbridge_process:info(Pid, monitors, []), is_port(Port)],
    Monitoring = [Ref || Ref <- ddbridge_process:info(Pid, monitored_by, []), is_reference(Ref)],
    case connections(Monitored ++ Monitoring) of
        [] -> connections([Port || Port <- ddbridge_process:info(Pid, links, []), is_port(Port)]);
        Found -> Found
    end.

%% Returns the connection of the innermost port on the stack, if there is one.
-spec in_use(pid(), ddbridge_cost:effort()) -> {ok, [ends()]} | {unread, costly}.
in_use(Pid, Effort) ->
    case ddbridge_cost:may_read_stack(Pid, Effort) of
        true ->
            case binary:split(ddbridge_process:info(Pid, backtrace, <<>>), <<"  #Port<">>) of
                [_, After] ->
                    [Number | _] = binary:split(After, <<">">>),
                    {ok, connections([list_to_port("#Port<" ++ binary_to_list(Number) ++ ">")])};
                [_] ->
                    {ok, []}
            end;
        false ->
            {unread, costly}
    end.

%% Returns the owner of this node's socket with these addresses. The node's sockets are listed once for each request,
%% and kept in the dictionary of its helper.
-spec owner(ends()) -> {ok, pid() | undefined} | {unread, too_large}.
owner(Ends) ->
    _ = get(ddbridge_sockets) =:= undefined andalso put(ddbridge_sockets, by_ends()),
    case get(ddbridge_sockets) of
        #{Ends := Socket} -> {ok, owner_of(Socket)};
        #{} -> {ok, undefined};
        too_many -> {unread, too_large}
    end.

%% Returns the processes that own a port to an external program.
-spec program_owners() -> [pid()].
program_owners() ->
    Ports = [Port || erlang:system_info(port_count) =< max_listed_ports(), Port <- erlang:ports()],
    lists:usort([Owner || Port <- Ports, {os_pid, OsPid} <- [erlang:port_info(Port, os_pid)], is_integer(OsPid),
        {connected, Owner} <- [erlang:port_info(Port, connected)]]).

-spec by_ends() -> #{ends() => socket()} | too_many.
by_ends() ->
    HasSockets = erlang:module_loaded(socket),
    Count = erlang:system_info(port_count) + if HasSockets -> socket:number_of(); true -> 0 end,
    case Count =< max_searched() of
        true ->
            Sockets = erlang:ports() ++ [Ref || HasSockets, {_, Ref} <- socket:which_sockets()],
            maps:from_list([{Ends, Socket} || Socket <- Sockets, Ends <- ends(Socket)]);
        false ->
            too_many
    end.

-spec connections([socket()]) -> [ends()].
connections(Sockets) ->
    lists:usort(lists:flatmap(fun ends/1, lists:sublist(Sockets, max_own_sockets()))).

%% Returns nothing for what is no connected socket, such as a listener or another library's resource.
-spec ends(socket()) -> [ends()].
ends(Socket) ->
    try
        [{address(Local), address(Remote)} || {{ok, Local}, {ok, Remote}} <- [names(Socket)]]
    catch
        error:_ -> []
    end.

-spec names(socket()) -> {term(), term()} | none.
names(Port) when is_port(Port) ->
    case erlang:port_info(Port, name) of
        {name, "tcp_inet"} -> {prim_inet:sockname(Port), prim_inet:peername(Port)};
        _ -> none
    end;
names(Ref) ->
    {prim_socket:sockname(Ref), prim_socket:peername(Ref)}.

%% A listener on an IPv6 address shows its IPv4 peers in another form than they show themselves.
-spec address(term()) -> address().
address(#{addr := Host, port := Port}) -> address({Host, Port});
address({{0, 0, 0, 0, 0, 16#ffff, High, Low}, Port}) -> {{High bsr 8, High band 255, Low bsr 8, Low band 255}, Port};
address({Host, Port}) when is_tuple(Host), is_integer(Port) -> {Host, Port}.

-spec owner_of(socket()) -> pid().
owner_of(Port) when is_port(Port) -> element(2, erlang:port_info(Port, connected));
owner_of(Ref) -> map_get(owner, prim_socket:info(Ref)).
