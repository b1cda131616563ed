%% The agent's outer module. tools/ddbridge_bundle.erl folds into it all the others that it calls.
%%
%% bridge/beam/loader.py runs it in a process that holds the named table `ddbridge'. That table is the
%% lock on loading and unloading, and the same process unloads us when run/1 returns.
%% These modules use no macros and no includes, so that a node can compile them from text.
-module(ddbridge_guest).
-export([run/1, tap/1, capped/1]).

-spec run(pid()) -> ok.
run(FirstWatcher) ->
    %% Logger sends a process's events to the node of its group leader, which would be the watcher's.
    true = group_leader(whereis(init), self()),
    {_, Ref} = spawn_opt(fun() -> ddbridge_agent:run(FirstWatcher) end, [monitor | capped(256)]),
    receive {'DOWN', Ref, process, _, _} -> ok end.

%% The way in for module ddbridge, which must not depend on how the agent is cut into modules.
-spec tap({event, term()} | {locked, reference(), ddbridge_waits:target()} | {unlocked, reference()}) -> term().
tap({event, Event}) -> ddbridge_tap:gate(Event);
tap({locked, Ref, Target}) -> ddbridge_tap:locked(Ref, Target);
tap({unlocked, Ref}) -> ddbridge_tap:unlocked(Ref).

%% Spawn options that end a process of ours, quietly, before it takes more than this much memory.
-spec capped(pos_integer()) -> [{max_heap_size, map()}].
capped(Megabytes) ->
    Words = Megabytes * 1024 * 1024 div erlang:system_info(wordsize),
    [{max_heap_size, #{size => Words, kill => true, error_logger => false}}].
