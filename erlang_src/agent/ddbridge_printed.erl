%% Turns a term, as the VM prints it in a backtrace, into its shape (see ddbridge_shape).
%%
%% The VM cuts the text of a large term anywhere, and later releases print new kinds of term. So whatever is not
%% understood is skipped and becomes hidden, and no text makes this module raise.
-module(ddbridge_printed).
-export([shape/3, atom/1]).

-type shape() :: ddbridge_shape:shape().
-type text() :: ddbridge_shape:text().

%% Returns the shape of the printed term, with at most Parts parts.
-spec shape(binary(), pos_integer(), text()) -> shape().
shape(Printed, Parts, Text) ->
    {Shape, _, _} = term(Printed, Parts, Text),
    Shape.

%% Reads the atom with which Printed starts. No atom is ever created: one that does not exist is hidden.
-spec atom(binary()) -> {shape(), binary()}.
atom(<<$', Quoted/bits>>) ->
    {Name, Rest} = quoted(Quoted, $', []),
    {existing_atom(list_to_binary(Name)), Rest};
atom(Printed) ->
    {Name, Rest} = split_binary(Printed, word_size(Printed, 0)),
    {existing_atom(Name), Rest}.

%% Returns the shape, the text after the term, and the number of parts that are left.
-spec term(binary(), integer(), text()) -> {shape(), binary(), integer()}.
term(Printed, Parts, _) when Parts =< 0 ->
    {ddbridge_shape:hidden(), skip(Printed, 0), 0};
term(<<"{", Inside/bits>>, Parts, Text) ->
    {Elements, Rest, Left} = elements(Inside, Parts - 1, Text, []),
    {list_to_tuple(Elements), Rest, Left};
term(<<"[", Inside/bits>>, Parts, Text) ->
    {Items, Rest, Left} = sequence(Inside, Parts - 1, Text, fun term/3, []),
    {ddbridge_shape:list(Items, Text), Rest, Left};
term(<<"#{", Inside/bits>>, Parts, Text) ->
    {Pairs, Rest, Left} = sequence(Inside, Parts - 1, Text, fun pair/3, []),
    {ddbridge_shape:map(Pairs), Rest, Left};
term(<<"#<", Node/bits>>, Parts, Text) ->
    {Pairs, Rest, Left} = hash_node(Node, Parts - 1, Text),
    {ddbridge_shape:map(Pairs), Rest, Left};
term(Printed, Parts, Text) ->
    Rest = skip(Printed, 0),
    Token = binary_part(Printed, 0, byte_size(Printed) - byte_size(Rest)),
    {leaf(Token, Text), Rest, Parts - 1}.

%% A tuple keeps its size, so that a rule can match it, although its last elements may be hidden.
-spec elements(binary(), integer(), text(), [shape()]) -> {[shape()], binary(), integer()}.
elements(<<"}", Rest/bits>>, Parts, _, Done) ->
    {lists:reverse(Done), Rest, Parts};
elements(Printed, Parts, Text, Done) ->
    Share = ddbridge_shape:share(Parts),
    {Shape, After, Unused} = term(Printed, Share, Text),
    Left = Parts - Share + Unused,
    case After of
        <<",", Rest/bits>> when Left > 0; length(Done) < 32 -> elements(Rest, Left, Text, [Shape | Done]);
        <<"}", Rest/bits>> -> {lists:reverse(Done, [Shape]), Rest, Left};
        _ -> {lists:reverse(Done, [Shape, ddbridge_shape:hidden()]), skip(After, 1), Left}
    end.

%% Reads the items of a list or a map, up to and including the closing bracket.
-spec sequence(binary(), integer(), text(), fun((binary(), integer(), text()) -> {shape(), binary(), integer()}),
    [shape()]) -> {[shape()], binary(), integer()}.
sequence(<<Close, Rest/bits>>, Parts, _, _, Done) when Close =:= $]; Close =:= $} ->
    {lists:reverse(Done), Rest, Parts};
sequence(Printed, Parts, Text, Read, Done) ->
    case Read(Printed, Parts, Text) of
        {Shape, <<Comma, Rest/bits>>, Left} when Left > 0, (Comma =:= $, orelse Comma =:= $|) ->
            sequence(Rest, Left, Text, Read, [Shape | Done]);
        {Shape, <<Close, Rest/bits>>, Left} when Close =:= $]; Close =:= $} ->
            {lists:reverse(Done, [Shape]), Rest, Left};
        {Shape, Rest, Left} ->
            {lists:reverse(Done, [Shape, ddbridge_shape:hidden()]), skip(Rest, 1), Left}
    end.

-spec pair(binary(), integer(), text()) -> {shape(), binary(), integer()}.
pair(Printed, Parts, Text) ->
    case term(Printed, Parts, Text) of
        {Key, <<"=>", After/bits>>, Left} ->
            Share = ddbridge_shape:share(Left),
            {Value, Rest, Unused} = term(After, Share, Text),
            {{Key, Value}, Rest, Left - Share + Unused};
        {_, Rest, Left} ->
            {ddbridge_shape:hidden(), Rest, Left}
    end.

%% OTP 25 prints a map of more than 32 keys as its hash tree: `#<fffb>{<1201>{[Key|Value],...},...}'.
-spec hash_node(binary(), integer(), text()) -> {[shape()], binary(), integer()}.
hash_node(Printed, Parts, Text) ->
    case binary:split(Printed, <<">{">>) of
        [_Bitmap, Inside] ->
            {Children, Rest, Left} = sequence(Inside, Parts - 1, Text, fun hash_child/3, []),
            {lists:flatten(Children), Rest, Left};
        _ ->
            {[ddbridge_shape:hidden()], <<>>, Parts}
    end.

-spec hash_child(binary(), integer(), text()) -> {shape(), binary(), integer()}.
hash_child(<<"<", Node/bits>>, Parts, Text) when Parts > 0 ->
    hash_node(Node, Parts, Text);
hash_child(<<"[", Leaf/bits>>, Parts, Text) ->
    case term(Leaf, Parts, Text) of
        {Key, <<"|", After/bits>>, Left} ->
            {Value, Rest, Unused} = term(After, Left, Text),
            {{Key, Value}, skip(Rest, 1), Unused};
        {Key, Rest, Left} ->
            {{Key, ddbridge_shape:hidden()}, skip(Rest, 1), Left}
    end;
hash_child(Printed, Parts, _) ->
    {ddbridge_shape:hidden(), skip(Printed, 0), Parts - 1}.

%% No atom, pid or reference prints longer than 2,000 bytes, and a long number is slow to convert.
-spec leaf(binary(), text()) -> shape().
leaf(Token, _) when byte_size(Token) > 2000 ->
    ddbridge_shape:hidden();
leaf(Token, Text) ->
    try known_leaf(Token, Text) catch error:_ -> ddbridge_shape:hidden() end.

-spec known_leaf(binary(), text()) -> shape().
known_leaf(<<"#Ref<", Numbers/bits>>, _) ->
    [<<>>, A, B, C, _ | _] = lists:reverse(binary:split(Numbers, [<<".">>, <<">">>], [global])),
    ddbridge_shape:reference(binary_to_integer(A), binary_to_integer(B), binary_to_integer(C));
known_leaf(<<"<<\"", Quoted/bits>>, keep_text) ->
    {Bytes, <<">>">>} = quoted(Quoted, $", []),
    ddbridge_shape:binary(list_to_binary(Bytes), keep_text);
known_leaf(<<"<<", Numbers/bits>>, keep_text) ->
    Bytes = [binary_to_integer(Byte) || Byte <- binary:split(Numbers, [<<",">>, <<">>">>], [global, trim_all])],
    ddbridge_shape:binary(list_to_binary(Bytes), keep_text);
known_leaf(<<"\"", Quoted/bits>>, keep_text) ->
    {Characters, <<>>} = quoted(Quoted, $", []),
    ddbridge_shape:string(Characters, keep_text);
known_leaf(<<"<", Digit, _/bits>> = Pid, _) when Digit >= $0, Digit =< $9 ->
    list_to_pid(binary_to_list(Pid));
known_leaf(<<Digit, _/bits>> = Number, _) when Digit >= $0, Digit =< $9; Digit =:= $- ->
    ddbridge_shape:integer(binary_to_integer(Number));
known_leaf(<<First, _/bits>> = Token, _) when First =:= $'; First >= $a ->
    case atom(Token) of
        {Atom, <<>>} -> Atom;
        _ -> ddbridge_shape:hidden()
    end;
known_leaf(_, _) ->
    ddbridge_shape:hidden().

-spec existing_atom(binary()) -> shape().
existing_atom(Name) ->
    try
        binary_to_existing_atom(Name, utf8)
    catch
        error:_ -> try binary_to_existing_atom(Name, latin1) catch error:_ -> ddbridge_shape:hidden() end
    end.

-spec word_size(binary(), non_neg_integer()) -> non_neg_integer().
word_size(<<C, Rest/bits>>, Size) when C >= $a, C =< $z; C >= $@, C =< $Z; C >= $0, C =< $9; C =:= $_; C > 127 ->
    word_size(Rest, Size + 1);
word_size(_, Size) ->
    Size.

%% Returns the bytes up to the closing Quote, with their escapes undone, and the text after it.
-spec quoted(binary(), byte(), [byte()]) -> {[byte()], binary()}.
quoted(<<$\\, A, B, C, Rest/bits>>, Quote, Done) when A >= $0, A =< $3, B >= $0, B =< $7, C >= $0, C =< $7 ->
    quoted(Rest, Quote, [list_to_integer([A, B, C], 8) | Done]);
quoted(<<$\\, Letter, Rest/bits>>, Quote, Done) ->
    Escapes = #{$n => $\n, $f => $\f, $t => $\t, $r => $\r, $b => $\b, $v => $\v},
    quoted(Rest, Quote, [maps:get(Letter, Escapes, Letter) | Done]);
quoted(<<Byte, Rest/bits>>, Quote, Done) when Byte =:= Quote ->
    {lists:reverse(Done), Rest};
quoted(<<Byte, Rest/bits>>, Quote, Done) ->
    quoted(Rest, Quote, [Byte | Done]);
quoted(_, _, Done) ->
    {lists:reverse(Done), <<>>}.

%% With no bracket open, this skips one term. Otherwise it skips until that many brackets have been closed.
-spec skip(binary(), non_neg_integer()) -> binary().
skip(<<Open, Rest/bits>>, Depth) when Open =:= ${; Open =:= $[ -> skip(Rest, Depth + 1);
skip(<<Close, Rest/bits>>, 1) when Close =:= $}; Close =:= $] -> Rest;
skip(<<Close, Rest/bits>>, Depth) when Depth > 1, (Close =:= $} orelse Close =:= $]) -> skip(Rest, Depth - 1);
skip(<<End, _/bits>> = Rest, 0) when End =:= $,; End =:= $|; End =:= $}; End =:= $]; End =:= $= -> Rest;
skip(<<Quote, Rest/bits>>, Depth) when Quote =:= $'; Quote =:= $" -> skip_quoted(Rest, Quote, Depth);
skip(<<"<<", Digit, Rest/bits>>, 0) when Digit >= $0, Digit =< $9 -> skip_bytes(Rest);
skip(<<_, Rest/bits>>, Depth) -> skip(Rest, Depth);
skip(_, _) -> <<>>.

-spec skip_quoted(binary(), byte(), non_neg_integer()) -> binary().
skip_quoted(<<$\\, _, Rest/bits>>, Quote, Depth) -> skip_quoted(Rest, Quote, Depth);
skip_quoted(<<Byte, Rest/bits>>, Quote, Depth) when Byte =:= Quote -> skip(Rest, Depth);
skip_quoted(<<_, Rest/bits>>, Quote, Depth) -> skip_quoted(Rest, Quote, Depth);
skip_quoted(_, _, _) -> <<>>.

%% The commas of `<<1,2,3>>' do not end the term.
-spec skip_bytes(binary()) -> binary().
skip_bytes(<<">>", Rest/bits>>) -> Rest;
skip_bytes(<<_, Rest/bits>>) -> skip_bytes(Rest);
skip_bytes(_) -> <<>>.
