%% Describes a process for a report. Payloads and state are never part of it.
-module(ddbridge_describe).
-export([process/1, waiting/1, callback_module/1, dictionary/2]).
-export_type([member/0]).

%% The fields of Member in bridge/model/events.py, in order.
-type member() :: tuple().

-spec process(ddbridge_waits:target()) -> member() | undefined.
process(Target) ->
    Pid = ddbridge_evidence:find(Target),
    case is_pid(Pid) andalso process_info(Pid, current_function) of
        {_, Function} ->
            Row = ddbridge_kinds:row(Function),
            member(Pid, if Row =:= none -> undefined; true -> element(1, Row) end, undefined);
        _ ->
            undefined
    end.

-spec waiting(ddbridge_waits:reading()) -> member().
waiting(#{pid := Pid, row := {Kind, _, _, _}} = Reading) ->
    member(Pid, Kind, ddbridge_waits:timeout(Reading)).

-spec member(pid(), atom(), non_neg_integer() | undefined) -> member().
member(Pid, Kind, Timeout) ->
    Whole = ddbridge_waits:info(Pid, current_stacktrace, []),
    Stack = if Kind =:= undefined -> Whole; true -> own_frames(Whole) end,
    Module = callback_module(Pid, Whole),
    Elixir = lists:any(fun is_elixir/1, [Module | [Each || {Each, _, _, _} <- Whole]]),
    Waited =
        case ets:lookup(ddbridge, {since, Pid}) of
            [{_, Since}] -> erlang:monotonic_time(millisecond) - Since;
            [] -> undefined
        end,
    {
        atom_to_binary(node()),
        list_to_binary(pid_to_list(Pid)),
        name(Pid),
        <<"beam">>,
        if Elixir -> <<"elixir">>; true -> <<"erlang">> end,
        text(Module),
        text(kind(Kind, Whole)),
        Timeout,
        Waited,
        [frame(Frame) || Frame <- Stack]
    }.

%% ddbridge:call/3 is made of a request and a response.
-spec kind(atom(), [tuple()]) -> atom().
kind(response, [_, _, {ddbridge, _, _, _} | _]) -> call;
kind(Kind, _) -> Kind.

%% The stack from the program's own line on, if a tail call has left that line on it.
-spec own_frames([tuple()]) -> [tuple()].
own_frames(Stack) ->
    Plumbing = [
        gen, gen_server, gen_statem, gen_event, sys, proc_lib, erpc, rpc, ddbridge,
        'Elixir.GenServer', 'Elixir.Agent', 'Elixir.Task'
    ],
    case lists:dropwhile(fun(Frame) -> lists:member(element(1, Frame), Plumbing) end, Stack) of
        [] -> Stack;
        Own -> Own
    end.

-spec frame({module(), atom(), arity() | [term()], [{atom(), term()}]}) -> binary().
frame({Module, Function, Arity, Location}) ->
    Count = integer_to_list(if is_list(Arity) -> length(Arity); true -> Arity end),
    Name =
        case atom_to_binary(Module) of
            <<"Elixir.", Alias/bits>> -> [Alias, $.];
            Plain -> [Plain, $:]
        end,
    Place =
        case {lists:keyfind(file, 1, Location), lists:keyfind(line, 1, Location)} of
            {{_, File}, {_, Line}} -> [" (", filename:basename(File), $:, integer_to_list(Line), $)];
            _ -> []
        end,
    unicode:characters_to_binary([Name, atom_to_binary(Function), $/, Count, Place]).

-spec name(pid()) -> binary() | undefined.
name(Pid) ->
    case [Name || {Name, _} <- ddbridge_waits:known_as(Pid)] of
        [Name | _] -> atom_to_binary(Name);
        [] -> global_name(Pid)
    end.

-spec global_name(pid()) -> binary() | undefined.
global_name(Pid) ->
    try ets:lookup(global_pid_names, Pid) of
        [{_, Name} | _] when is_atom(Name) -> atom_to_binary(Name);
        [{_, Name} | _] -> unicode:characters_to_binary(io_lib:format("~0tp", [Name], [{chars_limit, 120}]));
        _ -> undefined
    catch
        error:badarg -> undefined
    end.

%% The behaviour's callback module, or else where the process began.
-spec callback_module(pid()) -> module() | undefined.
callback_module(Pid) ->
    callback_module(Pid, ddbridge_waits:info(Pid, current_stacktrace, [])).

-spec callback_module(pid(), [tuple()]) -> module() | undefined.
callback_module(Pid, Stack) ->
    case {dictionary(Pid, '$initial_call'), ddbridge_waits:info(Pid, initial_call, undefined)} of
        {{supervisor, Module, _}, _} when is_atom(Module) -> Module;
        {{Module, _, _}, _} when is_atom(Module) -> Module;
        {_, {erlang, apply, _}} when Stack =/= [] -> element(1, lists:last(Stack));
        {_, {Module, _, _}} -> Module;
        _ -> undefined
    end.

%% Before OTP 26.2 one entry cannot be had without a copy of all, which a very large process is spared.
-dialyzer({nowarn_function, dictionary/2}).
-spec dictionary(pid(), atom()) -> term().
dictionary(Pid, Key) ->
    try process_info(Pid, {dictionary, Key}) of
        {_, Value} -> Value;
        undefined -> undefined
    catch
        error:badarg ->
            Small = ddbridge_waits:info(Pid, memory, 0) =< 32 * 1024 * 1024,
            proplists:get_value(Key, if Small -> ddbridge_waits:info(Pid, dictionary, []); true -> [] end)
    end.

-spec is_elixir(atom()) -> boolean().
is_elixir(Module) ->
    lists:prefix("Elixir.", atom_to_list(Module)).

-spec text(atom()) -> binary() | undefined.
text(undefined) -> undefined;
text(Atom) -> atom_to_binary(Atom).
