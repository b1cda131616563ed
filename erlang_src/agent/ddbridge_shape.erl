%% Reduces a term to its shape: the pids, references, atoms and small integers, and the tuples, lists and maps
%% around them. Only shapes leave the node, so state and payloads stay here.
%%
%% A shape holds no binary of the term's own, so binaries serve as markers. bridge/beam/shapes.py reads them:
%%   <<>>                    something that is hidden, or that lies past the size limit
%%   <<0, A:32, B:32, C:32>> the first three words of a reference
%%   <<1, Bytes/bits>>       a short binary, and <<2, Utf8/bits>> a short string, where text is kept
%%   {<<3>>, Pairs}          a map
-module(ddbridge_shape).
-export([of_term/3, hidden/0, reference/1, reference/3, integer/1, binary/2, string/2, map/1, list/2, share/1]).
-export_type([shape/0, text/0]).

-type shape() :: term().
-type text() :: keep_text | hide_text.

%% Names and keys are shorter than this many bytes. Longer text is data.
-spec max_text() -> pos_integer().
max_text() -> 200.

%% Returns the shape of Term, with at most Parts parts.
-spec of_term(term(), pos_integer(), text()) -> shape().
of_term(Term, Parts, Text) ->
    {Shape, _} = reduce(Term, Parts, Text),
    Shape.

-spec hidden() -> shape().
hidden() -> <<>>.

-spec reference(reference()) -> shape().
reference(Ref) ->
    %% In the external format, the number of words comes first and the words come last.
    <<_Version, _Tag, Words:16, _/bits>> = External = term_to_binary(Ref),
    case binary_part(External, byte_size(External), -4 * Words) of
        <<A:32, B:32, C:32, _/bits>> -> reference(A, B, C);
        _ -> hidden()
    end.

-spec reference(non_neg_integer(), non_neg_integer(), non_neg_integer()) -> shape().
reference(A, B, C) -> <<0, A:32, B:32, C:32>>.

%% Timeouts and counters fit in 32 bits. A larger number is data, such as the number of an account.
-spec integer(integer()) -> shape().
integer(Number) when abs(Number) < 1 bsl 32 -> Number;
integer(_) -> hidden().

-spec binary(binary(), text()) -> shape().
binary(Bytes, Text) ->
    case Text =:= keep_text andalso byte_size(Bytes) =< max_text() of
        true -> <<1, Bytes/bits>>;
        false -> hidden()
    end.

-spec string([term()], text()) -> shape().
string(Characters, Text) ->
    IsKept = Text =:= keep_text andalso length(Characters) =< max_text(),
    case IsKept andalso io_lib:printable_unicode_list(Characters) of
        true -> <<2, (unicode:characters_to_binary(Characters))/bits>>;
        false -> hidden()
    end.

-spec map([shape()]) -> shape().
map(Pairs) -> {<<3>>, Pairs}.

%% A list that starts with a number is a string or other data.
-spec list([shape()], text()) -> shape().
list([First | _] = Items, Text) when is_integer(First) ->
    case string(Items, Text) of
        <<>> when Text =:= keep_text -> Items;
        Shape -> Shape
    end;
list(Items, _) ->
    Items.

%% Returns how many of the parts that are left one element of a tuple may use. A large element, such as a server's
%% state, must leave room for those after it.
-spec share(integer()) -> integer().
share(Parts) -> max(min(Parts, 16), Parts div 2).

%% Returns the shape and the number of parts that are left.
-spec reduce(term(), integer(), text()) -> {shape(), integer()}.
reduce(_, Parts, _) when Parts =< 0 ->
    {hidden(), 0};
reduce(Term, Parts, _) when is_pid(Term); is_atom(Term) ->
    {Term, Parts - 1};
reduce(Term, Parts, _) when is_reference(Term) ->
    {reference(Term), Parts - 1};
reduce(Term, Parts, _) when is_integer(Term) ->
    {integer(Term), Parts - 1};
reduce(Term, Parts, Text) when is_binary(Term) ->
    {binary(Term, Text), Parts - 1};
reduce(Term, Parts, Text) when tuple_size(Term) < Parts ->
    Element = fun(Each, Left) ->
        Share = share(Left),
        {Shape, Unused} = reduce(Each, Share, Text),
        {Shape, Left - Share + Unused}
    end,
    {Shapes, Left} = lists:mapfoldl(Element, Parts - 1, tuple_to_list(Term)),
    {list_to_tuple(Shapes), Left};
reduce([First | _], Parts, hide_text) when is_integer(First) ->
    {hidden(), Parts - 1};
reduce(Term, Parts, Text) when is_list(Term) ->
    {Items, Left} = items(Term, Parts - 1, Text, []),
    {list(Items, Text), Left};
reduce(Term, Parts, Text) when is_map(Term) ->
    {Pairs, Left} = items(first_pairs(maps:iterator(Term), Parts), Parts - 1, Text, []),
    {map(Pairs), Left};
reduce(_, Parts, _) ->
    {hidden(), Parts - 1}.

-spec items(term(), integer(), text(), [shape()]) -> {[shape()], integer()}.
items([], Parts, _, Done) ->
    {lists:reverse(Done), Parts};
items(_, Parts, _, Done) when Parts =< 0 ->
    {lists:reverse(Done, [hidden()]), 0};
items([Head | Tail], Parts, Text, Done) ->
    {Shape, Left} = reduce(Head, Parts, Text),
    items(Tail, Left, Text, [Shape | Done]);
items(ImproperTail, Parts, Text, Done) ->
    items([ImproperTail], Parts, Text, Done).

-spec first_pairs(maps:iterator(), integer()) -> [{term(), term()}].
first_pairs(Iterator, Count) ->
    case maps:next(Iterator) of
        {Key, Value, Next} when Count > 0 -> [{Key, Value} | first_pairs(Next, Count - 1)];
        _ -> []
    end.
