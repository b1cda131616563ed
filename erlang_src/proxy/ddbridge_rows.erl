%% Reads and writes the proxy's rows of the public table `ddbridge'.
%%
%% The table goes when the agent leaves, and a server may be running our code at that moment. So a
%% missing table counts as an empty one that keeps nothing.
-module(ddbridge_rows).
-export([read/2, write/2, delete/1]).

-spec read(term(), term()) -> term().
read(Key, Default) ->
    try ets:lookup(ddbridge, Key) of
        [{_, Value}] -> Value;
        _ -> Default
    catch
        error:badarg -> Default
    end.

-spec write(term(), term()) -> ok.
write(Key, Value) ->
    try ets:insert(ddbridge, {Key, Value}) of
        true -> ok
    catch
        error:badarg -> ok
    end.

-spec delete(term()) -> ok.
delete(Key) ->
    try ets:delete(ddbridge, Key) of
        true -> ok
    catch
        error:badarg -> ok
    end.
