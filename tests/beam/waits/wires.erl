%% Waits on sockets and ports. Every socket is on loopback, and both of its ends belong to the scene.
-module(wires).
-compile([export_all, nowarn_export_all]).
-import(scenes, [ask/1]).

transports() -> [inet, socket, tls].
suspected() ->
    [{Scene, Transport} || Scene <- [both_send, recv_and_call], Transport <- transports()] ++
        [plain_senders, across_nodes, among_sockets, deep_in_a_library].
healthy() -> [{both_recv, Transport} || Transport <- transports()] ++ [other_socket].
shown() ->
    [{Scene, Transport} || Scene <- [server_in_recv, server_in_send], Transport <- [inet, socket]] ++
        [{server_in_recv, tls}, server_in_accept, server_in_udp, server_at_a_port, server_in_a_command].
quiet() -> [{reader, Transport} || Transport <- transports()] ++ [acceptor, owner_of_a_port].

options(tls) -> options(inet);
options(Backend) -> [{inet_backend, Backend}, binary, {active, false}, {ip, {127, 0, 0, 1}}, {sndbuf, 4096}, {recbuf, 4096}].

%% Connects two processes, which run funs through Run. Each gets its end as `{Module, Socket}' in its dictionary.
connect(Transport, A, B) -> connect(Transport, A, B, fun puppet:tell/2).
connect(Transport, A, B, Run) ->
    Me = self(),
    Run(A, fun() ->
        {ok, Listener} = gen_tcp:listen(0, options(Transport)),
        Me ! inet:port(Listener),
        {ok, Socket} = gen_tcp:accept(Listener),
        gen_tcp:close(Listener),
        Me ! {connected, put(wire, secure(Transport, server, Socket))}
    end),
    Port = receive {ok, Number} -> Number end,
    Run(B, fun() ->
        {ok, Socket} = gen_tcp:connect({127, 0, 0, 1}, Port, options(Transport)),
        Me ! {connected, put(wire, secure(Transport, client, Socket))}
    end),
    [receive {connected, _} -> Pid end || Pid <- [A, B]].

secure(tls, Side, Socket) ->
    {ok, _} = application:ensure_all_started(ssl),
    Key = [{key, {namedCurve, secp256r1}}, {digest, sha256}],
    {ok, Secured} =
        case Side of
            server -> ssl:handshake(Socket, public_key:pkix_test_data(#{root => Key, peer => Key}));
            client -> ssl:connect(Socket, [{verify, verify_none}])
        end,
    {ssl, Secured};
secure(_, _, Socket) ->
    {gen_tcp, Socket}.

flood() -> {Module, Socket} = get(wire), ok = Module:send(Socket, binary:copy(<<0>>, 200000)), flood().
recv() -> {Module, Socket} = get(wire), {ok, _} = Module:recv(Socket, 0), ok.
pair(Transport) -> connect(Transport, puppet:start(), puppet:start()).
all(Pids, Fun, Kind) -> [{Pid, Kind} || Pid <- Pids, ok =:= puppet:tell(Pid, Fun)].

%% With TLS, each server is in a call to the process that sends for it.
both_send(tls) -> all(pair(tls), fun flood/0, call);
both_send(Transport) -> all(pair(Transport), fun flood/0, socket_send).
across_nodes(Peer) -> all(connect(inet, puppet:start(), erpc:call(Peer, puppet, start, [])), fun flood/0, socket_send).

plain_senders(_) ->
    Start = fun() -> spawn(fun Loop() -> receive {do, Fun} -> Fun(), Loop() end end) end,
    Pids = connect(inet, Start(), Start(), fun(Pid, Fun) -> Pid ! {do, Fun} end),
    [{Pid, socket_send} || Pid <- Pids, _ <- [Pid ! {do, fun flood/0}]].

closed_by([A, B], Recv) -> all([A], Recv, socket_recv) ++ all([B], ask(A), call).

recv_and_call(Transport) -> closed_by(pair(Transport), fun recv/0).
among_sockets(_) -> closed_by(connect(inet, hd(pair(inet)), puppet:start()), fun recv/0).
deep_in_a_library(_) -> closed_by(pair(inet), fun() -> even(10) end).

even(0) -> recv();
even(Depth) -> {odd(Depth - 1)}.
odd(Depth) -> [even(Depth - 1)].

%% Any other process may write to a socket, so two readers are no cycle.
both_recv(Transport) -> all(pair(Transport), fun recv/0, socket_recv).

%% The server reads from another socket than the one whose far end calls it.
other_socket(_) ->
    [A, B] = pair(inet),
    connect(inet, A, puppet:start()),
    closed_by([A, B], fun recv/0).

server_in_recv(Transport) -> all([hd(pair(Transport))], fun recv/0, socket_recv).
server_in_send(Transport) -> all([hd(pair(Transport))], fun flood/0, socket_send).
server_in_accept(_) -> all([puppet:start()], fun accept/0, socket).
server_in_udp(_) -> all([puppet:start()], fun datagram/0, socket).
server_at_a_port(_) -> all([puppet:start()], fun read_port/0, port).
server_in_a_command(_) -> all([puppet:start()], fun() -> os:cmd("while kill -0 " ++ os:getpid() ++ "; do sleep 1; done") end, port).

accept() -> {ok, Listener} = gen_tcp:listen(0, options(inet)), {ok, _} = gen_tcp:accept(Listener).
datagram() -> {ok, Socket} = gen_udp:open(0, [{ip, loopback}, {active, false}]), {ok, _} = gen_udp:recv(Socket, 0).
read_port() -> Port = open_port({spawn, "cat"}, []), receive {Port, _} -> ok end.

%% This scene needs Elixir.
server_in_system_cmd(_) -> all([puppet:start()], fun() -> 'Elixir.System':cmd(<<"cat">>, []) end, port).

acceptor(_) -> [{spawn(fun accept/0), socket}].
owner_of_a_port(_) -> [{spawn(fun read_port/0), port}].

reader(Transport) ->
    Reader = spawn(fun() -> receive {'$gen_cast', {do, Connect}} -> Connect(), recv() end end),
    connect(Transport, Reader, puppet:start()),
    [{Reader, socket_recv}].
