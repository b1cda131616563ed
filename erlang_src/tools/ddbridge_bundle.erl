%% A parse transform that folds into one module every `ddbridge_*' module that it calls, directly or not.
%%
%% To unload a module, the VM visits each of its processes twice. As one module the agent leaves a node
%% for a tenth of the cost. The other modules are looked for on the include path.
-module(ddbridge_bundle).
-export([parse_transform/2]).

-spec parse_transform([tuple()], [term()]) -> [tuple()].
parse_transform(Forms, Options) ->
    {attribute, _, module, Main} = Declaration = lists:keyfind(module, 3, Forms),
    Modules = gather(called(Forms), #{Main => Forms}, [Folder || {i, Folder} <- Options]),
    Name = fun
        (Module, Function) when Module =:= Main -> Function;
        (Module, Function) -> list_to_atom(lists:concat([Module, ":", Function]))
    end,
    All = lists:sort(maps:to_list(Modules)),
    [Declaration, {attribute, erl_anno:new(0), compile, [nowarn_unused_function]}] ++
        [Export || {attribute, _, export, _} = Export <- Forms] ++
        [untyped(Record) || {_, Theirs} <- All, {attribute, _, record, _} = Record <- Theirs] ++
        lists:append([functions(Module, Theirs, Name) || {Module, Theirs} <- All]).

-spec gather([module()], #{module() => [tuple()]}, [file:name()]) -> #{module() => [tuple()]}.
gather([Module | Rest], Found, Folders) when is_map_key(Module, Found) ->
    gather(Rest, Found, Folders);
gather([Module | Rest], Found, Folders) ->
    Paths = [filename:join(Folder, [Module, ".erl"]) || Folder <- Folders],
    [Forms | _] = [Each || Path <- Paths, {ok, Each} <- [epp:parse_file(Path, [])]],
    [] = [Error || {error, Error} <- Forms],
    gather(called(Forms) ++ Rest, Found#{Module => Forms}, Folders);
gather([], Found, _) ->
    Found.

-spec called(term()) -> [module()].
called({remote, _, {atom, _, Module}, _}) -> [Module || is_ours(Module)];
called(Tuple) when is_tuple(Tuple) -> called(tuple_to_list(Tuple));
called(List) when is_list(List) -> lists:flatmap(fun called/1, List);
called(_) -> [].

-spec is_ours(module()) -> boolean().
is_ours(Module) ->
    lists:prefix("ddbridge_", atom_to_list(Module)).

-spec untyped(tuple()) -> tuple().
untyped({attribute, At, record, {Record, Fields}}) ->
    Untyped = [case Field of {typed_record_field, Bare, _} -> Bare; _ -> Field end || Field <- Fields],
    {attribute, At, record, {Record, Untyped}}.

-spec functions(module(), [tuple()], fun((module(), atom()) -> atom())) -> [tuple()].
functions(Module, Forms, Name) ->
    Own = [{Function, Arity} || {function, _, Function, Arity, _} <- Forms],
    Local = fun(Function, Arity) ->
        case lists:member({Function, Arity}, Own) of
            true -> Name(Module, Function);
            false -> Function  % A BIF.
        end
    end,
    Rename = fun
        ({call, At, {atom, _, Function}, Args}) ->
            {call, At, {atom, At, Local(Function, length(Args))}, Args};
        ({'fun', At, {function, Function, Arity}}) ->
            {'fun', At, {function, Local(Function, Arity), Arity}};
        ({call, At, {remote, _, {atom, _, Other}, {atom, _, Function}}, Args} = Call) ->
            hd([{call, At, {atom, At, Name(Other, Function)}, Args} || is_ours(Other)] ++ [Call]);
        ({'fun', At, {function, {atom, _, Other}, {atom, _, Function}, {integer, _, Arity}}} = Fun) ->
            hd([{'fun', At, {function, Name(Other, Function), Arity}} || is_ours(Other)] ++ [Fun]);
        (Other) ->
            Other
    end,
    [{function, At, Name(Module, F), Arity, walk(Rename, Clauses)} || {function, At, F, Arity, Clauses} <- Forms].

-spec walk(fun((tuple()) -> tuple()), term()) -> term().
walk(Fun, Tuple) when is_tuple(Tuple) -> Fun(list_to_tuple(walk(Fun, tuple_to_list(Tuple))));
walk(Fun, List) when is_list(List) -> [walk(Fun, Each) || Each <- List];
walk(_, Leaf) -> Leaf.
