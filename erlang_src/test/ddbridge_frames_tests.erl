%% The reading of backtraces. DDBRIDGE_FUZZ_RUNS makes the seeded run a long one.
-module(ddbridge_frames_tests).
-include_lib("eunit/include/eunit.hrl").

-define(PLAIN, [{{gen, do_call, 4}, [5000]}, {{gen_server, call, 3}, [stock]}]).

parse(Lines) -> ddbridge_frames:parse(iolist_to_binary(lists:join("\n", Lines)), none, none).
top() -> ["Program counter: 0x1 (gen:do_call/4 + 1824)", "y(0)     5000"].
outer() -> ["0x2 Return addr 0x3 (gen_server:call/3 + 140)", "y(0)     stock", "y(1)     Catch 0x4 (gen_server:call/3 + 1)"].

plain_test() ->
    _ = stock,
    ?assertEqual(?PLAIN, parse(top() ++ outer() ++ ["0x5 Return addr 0x6 (<terminate process normally>)"])).

frame_pointers_add_no_frame_test() ->
    [Heading | Slots] = outer(),
    ?assertEqual(?PLAIN, parse(top() ++ [Heading, "0x0 Return addr 0x0 (invalid)" | Slots])).

tracing_adds_no_frame_test() ->
    Tracing = ["0x1 Return addr 0x1 (unknown function)", "0x1 Return addr 0x1 (gen_server:call/3 + 24)", "y(0)     97"],
    ?assertEqual(?PLAIN, parse(top() ++ Tracing ++ outer())).

a_doubled_top_counts_once_test() ->
    ?assertEqual(?PLAIN, parse([hd(top()), "0x1 Return addr 0x1 (gen:do_call/4 + 1824)", "y(0)     5000" | outer()])).

a_deep_stack_keeps_both_ends_test() ->
    Frames = parse(top() ++ lists:duplicate(5000, "0x1 Return addr 0x1 (lists:map/2 + 80)") ++ outer()),
    ?assertEqual(?PLAIN, [hd(Frames), lists:last(Frames)]),
    ?assert(length(Frames) < 100).

a_sensitive_process_is_unread_and_not_empty_test() ->
    Pid = spawn(fun() -> process_flag(sensitive, true), ddbridge_test_support:hang() end),
    ?assertEqual({unread, sensitive}, ddbridge_frames:read(ddbridge_test_support:await_asleep(Pid), 2, none, none)),
    exit(Pid, kill).

damaged_backtraces_never_make_the_reader_raise_test_() ->
    {timeout, 3600, fun() ->
        rand:seed(exsss, 1),
        Runs = list_to_integer(os:getenv("DDBRIDGE_FUZZ_RUNS", "3000")),
        Texts = list_to_tuple([T || Pid <- processes(), {_, T} <- [process_info(Pid, backtrace)], byte_size(T) < 5000]),
        ?assert(count_readable(Texts, Runs, 0) > Runs div 2)
    end}.

count_readable(_, 0, Readable) ->
    Readable;
count_readable(Texts, Left, Readable) ->
    Text = damage(element(rand:uniform(tuple_size(Texts)), Texts), rand:uniform(6)),
    count_readable(Texts, Left - 1, Readable + min(1, length(ddbridge_frames:parse(Text, gen_server, gen_server)))).

damage(Text, 0) ->
    Text;
damage(Text, Times) ->
    At = rand:uniform(byte_size(Text) + 1) - 1,
    Cut = min(rand:uniform(40) - 1, byte_size(Text) - At),
    <<Before:At/binary, Middle:Cut/binary, After/bits>> = Text,
    Pieces = {<<>>, <<Middle/bits, Middle/bits>>, rand:bytes(3), <<"\n">>, <<"\ny(">>, <<"\n0x">>, <<"#Ref<">>, <<"<">>,
        <<">">>, <<".">>, <<"#<f>{">>, <<"[{{call,">>, <<"{<">>, <<"99999999999999999999999">>, <<"'">>, <<"\\">>, <<"=>">>},
    damage(<<Before/bits, (element(rand:uniform(tuple_size(Pieces)), Pieces))/bits, After/bits>>, Times - 1).
