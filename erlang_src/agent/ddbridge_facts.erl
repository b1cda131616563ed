%% Answers a watcher's questions about this node. It passes no judgement: the rules are in bridge/rules.
%% `Facts' in bridge/model/facts.py describes each question. Any answer may be `{unread, Reason}'.
-module(ddbridge_facts).
-export([read/1]).
-export_type([answer/0]).

-type answer() :: {ok, term()} | {unread, atom()}.
%% Each mailbox is copied once for all the questions about it.
-type mailboxes() :: #{{pid(), ddbridge_cost:effort()} => ddbridge_mailbox:found() | {unread, costly}}.

%% Names and labels are small. This many parts are kept of a dictionary entry.
-spec entry_parts() -> pos_integer().
entry_parts() -> 256.

%% A list of pids, such as a pool's clients, is needed whole. This many of them take 4 MB.
-spec max_pids() -> pos_integer().
max_pids() -> 250000.

%% A flooded process is awake for a moment after each message. It is given 25 tries, 2 ms apart, to be seen asleep.
-spec tries_to_sleep() -> pos_integer().
tries_to_sleep() -> 25.

%% A backtrace is garbage once it is parsed, but a helper's small heap may not be collected for a long time.
%% It is collected when it holds this many words of binaries.
-spec max_garbage_words() -> pos_integer().
max_garbage_words() -> 128 * 1024.

-spec read([tuple()]) -> [answer()].
read(Questions) ->
    Subjects = maps:groups_from_list(
        fun({Mailbox, _}) -> Mailbox end,
        fun({_, Subject}) -> Subject end,
        [{{Pid, Effort}, Subject} || {mailbox, Pid, Subject, Effort} <- Questions]
    ),
    Mailboxes = maps:map(fun({Pid, Effort}, Wanted) -> ddbridge_mailbox:read(Pid, Wanted, Effort) end, Subjects),
    [try note_look(Question), answer(Question, Mailboxes) catch _:_ -> {unread, failed} end || Question <- Questions].

%% A question about a process has its address first.
-spec note_look(tuple()) -> ok.
note_look({glance, {_, _} = Name}) -> note_look({glance, ddbridge_addresses:find(Name)});
note_look(Question) when is_pid(element(2, Question)) -> ddbridge_looks:note(element(2, Question));
note_look(_) -> ok.

-spec answer(tuple(), mailboxes()) -> answer().
answer({glance, Target}, _) ->
    Pid = ddbridge_addresses:find(Target),
    case is_pid(Pid) andalso ddbridge_glance:take(Pid) of
        #{} = Glance -> {ok, ddbridge_glance:for_watcher(Glance, ddbridge_glance:posture(Glance))};
        _ -> {ok, undefined}
    end;
answer({frames, Pid, Wide, Text, Effort}, _) ->
    Frames = ddbridge_frames:read(Pid, Effort, Wide, Text),
    collect_garbage(),
    if is_list(Frames) -> {ok, Frames}; true -> Frames end;
answer({mailbox, Pid, Subject, Effort}, Mailboxes) ->
    case map_get({Pid, Effort}, Mailboxes) of
        #{Subject := Messages} -> {ok, Messages};
        Unread -> Unread
    end;
answer({asleep, Pid}, _) ->
    %% The first question is handled together with the signals ahead of it, so its answer may not show them.
    _ = process_info(Pid, current_function),
    {ok, falls_asleep(Pid, tries_to_sleep())};
answer({info, Pid, Item}, _) when
    Item =:= parent; Item =:= links; Item =:= monitored_by; Item =:= group_leader; Item =:= initial_call;
    Item =:= status; Item =:= trap_exit
->
    {ok, ddbridge_shape:of_term(ddbridge_process:info(Pid, Item, undefined), max_pids(), hide_text)};
answer({info, Pid, reductions}, _) ->
    {ok, ddbridge_process:info(Pid, reductions, undefined)};
answer({dictionary, Pid, Key}, _) ->
    {ok, entry(ddbridge_process:dictionary(Pid, Key))};
answer({children, Pid}, _) ->
    {ok, [Other || Other <- processes(), ddbridge_process:info(Other, parent, undefined) =:= Pid]};
answer({application, Pid}, _) ->
    {ok, ddbridge_context:application(Pid)};
answer({registry_keys, Pid}, _) ->
    {ok, ddbridge_context:registry_keys(Pid)};
answer({init_status}, _) ->
    {ok, ddbridge_context:init_status()};
answer({sockets, Pid}, _) ->
    {ok, ddbridge_sockets:of_process(Pid)};
answer({socket_in_use, Pid, Effort}, _) ->
    InUse = ddbridge_sockets:in_use(Pid, Effort),
    collect_garbage(),
    InUse;
answer({socket_owner, Local, Remote}, _) ->
    ddbridge_sockets:owner({Local, Remote});
answer({program_owners}, _) ->
    {ok, ddbridge_sockets:program_owners()};
answer({time_left, <<0, A:32, B:32, C:32>>}, _) ->
    {ok, erlang:read_timer(list_to_ref(lists:concat(["#Ref<0.", C, ".", B, ".", A, ">"])))};
answer(Question, _) ->
    ddbridge_tables:answer(Question).

-spec entry(term()) -> ddbridge_shape:shape().
entry(Term) ->
    ddbridge_shape:of_term(Term, entry_parts(), keep_text).

%% A process that sleeps in a receive has tried every message in its mailbox.
-spec falls_asleep(pid(), non_neg_integer()) -> boolean().
falls_asleep(Pid, Tries) ->
    case process_info(Pid, [status, current_function]) of
        [{status, waiting}, _] -> true;
        [_, _] when Tries > 0 -> receive after 2 -> falls_asleep(Pid, Tries - 1) end;
        _ -> false
    end.

-spec collect_garbage() -> ok.
collect_garbage() ->
    Sizes = maps:from_list(ddbridge_process:info(self(), garbage_collection_info, [])),
    Held = maps:get(bin_vheap_size, Sizes, 0) + maps:get(bin_old_vheap_size, Sizes, 0),
    _ = Held > max_garbage_words() andalso garbage_collect(),
    ok.
