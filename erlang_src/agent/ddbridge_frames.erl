%% Reads the text of `process_info(Pid, backtrace)', the only view of a blocked process's variables.
%% OTP promises no layout, so slots are matched by shape, not by number. The text stays on the node.
-module(ddbridge_frames).
-export([read/1, parse/1, slots_in/2, refs/1, refs_within/1, pids/1, pids_within/1, integers/1, key/1]).
-export_type([frame/0, slot/0, key/0]).

-type slot() :: binary().
%% The function, as `<<"gen:do_call/4">>', and its slots in order, less those that hold [].
-type frame() :: {binary(), [slot()]}.
%% The first three words of a reference. Every node and release prints those alike.
-type key() :: {non_neg_integer(), non_neg_integer(), non_neg_integer()}.

%% The current function and the frames, innermost first, as of one moment.
-spec read(pid()) -> {ok, mfa() | undefined, [frame()]} | too_large | gone.
read(Pid) ->
    case process_info(Pid, garbage_collection_info) of
        {_, Sizes} ->
            case is_affordable(maps:from_list(Sizes)) andalso process_info(Pid, [current_function, backtrace]) of
                [{_, Function}, {_, Text}] -> {ok, Function, parse(Text)};
                false -> too_large;
                undefined -> gone
            end;
        undefined ->
            gone
    end.

%% The VM prints at most 100,000 parts of the term in each slot, but every slot, and builds the text in
%% one go, outside any heap limit. So it is a deep stack over large data that must not be read.
-spec is_affordable(#{atom() => non_neg_integer()}) -> boolean().
is_affordable(#{stack_size := Stack, heap_size := Young, old_heap_size := Old} = Sizes) ->
    Bytes = 8 * (maps:get(bin_vheap_size, Sizes, 0) + maps:get(bin_old_vheap_size, Sizes, 0)),
    Stack * min(Young + Old + Bytes, 100000) =< 50000000;
is_affordable(_) ->
    true.

-spec parse(binary()) -> [frame()].
parse(Text) ->
    Backwards = lists:foldl(fun line/2, [], binary:split(Text, <<"\n">>, [global])),
    case lists:reverse([{Function, lists:reverse(Slots)} || {Function, Slots} <- Backwards]) of
        %% Caught while it takes in new messages, a process shows its function twice.
        [{Function, []} | [{Function, _} | _] = Frames] -> Frames;
        Frames -> Frames
    end.

-spec line(binary(), [frame()]) -> [frame()].
line(<<"y(", Rest/bits>>, [{Function, Slots} | Outer] = Frames) ->
    case slot(Rest) of
        <<"Catch ", _/bits>> -> Frames;
        <<"[]">> -> Frames;
        Slot -> [{Function, [Slot | Slots]} | Outer]
    end;
line(<<"Program counter: ", Rest/bits>>, Frames) ->
    [{function(Rest), []} | Frames];
line(<<"0x", Rest/bits>>, Frames) ->
    [{function(Rest), []} | Frames];
line(_, Frames) ->
    Frames.

-spec slot(binary()) -> slot().
slot(<<Digit, Rest/bits>>) when Digit >= $0, Digit =< $9 -> slot(Rest);
slot(<<")", Rest/bits>>) -> unindent(Rest);
slot(_) -> <<"[]">>.

-spec unindent(binary()) -> binary().
unindent(<<" ", Rest/bits>>) -> unindent(Rest);
unindent(Rest) -> Rest.

-spec function(binary()) -> binary().
function(Line) ->
    case binary:split(Line, <<"(">>) of
        [_, Rest] -> hd(binary:split(Rest, <<" + ">>));
        _ -> <<>>
    end.

%% The slots of every frame whose function starts with one of Prefixes.
-spec slots_in([binary()], [frame()]) -> [slot()].
slots_in(Prefixes, Frames) ->
    [
        Slot
     || {Function, Slots} <- Frames,
        lists:any(fun(Prefix) -> binary:longest_common_prefix([Prefix, Function]) =:= byte_size(Prefix) end, Prefixes),
        Slot <- Slots
    ].

%% The references that fill a slot by themselves.
-spec refs([slot()]) -> [key()].
refs(Slots) ->
    refs_within([Slot || <<"#Ref<", _/bits>> = Slot <- Slots]).

-spec refs_within([slot()]) -> [key()].
refs_within(Slots) ->
    [Key || Slot <- Slots, Numbers <- bracketed(Slot, <<"#Ref<">>), Key <- words(Numbers)].

%% The pids that fill a slot by themselves.
-spec pids([slot()]) -> [pid()].
pids(Slots) ->
    pids_within([Slot || <<"<", Digit, _/bits>> = Slot <- Slots, Digit =/= $<]).

-spec pids_within([slot()]) -> [pid()].
pids_within(Slots) ->
    [Pid || Slot <- Slots, Numbers <- bracketed(Slot, <<"<">>), byte_size(Numbers) < 40, Pid <- pid(Numbers)].

-spec integers([slot()]) -> [non_neg_integer()].
integers(Slots) ->
    [Integer || Slot <- Slots, byte_size(Slot) < 20, Integer <- natural(Slot)].

-spec key(reference()) -> key().
key(Ref) ->
    hd(refs([list_to_binary(ref_to_list(Ref))])).

-spec bracketed(binary(), binary()) -> [binary()].
bracketed(Text, Opening) ->
    [Inside || Part <- tl(binary:split(Text, Opening, [global])), [Inside, _] <- [binary:split(Part, <<">">>)]].

-spec words(binary()) -> [key()].
words(Numbers) when byte_size(Numbers) < 80 ->
    case lists:reverse(binary:split(Numbers, <<".">>, [global])) of
        [A, B, C, _ | _] -> [{First, Second, Third} || First <- natural(A), Second <- natural(B), Third <- natural(C)];
        _ -> []
    end;
words(_) ->
    [].

-spec natural(binary()) -> [non_neg_integer()].
natural(<<Digit, _/bits>> = Text) when Digit >= $0, Digit =< $9 ->
    try [binary_to_integer(Text)] catch error:badarg -> [] end;
natural(_) ->
    [].

-spec pid(binary()) -> [pid()].
pid(<<Digit, _/bits>> = Numbers) when Digit >= $0, Digit =< $9 ->
    try [list_to_pid("<" ++ binary_to_list(Numbers) ++ ">")] catch error:badarg -> [] end;
pid(_) ->
    [].
