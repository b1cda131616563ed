%% Small reads of one process that tolerate its death, and the heap limit that each process of ours runs under.
-module(ddbridge_process).
-export([info/3, dictionary/2, callback_module/1, trace_depth/0, heap_limit/1]).

%% Before OTP 26.2, one dictionary entry costs a copy of the whole dictionary. A process that is larger
%% than this many bytes is spared that copy.
-spec max_dictionary_owner() -> pos_integer().
max_dictionary_owner() -> 16 * 1024 * 1024.

%% Returns one item of process_info/2, or Default if the process has gone.
-spec info(pid(), atom(), term()) -> term().
info(Pid, Item, Default) ->
    case process_info(Pid, Item) of
        {Item, Value} -> Value;
        _ -> Default
    end.

%% Returns one entry of a process's dictionary, or `undefined'.
-dialyzer({nowarn_function, dictionary/2}).
-spec dictionary(pid(), atom()) -> term().
dictionary(Pid, Key) ->
    try process_info(Pid, {dictionary, Key}) of
        {_, Value} -> Value;
        undefined -> undefined
    catch
        error:badarg ->
            case info(Pid, memory, 0) =< max_dictionary_owner() of
                true -> proplists:get_value(Key, info(Pid, dictionary, []));
                false -> undefined
            end
    end.

%% Returns the behaviour's callback module, or else the module in which the process began.
-spec callback_module(pid()) -> module() | undefined.
callback_module(Pid) ->
    Stack = info(Pid, current_stacktrace, []),
    case {dictionary(Pid, '$initial_call'), info(Pid, initial_call, undefined)} of
        {{supervisor, Module, _}, _} when is_atom(Module) -> Module;
        {{Module, _, _}, _} when is_atom(Module) -> Module;
        {_, {erlang, apply, _}} when Stack =/= [] -> element(1, lists:last(Stack));
        {_, {Module, _, _}} -> Module;
        _ -> undefined
    end.

%% Returns a length below which no stack trace has been cut: the node's backtrace_depth, or at least 16 if that is
%% more. The flag can be read only by setting it, so a trace is measured.
-spec trace_depth() -> non_neg_integer().
trace_depth() -> nested_trace(8).

%% A trace lists a function that calls itself only once, so this one goes through lists:map/2.
-spec nested_trace(non_neg_integer()) -> non_neg_integer().
nested_trace(0) -> length(info(self(), current_stacktrace, []));
nested_trace(Levels) -> hd(lists:map(fun nested_trace/1, [Levels - 1])).

%% Returns the spawn options that end a process of ours, with no log entry, before its heap passes this size.
-spec heap_limit(pos_integer()) -> [{max_heap_size, map()}].
heap_limit(Megabytes) ->
    Words = Megabytes * 1024 * 1024 div erlang:system_info(wordsize),
    [{max_heap_size, #{size => Words, kill => true, error_logger => false}}].
