%% Finds the queued messages of a process that mention certain pids or references, and returns their shapes.
-module(ddbridge_mailbox).
-export([read/3]).
-export_type([subject/0, found/0]).

%% A pid, or the shape of a reference.
-type subject() :: pid() | binary().
-type found() :: #{subject() => [ddbridge_shape:shape()]}.

%% The sender and the reference of a request lie no deeper than this, as in `{Tag, {Pid, [[alias | Ref] | _]}, _}'.
-spec search_depth() -> pos_integer().
search_depth() -> 4.

%% This many parts hold the envelope of a request and the outline of what it asks.
-spec message_parts() -> pos_integer().
message_parts() -> 64.

%% The latest messages about a subject matter most, and this many of them are kept.
-spec max_messages() -> pos_integer().
max_messages() -> 32.

%% The copy is made by a process of its own, so that it is freed at once. The VM counts both the old heap and the
%% new one of a garbage collection against a limit, so this is about three times what ddbridge_cost allows.
-spec copier_megabytes(ddbridge_cost:effort()) -> pos_integer().
copier_megabytes(3) -> 4096;
copier_megabytes(_) -> 400.

-spec read(pid(), [subject()], ddbridge_cost:effort()) -> found() | {unread, costly}.
read(Pid, Subjects, Effort) ->
    Nothing = maps:from_keys(Subjects, []),
    case {ddbridge_process:info(Pid, message_queue_len, 0), ddbridge_cost:may_read_mailbox(Pid, Effort)} of
        {0, _} ->
            Nothing;
        {_, false} ->
            {unread, costly};
        {_, true} ->
            {Reader, Tag} = {self(), make_ref()},
            Copy = fun() -> Reader ! {Tag, search(ddbridge_process:info(Pid, messages, []), Nothing)} end,
            {_, Monitor} = spawn_opt(Copy, [monitor | ddbridge_process:heap_limit(copier_megabytes(Effort))]),
            receive {'DOWN', Monitor, process, _, _} -> ok end,
            receive {Tag, Found} -> Found after 0 -> {unread, costly} end
    end.

-spec search([term()], found()) -> found().
search(Messages, Nothing) ->
    WantsReferences = lists:any(fun is_binary/1, maps:keys(Nothing)),
    Note = fun(Message, Found) ->
        Subjects = lists:usort(mentioned(Message, search_depth(), WantsReferences, Nothing, [])),
        Keep = fun(Earlier) -> lists:sublist([Message | Earlier], max_messages()) end,
        lists:foldl(fun(Subject, Acc) -> maps:update_with(Subject, Keep, Acc) end, Found, Subjects)
    end,
    Shapes = fun(_, Latest) ->
        [ddbridge_shape:of_term(Message, message_parts(), hide_text) || Message <- lists:reverse(Latest)]
    end,
    maps:map(Shapes, lists:foldl(Note, Nothing, Messages)).

%% Only tuples of up to 8 elements are searched, and of a list only the first cell, as in the tag `[alias | Ref]'.
-spec mentioned(term(), non_neg_integer(), boolean(), found(), [subject()]) -> [subject()].
mentioned(Pid, _, _, Wanted, Seen) when is_pid(Pid), is_map_key(Pid, Wanted) ->
    [Pid | Seen];
mentioned(Ref, _, true, Wanted, Seen) when is_reference(Ref) ->
    [Key || Key <- [ddbridge_shape:reference(Ref)], is_map_key(Key, Wanted)] ++ Seen;
mentioned([Head | Tail], Depth, References, Wanted, Seen) when Depth > 0, not is_list(Tail) ->
    mentioned({Head, Tail}, Depth, References, Wanted, Seen);
mentioned(Tuple, Depth, References, Wanted, Seen) when Depth > 0, tuple_size(Tuple) =< 8 ->
    in_elements(Tuple, tuple_size(Tuple), Depth - 1, References, Wanted, Seen);
mentioned(_, _, _, _, Seen) ->
    Seen.

-spec in_elements(tuple(), non_neg_integer(), non_neg_integer(), boolean(), found(), [subject()]) -> [subject()].
in_elements(_, 0, _, _, _, Seen) ->
    Seen;
in_elements(Tuple, Index, Depth, References, Wanted, Seen) ->
    More = mentioned(element(Index, Tuple), Depth, References, Wanted, Seen),
    in_elements(Tuple, Index - 1, Depth, References, Wanted, More).
