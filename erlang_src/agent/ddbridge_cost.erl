%% Decides whether a stack or a mailbox can be read without harm to the node.
%%
%% The VM builds both in one go, on a scheduler, outside every heap limit, and it follows shared terms and literals.
%% An 88 kB process has given 626 MB of backtrace, and a 290 kB mailbox a copy of 1 GB. So the cost must be judged
%% before the read. docs/attaching.md names the worst cases that are left.
-module(ddbridge_cost).
-export([may_read_stack/2, may_read_mailbox/2]).
-export_type([effort/0]).

%% The values of `Effort' in bridge/model/facts.py: optional, safe, normal and thorough.
-type effort() :: 0..3.

%% The VM prints at most this many parts of each slot, at about 6 bytes and 30 ns a part.
-spec printed_parts() -> pos_integer().
printed_parts() -> 100000.

%% A stack of this many words has at most about 90 slots, so it gives at most 60 MB, whatever the slots hold.
-spec safe_stack_words() -> pos_integer().
safe_stack_words() -> 112.

%% The time to print an integer grows with the square of its size: 50 kB take over a second. A heap of this many
%% words cannot hold one that takes more than 300 ms.
-spec tiny_heap_words() -> pos_integer().
tiny_heap_words() -> 2500.

%% The estimate of printed parts that each effort allows. About half of a stack's words are slots with a term in
%% them, so these come to 50 MB and 1.3 GB.
-spec max_stack_parts(2..3) -> pos_integer().
max_stack_parts(2) -> 16000000;
max_stack_parts(3) -> 400000000.

%% The estimate of a mailbox's copy, in bytes, that each effort allows. The copy is in memory twice for a moment.
-spec max_mailbox_bytes(effort()) -> pos_integer().
max_mailbox_bytes(0) -> 1024 * 1024;
max_mailbox_bytes(1) -> 24 * 1024 * 1024;
max_mailbox_bytes(2) -> 150 * 1024 * 1024;
max_mailbox_bytes(3) -> 1500 * 1024 * 1024.

%% No estimate sees the literals of modules, so below normal effort only a short mailbox is read.
-spec short_mailbox() -> pos_integer().
short_mailbox() -> 100.

%% A process's memory does not tell its messages from its state. A message is taken to be at most this large.
-spec message_bytes() -> pos_integer().
message_bytes() -> 1024 * 1024.

%% OTP's own persistent terms are smaller than this many words, and nobody sends them in messages.
-spec stock_literal_words() -> pos_integer().
stock_literal_words() -> 4096.

%% Measuring each persistent term takes too long if together they are larger than this many bytes.
-spec max_measured_literals() -> pos_integer().
max_measured_literals() -> 16 * 1024 * 1024.

-spec may_read_stack(pid(), effort()) -> boolean().
may_read_stack(Pid, Effort) ->
    Sizes = maps:from_list(ddbridge_process:info(Pid, garbage_collection_info, [])),
    Size = fun(Name) -> maps:get(Name, Sizes, 0) end,
    Stack = Size(stack_size),
    Heap = Size(heap_size) + Size(old_heap_size) + Size(mbuf_size),
    if
        Effort =:= 0 ->
            Stack =< safe_stack_words() andalso Heap =< tiny_heap_words();
        Effort =:= 1 ->
            Stack =< safe_stack_words();
        true ->
            %% Each byte of a binary is printed as a part.
            Binaries = erlang:system_info(wordsize) * (Size(bin_vheap_size) + Size(bin_old_vheap_size)),
            Stack =< safe_stack_words() orelse
                Stack * min(printed_parts(), Heap + Binaries + largest_literal()) =< max_stack_parts(Effort)
    end.

-spec may_read_mailbox(pid(), effort()) -> boolean().
may_read_mailbox(Pid, Effort) ->
    case process_info(Pid, [message_queue_len, memory]) of
        [{_, Queued}, {_, Memory}] when Queued > 0 ->
            Own = min(Memory, Queued * message_bytes()),
            (Effort >= 2 orelse Queued =< short_mailbox()) andalso
                Own + Queued * largest_literal() * erlang:system_info(wordsize) =< max_mailbox_bytes(Effort);
        _ ->
            true
    end.

%% Returns the size in words of the largest persistent term that a slot or a message might refer to. The answer is
%% kept in the dictionary of the calling helper, which lives for one request.
-spec largest_literal() -> non_neg_integer().
largest_literal() ->
    case get(largest_literal) of
        undefined ->
            Words = measure_literals(persistent_term:info()),
            put(largest_literal, Words),
            Words;
        Words ->
            Words
    end.

-spec measure_literals(#{memory := non_neg_integer(), count := non_neg_integer()}) -> non_neg_integer().
measure_literals(#{memory := Bytes}) ->
    case Bytes > max_measured_literals() of
        true ->
            Bytes div erlang:system_info(wordsize);
        false ->
            Sizes = [erts_debug:flat_size(Value) || {_, Value} <- persistent_term:get()],
            lists:max([0 | [Words || Words <- Sizes, Words > stock_literal_words()]])
    end.
