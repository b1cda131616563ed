%% Owns our stay on a node: it runs the agent, and unloads every module of ours when the agent ends.
%%
%% bridge/beam/loader.py starts it, in a process that holds the named table `ddbridge'. That table is
%% the lock on loading and unloading, and the same process removes this module last.
%% The agent's modules use no macros and no includes, so that a node can compile them from text.
-module(ddbridge_guest).
-export([run/2, tap/1, capped/1]).

-spec run(pid(), [module()]) -> ok.
run(FirstWatcher, Modules) ->
    %% Logger sends a process's events to the node of its group leader, which would be the watcher's.
    true = group_leader(whereis(init), self()),
    Others = Modules -- [ddbridge_guest],
    _ = [code:soft_purge(Module) || Module <- Modules],
    {_, Ref} = spawn_opt(fun() -> ddbridge_agent:run(FirstWatcher) end, [monitor | capped(256)]),
    receive {'DOWN', Ref, process, _, _} -> ok end,
    _ = [code:delete(Module) || Module <- Others],
    purge(Others, 50).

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

%% A hard purge would kill a server that is passing through one of our hooks.
-spec purge([module()], non_neg_integer()) -> ok.
purge(Modules, Tries) ->
    case [Module || Module <- Modules, not code:soft_purge(Module)] of
        [_ | _] = InUse when Tries > 0 -> receive after 100 -> purge(InUse, Tries - 1) end;
        _ -> ok
    end.
