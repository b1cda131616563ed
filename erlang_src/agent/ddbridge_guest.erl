%% The agent's outer module. tools/ddbridge_bundle.erl folds into it all the others that it calls.
%%
%% bridge/beam/loader.py runs it in a process that holds a named table. That table is the lock on loading and
%% unloading, and the same process unloads the module when run/1 returns.
%% These modules use no macros and no includes, so that a node can compile them from text.
-module(ddbridge_guest).
-export([run/1, tap/1]).
%% The callbacks of the server that ddbridge_self_test starts.
-export([init/1, handle_call/3]).

%% The agent holds only its tables of watchers and helpers, and the requests on their way through it.
-spec agent_megabytes() -> pos_integer().
agent_megabytes() -> 64.

-spec run(ddbridge_agent:identity()) -> ok.
run(Identity) ->
    %% Logger sends a process's events to the node of its group leader, which would be the watcher's.
    true = group_leader(whereis(init), self()),
    [{max_heap_size, Size}] = Limit = ddbridge_process:heap_limit(agent_megabytes()),
    _ = process_flag(max_heap_size, Size),
    {_, Ref} = spawn_opt(fun() -> ddbridge_agent:run(Identity) end, [monitor | Limit]),
    receive {'DOWN', Ref, process, _, _} -> ok end.

%% The way in for module ddbridge, which is in users' releases and so must not depend on the agent's other modules.
-spec tap({event, term()} | {locked, reference(), ddbridge_addresses:target()} | {unlocked, reference()}) -> term().
tap({event, Event}) -> ddbridge_tap:gate(Event);
tap({locked, Ref, Target}) -> ddbridge_tap:locked(Ref, Target);
tap({unlocked, Ref}) -> ddbridge_tap:unlocked(Ref).

-spec init(pid()) -> {ok, pid()}.
init(Director) -> {ok, Director}.

-spec handle_call(self_test, gen_server:from(), pid()) -> no_return().
handle_call(self_test, _, Director) -> ddbridge_self_test:hang(Director).
