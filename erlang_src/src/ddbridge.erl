%% Stands in for gen_server, and for Elixir's GenServer.
%%
%% A server started here is a plain gen_server with its own callback module, pid and name, and one `sys'
%% hook. While a ddbridge is attached, the hook reports each message to that ddbridge's monitor, and
%% call/2,3 report whom the server waits for. This module needs nothing else of ddbridge: the ddbridge
%% that attaches loads the code that does the reporting (ddbridge_tap).
-module(ddbridge).

-export([start/2, start/3, start/4, start_link/2, start_link/3, start_link/4, start_monitor/3, start_monitor/4]).
-export([enter_loop/3, enter_loop/4, enter_loop/5, stop/1, stop/2, stop/3, whereis/1]).
-export([call/2, call/3, cast/2, reply/2, abcast/2, abcast/3, multi_call/2, multi_call/3, multi_call/4]).
-export([send_request/2, send_request/4, wait_response/2, wait_response/3, receive_response/2, receive_response/3]).
-export([check_response/2, check_response/3, reqids_new/0, reqids_size/1, reqids_add/3, reqids_to_list/1]).
%% Only `sys' and Elixir's compiler call these.
-export([hook/3, '__info__'/1, 'MACRO-__using__'/2, behaviour_info/1]).
-export_type([server/0, name/0, options/0, on_start/0, from/0]).
-compile({no_auto_import, [whereis/1]}).

-type server() :: gen_server:server_ref().
-type name() :: atom() | gen_server:server_name().
-type options() :: [term()].
-type on_start() :: gen_server:start_ret().
-type from() :: gen_server:from().

%%% Starting

-spec start(module(), term()) -> on_start().
start(Module, Args) -> start(Module, Args, []).

-spec start(module(), term(), options()) -> on_start().
start(Module, Args, Options) -> start_named(start, Module, Args, Options).

-spec start(gen_server:server_name(), module(), term(), options()) -> on_start().
start(Name, Module, Args, Options) -> gen_server:start(Name, Module, Args, hooked(Options)).

-spec start_link(module(), term()) -> on_start().
start_link(Module, Args) -> start_link(Module, Args, []).

-spec start_link(module(), term(), options()) -> on_start().
start_link(Module, Args, Options) -> start_named(start_link, Module, Args, Options).

-spec start_link(gen_server:server_name(), module(), term(), options()) -> on_start().
start_link(Name, Module, Args, Options) -> gen_server:start_link(Name, Module, Args, hooked(Options)).

-spec start_monitor(module(), term(), options()) -> gen_server:start_mon_ret().
start_monitor(Module, Args, Options) -> gen_server:start_monitor(Module, Args, hooked(Options)).

-spec start_monitor(gen_server:server_name(), module(), term(), options()) -> gen_server:start_mon_ret().
start_monitor(Name, Module, Args, Options) -> gen_server:start_monitor(Name, Module, Args, hooked(Options)).

-spec enter_loop(module(), options(), term()) -> no_return().
enter_loop(Module, Options, State) -> gen_server:enter_loop(Module, hooked(Options), State).

-spec enter_loop(module(), options(), term(), term()) -> no_return().
enter_loop(Module, Options, State, How) -> gen_server:enter_loop(Module, hooked(Options), State, How).

-spec enter_loop(module(), options(), term(), term(), term()) -> no_return().
enter_loop(Module, Options, State, Name, How) -> gen_server:enter_loop(Module, hooked(Options), State, Name, How).

%% Elixir gives the name as an option.
-spec start_named(start | start_link, module(), term(), options()) -> on_start().
start_named(How, Module, Args, Options) ->
    Rest = hooked(lists:keydelete(name, 1, Options)),
    case proplists:get_value(name, Options, nil) of
        nil -> gen_server:How(Module, Args, Rest);
        Name when is_atom(Name) -> gen_server:How({local, Name}, Module, Args, Rest);
        Name -> gen_server:How(Name, Module, Args, Rest)
    end.

%% Adds the hook to the `debug' option, and keeps what the caller has put there.
-spec hooked(options()) -> options().
hooked(Options) ->
    Debug = proplists:get_value(debug, Options, []),
    [{debug, Debug ++ [{install, {ddbridge, fun ddbridge:hook/3, 0}}]} | lists:keydelete(debug, 1, Options)].

%% The key in the process dictionary tells call/2,3 that they run inside a proxied server. While the
%% server is flooded, the tap erases that key and has the hook skip events. The hook's state is the
%% number of events to skip. It is `none' in a server that was started before an upgrade from 0.1.0.
-spec hook(non_neg_integer() | none, term(), term()) -> non_neg_integer().
hook(Skip, _Event, _ServerName) when is_integer(Skip), Skip > 0 ->
    Skip - 1;
hook(_, Event, _ServerName) ->
    case is_attached() of
        true ->
            put('$ddbridge', proxied),
            case tap({event, Event}) of
                {skip, Count} -> Count;
                _ -> 0
            end;
        false ->
            0
    end.

%%% Calls

-spec call(server(), term()) -> term().
call(Server, Request) ->
    case proxied_target(Server) of
        nil -> gen_server:call(Server, Request);
        Target -> reported_call(Target, Request, default_timeout_ms(), [Server, Request])
    end.

%% This is the timeout of gen_server:call/2.
-spec default_timeout_ms() -> pos_integer().
default_timeout_ms() -> 5000.

%% The guard admits the timeouts that a `receive' does. gen_server raises its own error for the others.
-spec call(server(), term(), timeout()) -> term().
call(Server, Request, Timeout) when Timeout =:= infinity; is_integer(Timeout), Timeout >= 0, Timeout < 1 bsl 32 ->
    case proxied_target(Server) of
        nil -> gen_server:call(Server, Request, Timeout);
        Target -> reported_call(Target, Request, Timeout, [Server, Request, Timeout])
    end;
call(Server, Request, Timeout) ->
    gen_server:call(Server, Request, Timeout).

%% Returns the address that a proxied server is about to call. In every other case, and for every
%% error, it returns `nil', and gen_server makes the call.
-spec proxied_target(term()) -> pid() | {atom(), node()} | nil.
proxied_target(Server) ->
    case get('$ddbridge') =:= proxied andalso is_attached() andalso (catch whereis(Server)) of
        Pid when is_pid(Pid), Pid =/= self() -> Pid;
        {Name, Node} = Remote when is_atom(Name), is_atom(Node) -> Remote;
        _ -> nil
    end.

%% Does what gen_server:call/3 does, in two steps, since the monitor needs the call's reference.
-spec reported_call(pid() | {atom(), node()}, term(), timeout(), [term()]) -> term().
reported_call(Target, Request, Timeout, Arguments) ->
    Ref = gen_server:send_request(Target, Request),
    _ = tap({locked, Ref, Target}),
    Response = gen_server:receive_response(Ref, Timeout),
    _ = tap({unlocked, Ref}),
    case Response of
        {reply, Reply} -> Reply;
        Failure -> exit({exit_reason(Failure), {gen_server, call, Arguments}})
    end.

-spec exit_reason(timeout | {error, {term(), pid() | {atom(), node()}}}) -> term().
exit_reason(timeout) -> timeout;
exit_reason({error, {noconnection, {_, Node}}}) -> {nodedown, Node};
exit_reason({error, {noconnection, Pid}}) -> {nodedown, node(Pid)};
exit_reason({error, {Reason, _}}) -> Reason.

%% gen_server tells the hook of the replies that a callback returns, but not of these.
-spec reply(from(), term()) -> ok.
reply(From, Reply) ->
    ok = gen_server:reply(From, Reply),
    _ = is_attached() andalso tap({event, {out, Reply, From, none}}),
    ok.

-spec is_attached() -> boolean().
is_attached() ->
    erlang:whereis(ddbridge_proxy) =/= undefined.

%% The ddbridge may leave at any moment, and take its code with it. Releases that were built with this
%% module meet later agents, so what it tells them must keep its form.
-spec tap(tuple()) -> term().
tap(What) ->
    try ddbridge_guest:tap(What) catch error:_ -> ok end.

%% Finds a server as Elixir's GenServer.whereis/1 does.
-spec whereis(server()) -> pid() | {atom(), node()} | nil.
whereis(Server) ->
    Found =
        case Server of
            {global, Name} -> global:whereis_name(Name);
            {via, Module, Name} -> Module:whereis_name(Name);
            {Name, Node} when Node =:= node() -> erlang:whereis(Name);
            Name when is_atom(Name) -> erlang:whereis(Name);
            _ -> Server
        end,
    case Found of
        undefined -> nil;
        _ -> Found
    end.

%%% The rest is gen_server's own

-spec stop(server(), term()) -> ok.
stop(Server, Reason) -> gen_server:stop(Server, Reason, infinity).

-spec stop(server()) -> ok.
stop(Server) -> gen_server:stop(Server).
-spec stop(server(), term(), timeout()) -> ok.
stop(Server, Reason, Timeout) -> gen_server:stop(Server, Reason, Timeout).
-spec cast(server(), term()) -> ok.
cast(Server, Request) -> gen_server:cast(Server, Request).
-spec abcast(atom(), term()) -> abcast.
abcast(Name, Request) -> gen_server:abcast(Name, Request).
-spec abcast([node()], atom(), term()) -> abcast.
abcast(Nodes, Name, Request) -> gen_server:abcast(Nodes, Name, Request).
-spec multi_call(atom(), term()) -> {[{node(), term()}], [node()]}.
multi_call(Name, Request) -> gen_server:multi_call(Name, Request).
-spec multi_call([node()], atom(), term()) -> {[{node(), term()}], [node()]}.
multi_call(Nodes, Name, Request) -> gen_server:multi_call(Nodes, Name, Request).
-spec multi_call([node()], atom(), term(), timeout()) -> {[{node(), term()}], [node()]}.
multi_call(Nodes, Name, Request, Timeout) -> gen_server:multi_call(Nodes, Name, Request, Timeout).
-spec send_request(server(), term()) -> gen_server:request_id().
send_request(Server, Request) -> gen_server:send_request(Server, Request).
-spec send_request(server(), term(), term(), gen_server:request_id_collection()) -> gen_server:request_id_collection().
send_request(Server, Request, Label, Ids) -> gen_server:send_request(Server, Request, Label, Ids).
-spec wait_response(gen_server:request_id(), timeout() | {abs, integer()}) -> term().
wait_response(Id, Until) -> gen_server:wait_response(Id, Until).
-spec wait_response(gen_server:request_id_collection(), timeout() | {abs, integer()}, boolean()) -> term().
wait_response(Ids, Until, Delete) -> gen_server:wait_response(Ids, Until, Delete).
-spec receive_response(gen_server:request_id(), timeout() | {abs, integer()}) -> term().
receive_response(Id, Until) -> gen_server:receive_response(Id, Until).
-spec receive_response(gen_server:request_id_collection(), timeout() | {abs, integer()}, boolean()) -> term().
receive_response(Ids, Until, Delete) -> gen_server:receive_response(Ids, Until, Delete).
-spec check_response(term(), gen_server:request_id()) -> term().
check_response(Message, Id) -> gen_server:check_response(Message, Id).
-spec check_response(term(), gen_server:request_id_collection(), boolean()) -> term().
check_response(Message, Ids, Delete) -> gen_server:check_response(Message, Ids, Delete).
-spec reqids_new() -> gen_server:request_id_collection().
reqids_new() -> gen_server:reqids_new().
-spec reqids_size(gen_server:request_id_collection()) -> non_neg_integer().
reqids_size(Ids) -> gen_server:reqids_size(Ids).
-spec reqids_add(gen_server:request_id(), term(), gen_server:request_id_collection()) ->
    gen_server:request_id_collection().
reqids_add(Id, Label, Ids) -> gen_server:reqids_add(Id, Label, Ids).
-spec reqids_to_list(gen_server:request_id_collection()) -> [{gen_server:request_id(), term()}].
reqids_to_list(Ids) -> gen_server:reqids_to_list(Ids).

%%% After `alias :ddbridge, as: GenServer', `use GenServer' and `@behaviour GenServer' mean this module

-spec '__info__'(atom()) -> term().
'__info__'(macros) -> [{'__using__', 1}];
'__info__'(functions) -> module_info(exports) -- [{'__info__', 1}, {'MACRO-__using__', 2}];
'__info__'(deprecated) -> [];
'__info__'(struct) -> nil;
'__info__'(exports_md5) -> module_info(md5);
'__info__'(Other) -> module_info(Other).

-spec 'MACRO-__using__'(term(), term()) -> tuple().
'MACRO-__using__'(_Caller, Options) ->
    {{'.', [], ['Elixir.Kernel', use]}, [], ['Elixir.GenServer', Options]}.

-spec behaviour_info(callbacks | optional_callbacks) -> [{atom(), arity()}].
behaviour_info(What) -> gen_server:behaviour_info(What).
