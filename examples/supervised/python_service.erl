%% Runs `ddbridge serve` as a child of a supervisor. The start returns once the service answers.
%%
%%     Children = [python_service:child_spec(model, "model.py:Model")],
%%     gen_server:call(python_service:address(model), {classify, <<"purr">>}).
%%
%% This node must be distributed, and `ddbridge` must be on its PATH.
-module(python_service).
-behaviour(gen_server).
-export([child_spec/2, address/1, start_link/2, init/1, handle_call/3, handle_cast/2, handle_info/2]).

-spec child_spec(atom(), string()) -> supervisor:child_spec().
child_spec(Name, Class) -> #{id => Name, start => {?MODULE, start_link, [Name, Class]}}.

%% The Python node is named after this one, so that several nodes of one host can each have their own.
-spec address(atom()) -> {atom(), node()}.
address(Name) -> {Name, list_to_atom(lists:concat([Name, "_", node()]))}.

-spec start_link(atom(), string()) -> gen_server:start_ret().
start_link(Name, Class) -> gen_server:start_link(?MODULE, {Name, Class}, [{timeout, start_ms()}]).

%% A large model takes a while to load.
-spec start_ms() -> pos_integer().
start_ms() -> 120000.

%% The port closes when this process ends, however it ends. `--exit-with-stdin` then stops the program.
-spec init({atom(), string()}) -> {ok, port()} | {stop, term()}.
init({Name, Class}) ->
    {_, Node} = address(Name),
    Args = ["serve", Class, "--name", atom_to_list(Name), "--node", atom_to_list(Node), "--exit-with-stdin"],
    Cookie = {"DDBRIDGE_COOKIE", atom_to_list(erlang:get_cookie())},  % Other users could read a command line.
    Options = [{args, Args}, {env, [Cookie]}, {line, 4096}, binary, exit_status, stderr_to_stdout],
    case os:find_executable("ddbridge") of
        false -> {stop, ddbridge_not_on_path};
        Program -> await_service(open_port({spawn_executable, Program}, Options), Node)
    end.

%% `serve` prints "Serving" once the `init` of every service has returned.
-spec await_service(port(), node()) -> {ok, port()} | {stop, term()}.
await_service(Port, Node) ->
    receive
        {Port, {data, {_, <<"Serving ", _/bits>>}}} ->
            case net_adm:ping(Node) of
                pong -> {ok, Port};
                pang -> {stop, {unreachable, Node}}
            end;
        {Port, {data, {_, Line}}} ->
            logger:notice("~ts", [Line]),
            await_service(Port, Node);
        {Port, {exit_status, Status}} ->
            {stop, {exit_status, Status}}
    end.

-spec handle_info(term(), port()) -> {noreply, port()} | {stop, term(), port()}.
handle_info({Port, {data, {_, Line}}}, Port) ->
    logger:notice("~ts", [Line]),
    {noreply, Port};
handle_info({Port, {exit_status, Status}}, Port) ->
    {stop, {exit_status, Status}, Port};
handle_info(_Other, Port) ->
    {noreply, Port}.

-spec handle_call(term(), gen_server:from(), port()) -> {reply, {error, term()}, port()}.
handle_call(_Request, _From, Port) -> {reply, {error, call_the_address_instead}, Port}.

-spec handle_cast(term(), port()) -> {noreply, port()}.
handle_cast(_Request, Port) -> {noreply, Port}.
