%% Calls, casts and replies that never make a connection. The agent uses only the connections that the node has.
-module(ddbridge_send).
-export([call/3, cast/2, reply/2]).

-type address() :: pid() | {atom(), node()}.

%% A call that returns its failure. It is no wait that a sweep would report.
-spec call(address(), term(), timeout()) -> term().
call(To, Request, Timeout) ->
    case lists:member(node_of(To), nodes([this, connected])) of
        true ->
            Ref = monitor(process, To, [{alias, demonitor}]),
            _ = erlang:send(To, {'$gen_call', {self(), tag(Ref)}, Request}, [noconnect]),
            receive
                {[alias | Ref], Answer} -> demonitor(Ref, [flush]), Answer;
                {'DOWN', Ref, process, _, Reason} -> {error, Reason}
            after Timeout ->
                demonitor(Ref, [flush]),
                {error, timeout}
            end;
        false ->
            {error, noconnection}
    end.

%% A cast that is dropped if it would block. Monitors repeat what matters.
-spec cast(address(), term()) -> ok.
cast(To, Message) ->
    try erlang:send(To, {'$gen_cast', Message}, [noconnect, nosuspend]) of _ -> ok catch error:_ -> ok end.

-spec reply(gen_server:from(), term()) -> ok.
reply({Pid, Tag}, Answer) ->
    To = case Tag of [alias | Alias] -> Alias; _ -> Pid end,
    try erlang:send(To, {Tag, Answer}, [noconnect]) of _ -> ok catch error:_ -> ok end.

-spec node_of(address()) -> node().
node_of({_, Node}) -> Node;
node_of(Pid) -> node(Pid).

-dialyzer({no_improper_lists, tag/1}).
-spec tag(reference()) -> nonempty_improper_list(alias, reference()).
tag(Ref) -> [alias | Ref].
