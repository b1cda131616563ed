%% `-compile({parse_transform, ddbridge_transform}).' makes a module start, call and answer for its gen_servers
%% through module ddbridge. gen_server's other functions need no stand-in, and are left alone.
-module(ddbridge_transform).
-export([parse_transform/2]).

-spec parse_transform([tuple()], [term()]) -> [tuple()].
parse_transform(Forms, _Options) ->
    [rewrite_form(Each) || Form <- Forms, Each <- split_import(Form)].

%% An import from gen_server becomes two: one from ddbridge, and one of the functions that are left.
-spec split_import(tuple()) -> [tuple()].
split_import({attribute, At, import, {gen_server, Functions}}) ->
    {Ours, Theirs} = lists:partition(fun({Name, _}) -> is_replaced(Name) end, Functions),
    [{attribute, At, import, Import} || {_, [_ | _]} = Import <- [{ddbridge, Ours}, {gen_server, Theirs}]];
split_import(Form) ->
    [Form].

-spec rewrite_form(tuple()) -> tuple().
rewrite_form({function, _, _, _, _} = Function) -> rewrite(Function);
rewrite_form(Other) -> Other.

%% Walks a function's syntax tree, and renames the module in `gen_server:F(...)' and `fun gen_server:F/A'.
-spec rewrite(term()) -> term().
rewrite({remote, At, {atom, _, gen_server} = Module, {atom, _, Name} = Function}) ->
    {remote, At, module_for(Name, Module), Function};
rewrite({function, {atom, _, gen_server} = Module, {atom, _, Name} = Function, Arity}) ->
    {function, module_for(Name, Module), Function, Arity};
rewrite(Tuple) when is_tuple(Tuple) ->
    list_to_tuple(rewrite(tuple_to_list(Tuple)));
rewrite([Head | Tail]) ->
    [rewrite(Head) | rewrite(Tail)];
rewrite(Leaf) ->
    Leaf.

-spec module_for(atom(), tuple()) -> tuple().
module_for(Name, Module) ->
    case is_replaced(Name) of
        true -> setelement(3, Module, ddbridge);
        false -> Module
    end.

-spec is_replaced(atom()) -> boolean().
is_replaced(Name) ->
    lists:member(Name, [start, start_link, start_monitor, enter_loop, call, reply]).
