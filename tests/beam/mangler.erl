%% Fuzzes the agent's reading of backtraces: real ones, damaged at random, must never make it raise.
-module(mangler).
-export([run/2]).

%% Returns how many texts still had frames, and the first few that made the reader raise.
run(Seed, Count) ->
    rand:seed(exsss, Seed),
    Texts = list_to_tuple([Text || Pid <- processes(), {_, Text} <- [process_info(Pid, backtrace)], size(Text) < 5000]),
    run(Texts, Count, 0, []).

run(_, Left, Readable, Failures) when Left =:= 0; length(Failures) =:= 3 ->
    {Readable, Failures};
run(Texts, Left, Readable, Failures) ->
    case try_text(mangle(element(rand:uniform(size(Texts)), Texts), rand:uniform(6))) of
        true -> run(Texts, Left - 1, Readable + 1, Failures);
        false -> run(Texts, Left - 1, Readable, Failures);
        Failure -> run(Texts, Left - 1, Readable, [Failure | Failures])
    end.

try_text(Text) ->
    try
        Frames = ddbridge_frames:parse(Text),
        Slots = ddbridge_frames:slots_in([<<>>], Frames),
        [ddbridge_frames:F(Slots) || F <- [refs, refs_within, pids, pids_within, integers]],
        ddbridge_evidence:with_frames(self(), Frames, #{}),
        [ddbridge_waits:timeout(#{row => {x, x, x, Where}, frames => Frames}) || Where <- [slot, timer, child_spec]],
        Frames =/= []
    catch
        _:Reason:Stack -> {Text, {Reason, hd(Stack)}}
    end.

mangle(Text, 0) ->
    Text;
mangle(Text, Times) ->
    At = rand:uniform(size(Text) + 1) - 1,
    Cut = min(rand:uniform(40) - 1, size(Text) - At),
    <<Before:At/binary, Middle:Cut/binary, After/binary>> = Text,
    Pieces = {<<>>, <<Middle/binary, Middle/binary>>, rand:bytes(3), <<"\n">>, <<"\ny(">>, <<"\n0x">>, <<"#Ref<">>, <<"<">>,
              <<">">>, <<".">>, <<",worker,">>, <<"[{{call,">>, <<"{<">>, <<"99999999999999999999999">>, <<"'">>},
    mangle(<<Before/binary, (element(rand:uniform(size(Pieces)), Pieces))/binary, After/binary>>, Times - 1).
