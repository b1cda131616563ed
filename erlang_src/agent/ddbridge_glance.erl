%% Takes a glance at a process: the facts that are cheap to read however large it is. It also tells whether a
%% process may be in a wait, from the patterns that the watcher has given. The agent itself knows no kind of wait.
-module(ddbridge_glance).
-export([take/1, pattern/4, for_watcher/2, posture/1]).
-export_type([glance/0, patterns/0, pattern/0, posture/0]).

-type name() :: {module() | '*', atom()}.
%% What it means for a process to be asleep in a function:
%%   waits            it is in a wait
%%   retries          the same, and it wakes now and then to try again
%%   {under, Callers} it depends on which of these functions is in its stack trace
%%   ring             it idles, and counts only if it is monitored, and monitors another process that idles there
%%   idle             it idles
-type patterns() :: #{name() => waits | retries | ring | idle | {under, #{name() => waits | retries}}}.
-type pattern() :: waits | retries | none.
-type glance() :: #{
    pid := pid(),
    function := mfa() | undefined,
    stack := [tuple()],
    monitors := [ddbridge_addresses:target()],
    monitored_by := [pid()],
    addresses := [ddbridge_addresses:target()],
    queue := non_neg_integer(),
    reductions := non_neg_integer()
}.
-type posture() :: {[{module(), atom(), arity(), binary(), non_neg_integer()}], [ddbridge_addresses:target()]}.

%% An idle process is on a ring only through one of its first monitors. A server may monitor thousands of clients.
-spec max_ring_monitors() -> pos_integer().
max_ring_monitors() -> 32.

%% Listing the ports takes up to a few milliseconds, so it is done only once in this many.
-spec program_owners_ms() -> pos_integer().
program_owners_ms() -> 5000.

-spec take(pid()) -> glance() | none.
take(Pid) ->
    Items = [current_function, current_stacktrace, monitors, monitored_by, message_queue_len, reductions],
    case process_info(Pid, Items) of
        [{_, Function}, {_, Stack}, {_, Monitors}, {_, Watchers}, {_, Queue}, {_, Reductions}] ->
            Addresses = ddbridge_addresses:known_as(Pid),
            Relays = [Relay || Relay <- Addresses, is_pid(Relay)],
            OfRelays = [Each || Relay <- Relays, Each <- ddbridge_process:info(Relay, monitored_by, [])],
            #{
                pid => Pid,
                function => Function,
                stack => Stack,
                monitors => [Target || {process, Target} <- Monitors],
                monitored_by => [Watcher || Watcher <- OfRelays ++ Watchers, is_pid(Watcher)],
                addresses => Addresses,
                queue => Queue,
                reductions => Reductions
            };
        undefined ->
            none
    end.

%% Returns the part of a glance that a crowd of callers has in common.
-spec posture(glance()) -> posture().
posture(#{stack := Stack, monitors := Monitors}) ->
    {[place(Entry) || Entry <- Stack], Monitors}.

%% Returns the glance as bridge/beam/shapes.py reads it. Posture is the posture itself, or its place in a list.
-spec for_watcher(glance(), posture() | non_neg_integer()) -> tuple().
for_watcher(#{pid := Pid, addresses := Addresses, queue := Queue, monitored_by := Watchers}, Posture) ->
    {Pid, Posture, Addresses, Queue, lists:usort([node(Watcher) || Watcher <- Watchers, node(Watcher) =/= node()])}.

-spec place(tuple()) -> {module(), atom(), arity(), binary(), non_neg_integer()}.
place({Module, Function, Arguments, Location}) when is_list(Arguments) ->
    place({Module, Function, length(Arguments), Location});
place({Module, Function, Arity, Location}) ->
    File = lists:takewhile(fun(C) -> C =/= $/ end, lists:reverse(proplists:get_value(file, Location, ""))),
    Line = proplists:get_value(line, Location, 0),
    {Module, Function, Arity, unicode:characters_to_binary(lists:reverse(File)), Line}.

%% Says whether a process that is now in Function may be waiting. Clue tells what else is known of it.
%%
%% A program's own `receive' can be in any function. It is taken for a wait if the process sleeps with unread mail,
%% if a waiter leads to it and it monitors something in turn, or if it owns the port of an external program.
-spec pattern(pid(), mfa() | undefined, has_mail | followed | no_clue, patterns()) -> pattern().
pattern(Pid, {Module, Name, _} = Function, Clue, Patterns) ->
    case maps:get({Module, Name}, Patterns, maps:get({'*', Name}, Patterns, unknown)) of
        idle -> none;
        ring -> as_pattern(is_on_ring(Pid, Function));
        unknown -> by_clue(Pid, Clue);
        {under, Callers} -> by_callers(Pid, Callers, Clue);
        Pattern -> Pattern
    end;
pattern(_, undefined, _, _) ->
    none.

-spec by_callers(pid(), #{name() => waits | retries}, has_mail | followed | no_clue) -> pattern().
by_callers(Pid, Callers, Clue) ->
    Stack = ddbridge_process:info(Pid, current_stacktrace, []),
    case [map_get({Module, Name}, Callers) || {Module, Name, _, _} <- Stack, is_map_key({Module, Name}, Callers)] of
        [Pattern | _] -> Pattern;
        [] -> by_clue(Pid, Clue)
    end.

-spec by_clue(pid(), has_mail | followed | no_clue) -> pattern().
by_clue(Pid, no_clue) -> as_pattern(runs_program(Pid));
by_clue(Pid, has_mail) -> as_pattern(ddbridge_process:info(Pid, monitors, []) =/= [] orelse is_asleep(Pid));
by_clue(Pid, followed) -> as_pattern(ddbridge_process:info(Pid, monitors, []) =/= [] orelse runs_program(Pid)).

%% The sweep asks this of most processes, so it keeps the owners in its dictionary for a while.
-spec runs_program(pid()) -> boolean().
runs_program(Pid) ->
    Now = erlang:monotonic_time(millisecond),
    case get(program_owners) of
        {Until, Owners} when Now < Until ->
            is_map_key(Pid, Owners);
        _ ->
            put(program_owners, {Now + program_owners_ms(), maps:from_keys(ddbridge_sockets:program_owners(), [])}),
            runs_program(Pid)
    end.

-spec is_asleep(pid()) -> boolean().
is_asleep(Pid) ->
    ddbridge_process:info(Pid, status, exiting) =:= waiting.

-spec is_on_ring(pid(), mfa()) -> boolean().
is_on_ring(Pid, Function) ->
    Monitors = lists:sublist(ddbridge_process:info(Pid, monitors, []), max_ring_monitors()),
    IdlesAlike = fun
        (remote) -> true;
        (undefined) -> false;
        (Other) -> ddbridge_process:info(Other, current_function, undefined) =:= Function
    end,
    Monitors =/= [] andalso ddbridge_process:info(Pid, monitored_by, []) =/= [] andalso
        lists:any(IdlesAlike, [ddbridge_addresses:find(Target) || {process, Target} <- Monitors]).

-spec as_pattern(boolean()) -> pattern().
as_pattern(true) -> waits;
as_pattern(false) -> none.
