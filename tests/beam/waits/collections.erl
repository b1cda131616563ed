%% Waits for any one response of a collection of requests.
-module(collections).
-compile([export_all, nowarn_export_all]).
-import(staging, [inside/2]).

stuck() -> [servers, same_server_twice, machines, kept_requests, own_request, among_clients, workers, timed_workers].
suspected() -> [one_deferred].
healthy() -> [one_slow_server, one_deferred_by_an_idle_server, one_slow_worker].

hang() -> fun puppet:hang/0.

send(Behaviour, Requests) ->
    Add = fun({Server, Request}, Ids) -> Behaviour:send_request(Server, Request, label, Ids) end,
    lists:foldl(Add, Behaviour:reqids_new(), Requests).

jobs(Funs) -> [{puppet:start(), {do, Fun}} || Fun <- Funs].
any(Requests) -> gen_server:receive_response(send(gen_server, Requests), infinity, true).
deferring(Then) -> {puppet:start(), {return, fun(From, S) -> puppet:tell(self(), Then), {noreply, S#{from => From}} end}}.

servers(Peer) -> inside(response, fun(Ask) -> any([{erpc:call(Peer, puppet, start, []), {do, Ask}} | jobs([Ask])]) end).
same_server_twice(_) -> inside(response, fun(Ask) -> any(lists:append(lists:duplicate(2, jobs([Ask])))) end).
own_request(_) -> inside(response, fun(Ask) -> any([{self(), {echo, x}} | jobs([Ask])]) end).
among_clients(_) -> inside(response, fun(Ask) -> monitor(process, puppet:start()), any(jobs([Ask, Ask])) end).

machines(_) ->
    inside(response, fun(Ask) ->
        gen_statem:wait_response(send(gen_statem, [{behaviours:machine(), {do, Ask}} || _ <- [1, 2]]), 600000, true)
    end).

%% The collection still holds a request that has been answered.
kept_requests(_) ->
    inside(response, fun(Ask) ->
        {_, _, Ids} = gen_server:receive_response(send(gen_server, jobs([Ask, fun() -> ok end])), infinity, false),
        gen_server:receive_response(Ids, infinity, false)
    end).

workers(Peer) -> inside(rpc, fun(Ask) -> erpc:receive_response(send(erpc, [{Peer, Ask}, {node(), Ask}]), infinity, true) end).
timed_workers(Peer) -> inside(rpc, fun(Ask) -> erpc:wait_response(send(erpc, [{Peer, Ask}]), 600000, true) end).

one_deferred(_) -> inside(response, fun(Ask) -> any([deferring(Ask) | jobs([Ask])]) end).

one_slow_server(_) -> inside(response, fun(Ask) -> any(jobs([Ask, hang()])) end).
one_deferred_by_an_idle_server(_) -> inside(response, fun(Ask) -> any([deferring(fun() -> ok end) | jobs([Ask])]) end).

one_slow_worker(Peer) ->
    inside(rpc, fun(Ask) -> erpc:receive_response(send(erpc, [{Peer, Ask}, {Peer, hang()}]), infinity, true) end).
