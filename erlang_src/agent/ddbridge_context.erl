%% Facts that only explain a report: a process's application and Registry keys, and how far the node's boot has come.
-module(ddbridge_context).
-export([application/1, registry_keys/1, init_status/0]).

%% A process may be linked to any number of others, and may have any number of keys. This many of each are looked at.
-spec max_links() -> pos_integer().
max_links() -> 64.
-spec max_keys() -> pos_integer().
max_keys() -> 4.

%% This many parts are kept of a key.
-spec key_parts() -> pos_integer().
key_parts() -> 32.

%% `init' answers at once, except while it stops the kernel's processes.
-spec init_timeout_ms() -> pos_integer().
init_timeout_ms() -> 500.

%% This reads a table and not the application controller, so it works while that is stuck.
-spec application(pid()) -> atom().
application(Pid) ->
    case application:get_application(Pid) of
        {ok, Name} -> Name;
        undefined -> undefined
    end.

%% Returns `{Partition, Key}' for each key. A partition of Elixir's Registry is linked to the processes that have
%% registered, and lists their keys in a table of its own. Only a unique key, whose own table is a set, is a name.
-spec registry_keys(pid()) -> [ddbridge_shape:shape()].
registry_keys(Pid) ->
    Links = lists:sublist(ddbridge_process:info(Pid, links, []), max_links()),
    Keys = [
        {ddbridge_process:info(Link, registered_name, undefined), element(2, Row)}
     || Link <- Links, Table <- maps:get(Link, partition_tables(), []), Row <- first_rows(Table, Pid),
        ets:info(element(3, Row), type) =:= set
    ],
    [ddbridge_shape:of_term(Key, key_parts(), keep_text) || Key <- lists:sublist(Keys, max_keys())].

-spec first_rows(ets:table(), pid()) -> [tuple()].
first_rows(Table, Pid) ->
    %% The row has grown by a field between releases of Elixir.
    case ets:select(Table, [{{Pid, '_', '_'}, [], ['$_']}, {{Pid, '_', '_', '_'}, [], ['$_']}], max_keys()) of
        {Rows, _} -> Rows;
        '$end_of_table' -> []
    end.

%% The tables are listed once for each request, and kept in the dictionary of its helper.
-spec partition_tables() -> #{pid() => [ets:table()]}.
partition_tables() ->
    case get(partition_tables) of
        undefined ->
            Tables = [Table || Table <- ets:all(), ets:info(Table, type) =:= duplicate_bag, is_partition(Table)],
            ByOwner = maps:groups_from_list(fun(Table) -> ets:info(Table, owner) end, Tables),
            put(partition_tables, ByOwner),
            ByOwner;
        ByOwner ->
            ByOwner
    end.

-spec is_partition(ets:table()) -> boolean().
is_partition(Table) ->
    binary:match(atom_to_binary(ets:info(Table, name)), <<".PIDPartition">>) =/= nomatch.

%% Returns `starting', `started' or `stopping', and the processes to which `init' is linked.
-spec init_status() -> {atom(), [pid()]}.
init_status() ->
    {_, Ref} = spawn_opt(fun ask_init/0, [monitor | ddbridge_process:heap_limit(1)]),
    Status =
        receive
            {'DOWN', Ref, process, _, {Internal, _}} when is_atom(Internal) -> Internal
        after init_timeout_ms() ->
            stopping
        end,
    {Status, [Pid || Pid <- ddbridge_process:info(whereis(init), links, []), is_pid(Pid)]}.

%% This is init:get_status/0 with a timeout, so that no process of ours outlives a node's stuck shutdown.
-spec ask_init() -> no_return().
ask_init() ->
    init ! {self(), get_status},
    receive {init, Status} -> exit(Status) after init_timeout_ms() -> exit({stopping, unknown}) end.
