%% Reads the frames of a process from `process_info(Pid, backtrace)', the only view of a blocked process's variables.
%% That text holds the process's data and stays on the node. Only the shapes of the slots leave it.
-module(ddbridge_frames).
-export([read/4, parse/3]).
-export_type([frame/0]).

-type frame() :: {mfa(), [ddbridge_shape:shape()]}.
%% A frame before its slots are parsed: the text of its function, and the text of each slot.
-type printed_frame() :: {binary(), [binary()]}.

%% The rules look for a tag, a pid and a reference near the top of a slot, so this many parts are plenty.
-spec slot_parts() -> pos_integer().
slot_parts() -> 256.

%% A rule may need a whole queue or table. The VM prints no more parts than this.
-spec wide_slot_parts() -> pos_integer().
wide_slot_parts() -> 100000.

%% A wait shows in the innermost frames, and a behaviour's request in the outermost. This many are kept at each end.
-spec frames_at_each_end() -> pos_integer().
frames_at_each_end() -> 48.

%% Returns the frames, innermost first. Slots are cut late in the frames of the module Wide, and keep their text in
%% those of the module Text.
-spec read(pid(), ddbridge_cost:effort(), module(), module()) -> [frame()] | {unread, costly | sensitive}.
read(Pid, Effort, Wide, Text) ->
    case ddbridge_cost:may_read_stack(Pid, Effort) andalso process_info(Pid, backtrace) of
        false -> {unread, costly};
        undefined -> [];
        {backtrace, <<>>} -> {unread, sensitive};
        {backtrace, Printed} -> parse(Printed, Wide, Text)
    end.

-spec parse(binary(), module(), module()) -> [frame()].
parse(Printed, Wide, Text) ->
    Backwards = lists:foldl(fun line/2, [], binary:split(Printed, <<"\n">>, [global])),
    Frames = [{Function, lists:reverse(Slots)} || {Function, Slots} <- lists:reverse(Backwards)],
    [
        {Function, [slot(Slot, Module =:= Wide, Module =:= Text) || Slot <- Slots]}
     || {Heading, Slots} <- both_ends(without_double_top(without_tracing(Frames))),
        {Module, _, _} = Function <- function(Heading)
    ].

-spec line(binary(), [printed_frame()]) -> [printed_frame()].
line(<<"y(", Rest/bits>>, [{Function, Slots} | Inner] = Frames) ->
    case after_number(Rest) of
        <<"Catch ", _/bits>> -> Frames;
        Slot -> [{Function, [Slot | Slots]} | Inner]
    end;
line(<<"Program counter: ", Rest/bits>>, Frames) ->
    [{heading(Rest), []} | Frames];
line(<<"0x", Rest/bits>>, Frames) ->
    %% With frame pointers, as under +JPperf, each frame has a second line like this, which names no function.
    case heading(Rest) of
        <<"invalid)">> -> Frames;
        Heading -> [{Heading, []} | Frames]
    end;
line(_, Frames) ->
    Frames.

-spec after_number(binary()) -> binary().
after_number(<<Digit, Rest/bits>>) when Digit >= $0, Digit =< $9 -> after_number(Rest);
after_number(<<")", Rest/bits>>) -> unindent(Rest);
after_number(_) -> <<>>.

-spec unindent(binary()) -> binary().
unindent(<<" ", Rest/bits>>) -> unindent(Rest);
unindent(Rest) -> Rest.

-spec heading(binary()) -> binary().
heading(Line) ->
    lists:last(binary:split(Line, <<"(">>)).

%% Call tracing adds a frame of an unknown function, and after it one that points into the traced function's prologue.
-spec without_tracing([printed_frame()]) -> [printed_frame()].
without_tracing([{<<"unknown function)">>, _}, {Heading, _} = Next | Outer]) ->
    case is_in_prologue(Heading) of
        true -> without_tracing(Outer);
        false -> without_tracing([Next | Outer])
    end;
without_tracing([Frame | Outer]) ->
    [Frame | without_tracing(Outer)];
without_tracing([]) ->
    [].

%% In compiled code, no call returns to within 32 bytes of the start of its function.
-spec is_in_prologue(binary()) -> boolean().
is_in_prologue(Heading) ->
    case lists:reverse(binary:split(Heading, [<<" + ">>, <<")">>], [global])) of
        [<<>>, <<_, _>> = Offset | _] -> Offset =< <<"32">>;
        [<<>>, <<_>> | _] -> true;
        _ -> false
    end.

%% A process that is caught while it takes in new messages shows its current function twice.
-spec without_double_top([printed_frame()]) -> [printed_frame()].
without_double_top([{Top, []} | [{Next, _} | _] = Outer] = Frames) ->
    case function(Top) =:= function(Next) orelse function(Top) =:= [] of
        true -> Outer;
        false -> Frames
    end;
without_double_top(Frames) ->
    Frames.

-spec both_ends([printed_frame()]) -> [printed_frame()].
both_ends(Frames) ->
    {Inner, Rest} = lists:split(min(frames_at_each_end(), length(Frames)), Frames),
    Inner ++ lists:nthtail(max(0, length(Rest) - frames_at_each_end()), Rest).

%% Returns the function of a heading such as `gen:do_call/4 + 1824)', or nothing if it names none.
-spec function(binary()) -> [mfa()].
function(Heading) ->
    try
        {Module, <<":", AfterModule/bits>>} = ddbridge_printed:atom(Heading),
        {Name, <<"/", AfterName/bits>>} = ddbridge_printed:atom(AfterModule),
        [Arity | _] = binary:split(AfterName, [<<" ">>, <<")">>]),
        [{Module, Name, binary_to_integer(Arity)} || is_atom(Module), is_atom(Name), byte_size(Arity) =< 3]
    catch
        error:_ -> []
    end.

-spec slot(binary(), boolean(), boolean()) -> ddbridge_shape:shape().
slot(Printed, IsWide, KeepsText) ->
    Parts = if IsWide -> wide_slot_parts(); true -> slot_parts() end,
    case KeepsText orelse is_name(Printed) of
        true -> ddbridge_printed:shape(Printed, Parts, keep_text);
        false -> ddbridge_printed:shape(Printed, Parts, hide_text)
    end.

-spec is_name(binary()) -> boolean().
is_name(<<"{via,", _/bits>>) -> true;
is_name(<<"{global,", _/bits>>) -> true;
is_name(_) -> false.
