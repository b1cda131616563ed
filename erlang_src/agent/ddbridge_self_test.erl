%% Stages a wait of the agent's own: a server that hangs in handle_call, and its caller. A watcher whose rules cannot
%% prove this wait knows that it does not understand this OTP's internals, and says so instead of "no deadlock".
-module(ddbridge_self_test).
-export([stage/2, hang/1]).

%% The watcher ends the scene as soon as it has read it. If it fails to, the scene ends after this many milliseconds.
-spec max_ms() -> pos_integer().
max_ms() -> 60000.

%% Module exports the callbacks. Returns the director, the caller, the server and the depth of the node's stack
%% traces. Any message ends the director, as does the end of Watcher, and the director ends the other two.
-dialyzer({no_return, [stage/2, direct/4]}).
-spec stage(module(), pid()) -> {ok, pid(), pid(), pid(), non_neg_integer()}.
stage(Module, Watcher) ->
    Asker = self(),
    Limit = ddbridge_process:heap_limit(8),
    Director = spawn_opt(fun() -> direct(Module, Watcher, Asker, Limit) end, Limit),
    Depth = ddbridge_process:trace_depth(),
    receive {Director, Caller, Server} -> {ok, Director, Caller, Server, Depth} after max_ms() -> error(timeout) end.

-spec direct(module(), pid(), pid(), [{max_heap_size, map()}]) -> no_return().
direct(Module, Watcher, Asker, Limit) ->
    Director = self(),
    {ok, Server} = gen_server:start(Module, Director, [{spawn_opt, Limit}]),
    true = link(Server),
    %% This is no tail call, so that the sweeps of other watchers can tell from its stack that the caller is ours.
    Caller = spawn_opt(fun() -> {answer, gen_server:call(Server, self_test, infinity)} end, [link | Limit]),
    _ = monitor(process, Watcher),
    receive hanging -> Asker ! {Director, Caller, Server} after max_ms() -> timeout end,
    receive _ -> ok after max_ms() -> ok end,
    exit(shutdown).

%% Runs inside the server's handle_call.
-spec hang(pid()) -> no_return().
hang(Director) ->
    Director ! hanging,
    receive after infinity -> exit(shutdown) end.
