%% Facts that are in the node's ETS tables. Each read is bounded. The questions about pools and locks pass through here.
-module(ddbridge_tables).
-export([answer/1]).

%% Names and keys are small. This many parts are kept of a row.
-spec row_parts() -> pos_integer().
row_parts() -> 256.

%% A whole table is copied only if it has at most this many words, which is 4 MB.
-spec max_table_words() -> pos_integer().
max_table_words() -> 500000.

-spec answer(tuple()) -> ddbridge_facts:answer().
answer({rows, Table, Key}) ->
    {ok, [row(Row) || ets:info(Table, size) =/= undefined, Row <- ets:lookup(Table, Key)]};
answer({rows, Table}) ->
    Words = ets:info(Table, memory),
    case Words =:= undefined orelse Words =< max_table_words() of
        true -> {ok, [row(Row) || Words =/= undefined, Row <- ets:tab2list(Table)]};
        false -> {unread, too_large}
    end;
answer({pool, Target, Library}) ->
    ddbridge_pools:read(Library, Target);
answer({global_holders}) ->
    ddbridge_locks:global_holders();
answer({mnesia_locks}) ->
    ddbridge_locks:mnesia_locks();
answer(_) ->
    {unread, unknown_question}.

-spec row(tuple()) -> ddbridge_shape:shape().
row(Row) ->
    ddbridge_shape:of_term(Row, row_parts(), keep_text).
