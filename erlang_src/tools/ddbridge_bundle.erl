%% A parse transform that folds into one module every `ddbridge_*' module that it calls, directly or not.
%%
%% To unload a module, the VM visits each of its processes twice. As one module, the agent leaves a node
%% for a tenth of the cost. The other modules are looked for on the include path. Their function f becomes
%% the local function 'module:f', so only calls and funs that spell out their module can be followed.
%% A module name that is passed as data, as to spawn/3 or gen_server, must be the main module's.
-module(ddbridge_bundle).
-export([parse_transform/2]).

-type forms() :: [erl_parse:abstract_form()].

-spec parse_transform(forms(), [term()]) -> forms().
parse_transform(Forms, Options) ->
    {attribute, At, module, Main} = lists:keyfind(module, 3, Forms),
    Folders = [Folder || {i, Folder} <- Options],
    Modules = gather(called(Forms), #{Main => checked(Main, Forms)}, Folders),
    [{attribute, At, module, Main}, {attribute, At, compile, [nowarn_unused_function]}] ++
        [Form || {attribute, _, Kind, _} = Form <- Forms, Kind =:= export orelse Kind =:= compile] ++
        lists:append([functions(Module, Theirs, Main) || {Module, Theirs} <- lists:sort(maps:to_list(Modules))]).

-spec gather([module()], #{module() => forms()}, [file:name()]) -> #{module() => forms()}.
gather([Module | Rest], Found, Folders) when is_map_key(Module, Found) ->
    gather(Rest, Found, Folders);
gather([Module | Rest], Found, Folders) ->
    Paths = [filename:join(Folder, [Module, ".erl"]) || Folder <- Folders],
    case [Forms || Path <- Paths, {ok, Forms} <- [epp:parse_file(Path, [])]] of
        [Forms | _] -> gather(called(Forms) ++ Rest, Found#{Module => checked(Module, Forms)}, Folders);
        [] -> error({no_source_for, Module})
    end;
gather([], Found, _) ->
    Found.

%% Checks a module by itself, and turns its records into tuples, since two modules may use one record name.
%% That pass also turns each call of a BIF into a remote call, so the local calls that remain are the module's own.
-spec checked(module(), forms()) -> forms().
checked(Module, Forms) ->
    case erl_lint:module(Forms) of
        {ok, _Warnings} -> erl_expand_records:module(Forms, []);
        {error, Errors, _Warnings} -> error({does_not_compile, Module, Errors})
    end.

-spec called(term()) -> [module()].
called({remote, _, {atom, _, Module}, _}) -> [Module || is_ours(Module)];
called({'fun', _, {function, {atom, _, Module}, _, _}}) -> [Module || is_ours(Module)];
called(Tuple) when is_tuple(Tuple) -> called(tuple_to_list(Tuple));
called(List) when is_list(List) -> lists:flatmap(fun called/1, List);
called(_) -> [].

-spec is_ours(module()) -> boolean().
is_ours(Module) ->
    lists:prefix("ddbridge_", atom_to_list(Module)).

-spec functions(module(), forms(), module()) -> forms().
functions(Module, Forms, Main) ->
    Own = [{Function, Arity} || {function, _, Function, Arity, _} <- Forms],
    Localise = fun(Node) -> localise(Node, Module, Own, Main) end,
    [
        {function, At, local_name(Module, Function, Main), Arity, walk(Localise, Clauses)}
     || {function, At, Function, Arity, Clauses} <- Forms
    ].

%% Points one call or fun of Module at the bundled function. An external fun of the main module stays
%% external, because such a fun does not keep the code in use.
-spec localise(tuple(), module(), [{atom(), arity()}], module()) -> tuple().
localise({call, At, {atom, _, Function}, Args} = Call, Module, Own, Main) ->
    case lists:member({Function, length(Args)}, Own) of
        true -> {call, At, {atom, At, local_name(Module, Function, Main)}, Args};
        false -> Call
    end;
localise({'fun', At, {function, Function, Arity}} = Fun, Module, Own, Main) ->
    case lists:member({Function, Arity}, Own) of
        true -> {'fun', At, {function, local_name(Module, Function, Main), Arity}};
        false -> Fun
    end;
localise({call, At, {remote, _, {atom, _, Other}, {atom, _, Function}}, Args} = Call, _, _, Main) ->
    case is_ours(Other) of
        true -> {call, At, {atom, At, local_name(Other, Function, Main)}, Args};
        false -> Call
    end;
localise({'fun', At, {function, {atom, _, Other}, {atom, _, Function}, {integer, _, Arity}}} = Fun, _, _, Main) ->
    case is_ours(Other) andalso Other =/= Main of
        true -> {'fun', At, {function, local_name(Other, Function, Main), Arity}};
        false -> Fun
    end;
localise(Node, _, _, _) ->
    Node.

-spec local_name(module(), atom(), module()) -> atom().
local_name(Main, Function, Main) -> Function;
local_name(Module, Function, _) -> list_to_atom(lists:concat([Module, ":", Function])).

-spec walk(fun((tuple()) -> tuple()), term()) -> term().
walk(Fun, Tuple) when is_tuple(Tuple) -> Fun(list_to_tuple(walk(Fun, tuple_to_list(Tuple))));
walk(Fun, List) when is_list(List) -> [walk(Fun, Each) || Each <- List];
walk(_, Leaf) -> Leaf.
