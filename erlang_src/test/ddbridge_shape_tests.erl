%% A term has one shape, whether it is read from a backtrace or directly, and that shape holds no data.
-module(ddbridge_shape_tests).
-include_lib("eunit/include/eunit.hrl").
-export([hold/1]).

%% Returns the shape of Term as it comes out of a real backtrace.
printed(Term, Text) ->
    Pid = spawn(?MODULE, hold, [Term]),
    ddbridge_test_support:await_asleep(Pid),
    [{{?MODULE, hold, 1}, Slots} | _] = ddbridge_frames:read(Pid, 2, none, if Text =:= keep_text -> ?MODULE; true -> none end),
    exit(Pid, kill),
    hd([Slot || Slot <- Slots, Slot =/= []]).

hold(Term) ->
    receive never -> Term end.

sorted({<<3>>, Pairs}) -> {<<3>>, lists:sort(Pairs)};
sorted(Shape) -> Shape.

both_ways_test_() ->
    Ref = make_ref(),
    Terms = [
        {self(), [alias | Ref]}, {'$gen_call', 'Elixir.A.B', 'a b\n\'"', list_to_atom([16#1F600]), 'é'}, {-5, 4294967295},
        [{a, b} | c], #{a => self(), {b} => [x]}, {{}, #{}, [[]]}, {<<"a\"b,}">>, "c'd]", <<1, 2, 3>>, last},
        {1.5e10, fun lists:sort/1, fun() -> Ref end, hd(erlang:ports()), <<1:3>>, last}, {monitor(process, self(), [{alias, demonitor}])},
        maps:from_list([{N, {self(), N}} || N <- lists:seq(1, 40)])
    ],
    [
        ?_assertEqual(sorted(ddbridge_shape:of_term(Term, 256, Text)), sorted(printed(Term, Text)))
     || Term <- Terms, Text <- [hide_text, keep_text]
    ].

data_is_hidden_test_() ->
    Data = {<<"secret">>, "secret", [1000, 2000], 4111111111111111, 1.5},
    Hidden = erlang:make_tuple(5, <<>>),
    [?_assertEqual(Hidden, ddbridge_shape:of_term(Data, 256, hide_text)), ?_assertEqual(Hidden, printed(Data, hide_text))].

only_short_text_is_kept_test() ->
    Long = binary:copy(<<"x">>, 201),
    ?assertEqual({<<1, "key">>, <<2, "key">>, <<>>}, ddbridge_shape:of_term({<<"key">>, "key", Long}, 256, keep_text)).

a_via_name_keeps_its_text_test() ->
    ?assertEqual({via, registry, <<1, "room:41">>}, printed({via, registry, <<"room:41">>}, hide_text)).

a_large_element_leaves_room_for_the_next_test_() ->
    Term = {state, [{row, N} || N <- lists:seq(1, 5000)], self()},
    [
        fun() ->
            {state, Rows, Pid} = Shape,
            ?assertEqual({element(3, Term), <<>>}, {Pid, lists:last(Rows)}),
            ?assert(length(Rows) < 256)
        end
     || Shape <- [ddbridge_shape:of_term(Term, 256, hide_text), printed(Term, hide_text)]
    ].

no_atom_is_created_test() ->
    ?assertEqual({<<>>, <<>>}, ddbridge_printed:shape(<<"{no_such_atom_1,'no such atom 2'}">>, 256, hide_text)).
