%% Reads what a blocked process waits for: the kind of wait, its id, and the processes that must answer.
-module(ddbridge_waits).
-export([read/1, edges/2, holds/3, timeout/1, known_as/1, info/3]).
-export_type([reading/0, target/0, id/0, edge/0, wait/0]).

-type target() :: pid() | {atom(), node()}.
%% A reference's key, or a tag that names the evidence with such a key if there is one. A wait whose
%% target could only be guessed is tagged `ambiguous' or `unreadable', and is never proved.
-type id() :: tuple().
-type edge() :: {id(), target()}.
-type wait() :: {pid(), id(), target()}.
-type reading() :: #{
    pid := pid(),
    row := ddbridge_kinds:row(),
    frames := [ddbridge_frames:frame()],
    keys := [ddbridge_frames:key()],
    candidates := [target()]
}.

%% `none' for a process that is in no wait that we know. A reading with no frames is an unreadable one.
-spec read(pid()) -> reading() | none.
read(Pid) ->
    read(Pid, 3).

%% A process that is only entering or leaving a wait shows no reference. One that sleeps there and
%% shows none has a layout that we do not know.
-spec read(pid(), non_neg_integer()) -> reading() | none.
read(Pid, Tries) ->
    Asleep = info(Pid, status, exiting) =:= waiting,
    case ddbridge_frames:read(Pid) of
        {ok, Function, Frames} ->
            case reading(Pid, Function, Frames) of
                #{frames := []} when Tries > 0 -> receive after 1 -> read(Pid, Tries - 1) end;
                #{frames := []} when not Asleep -> none;
                Reading -> Reading
            end;
        too_large -> reading(Pid, info(Pid, current_function, undefined), []);
        gone -> none
    end.

-spec reading(pid(), mfa() | undefined, [ddbridge_frames:frame()]) -> reading() | none.
reading(Pid, Function, Frames) ->
    Row = ddbridge_kinds:row(Function),
    case Row =/= none andalso ddbridge_kinds:applies(Function, Pid) of
        true ->
            Top = top(Frames),
            Monitored = lists:usort([Target || {process, Target} <- info(Pid, monitors, [])]),
            Keys = keys(Row, Top),
            {_, Whom, Evidence, _} = Row,
            Readable = Frames =/= [] andalso (Keys =/= [] orelse (Evidence =/= request andalso Evidence =/= worker)),
            Reading = #{pid => Pid, row => Row, frames => [], keys => [], candidates => Monitored},
            case Readable of
                true -> Reading#{frames := Frames, keys := Keys, candidates := candidates(Row, Pid, Top, Monitored)};
                false when Whom =:= frame -> Reading#{candidates := lists:usort(Monitored ++ children(Pid))};
                false -> Reading
            end;
        false ->
            none
    end.

-spec keys(ddbridge_kinds:row(), [ddbridge_frames:slot()]) -> [ddbridge_frames:key()].
keys({tasks, _, _, _}, Top) -> lists:usort(ddbridge_frames:refs_within(Top));
keys(_, Top) -> lists:usort(ddbridge_frames:refs(Top)).

-spec candidates(ddbridge_kinds:row(), pid(), [ddbridge_frames:slot()], [target()]) -> [target()].
candidates({_, frame, _, _}, Pid, Top, _) ->
    lists:usort(ddbridge_frames:pids(Top)) -- [Pid];
candidates({_, or_monitors, _, _}, _, Top, Monitored) ->
    case among(ddbridge_frames:pids(Top), Monitored) of
        [] -> Monitored;
        Shown -> Shown
    end;
candidates({_, all, exit, _}, _, Top, Monitored) ->
    among(ddbridge_frames:pids_within(Top), Monitored);
candidates({response, _, _, _}, Pid, _, Monitored) ->
    %% A request to oneself makes no monitor.
    Monitored ++ [Pid || info(Pid, message_queue_len, 0) > 0];
candidates(_, _, _, Monitored) ->
    Monitored.

%% The edges of a wait, and whether they are certain. Finding them may ask others what they owe.
-spec edges(reading(), ddbridge_evidence:cache()) -> {[edge()], boolean(), ddbridge_evidence:cache()}.
edges(#{frames := [], candidates := Candidates}, Cache) ->
    {[{{unreadable}, Target} || Target <- plausible(Candidates)], true, Cache};
edges(#{row := {_, Whom, Evidence, _}, candidates := Candidates} = Reading, Cache) ->
    case {ids(Reading), Candidates} of
        {[Id], [Target]} when Whom =/= all ->
            {[application_edge(Reading, {Id, Target})], Target =/= whereis(application_controller), Cache};
        {[Id], _} when Whom =:= all, Evidence =:= exit ->
            {[{Id, Target} || Target <- Candidates], true, Cache};
        {Ids, _} when Whom =:= all ->
            {Owed, Unknown, Cache1} = ddbridge_evidence:debtors(maps:get(pid, Reading), Ids, Candidates, Cache),
            {Owed ++ [{tagged(ambiguous, Reading), Target} || Target <- Unknown], Unknown =:= [], Cache1};
        {Ids, _} ->
            Hinted = hinted(Reading),
            choose(Reading, Ids, [Hinted, plausible(Candidates -- Hinted)], [], Cache)
    end.

%% Asks group after group of candidates, until one of them owes the answer.
-spec choose(reading(), [id()], [[target()]], [target()], ddbridge_evidence:cache()) ->
    {[edge()], boolean(), ddbridge_evidence:cache()}.
choose(#{pid := Pid} = Reading, Ids, [Group | Rest], Asked, Cache) ->
    case ddbridge_evidence:debtors(Pid, asking(Ids), Group, Cache) of
        {[{Id, Target}], _, Cache1} ->
            {[{if element(1, Id) =:= stopping -> hd(Ids); true -> Id end, Target}], true, Cache1};
        {[_, _ | _] = Several, _, Cache1} ->
            {[{tagged(ambiguous, Reading), Target} || {_, Target} <- lists:ukeysort(2, Several)], false, Cache1};
        {[], _, Cache1} ->
            choose(Reading, Ids, Rest, Asked ++ Group, Cache1)
    end;
choose(Reading, Ids, [], Asked, Cache) ->
    Edges =
        case {Ids, hinted(Reading)} of
            {[{_, _, _} = Id], [Target]} -> [application_edge(Reading, {Id, Target})];
            {_, []} -> [{tagged(ambiguous, Reading), Target} || Target <- Asked, may_be_blocked(Target)];
            {_, Hinted} -> [{tagged(ambiguous, Reading), Target} || Target <- Hinted]
        end,
    {Edges, false, Cache}.

%% proc_lib:stop/3 does not show its target. Among several monitors it is the one that is stopping.
-spec asking([id()]) -> [id()].
asking([Id]) when element(1, Id) =:= exit -> [{stopping}];
asking(Ids) -> Ids.

-spec ids(reading()) -> [id()].
ids(#{row := {_, _, Evidence, _}, keys := Keys}) when Evidence =:= request; Evidence =:= worker -> Keys;
ids(#{row := {_, _, start, _}} = Reading) -> [tagged(start, Reading)];
ids(Reading) -> [tagged(exit, Reading)].

-spec tagged(atom(), reading()) -> id().
tagged(Tag, #{keys := [Key | _], row := {_, Whom, _, _}}) when Whom =/= all -> erlang:insert_element(1, Key, Tag);
tagged(Tag, _) -> {Tag}.

%% The controller stays free while an application starts. It answers when the master has, so the wait is on that.
-spec application_edge(reading(), edge()) -> edge().
application_edge(#{frames := Frames} = Reading, {_, Target} = Edge) ->
    Masters = [
        Master
     || Target =:= whereis(application_controller),
        <<"{start_application,", Rest/bits>> <- nearby(Frames),
        Name <- existing_atom(hd(binary:split(Rest, <<",">>))),
        {_, Master} <- ets:lookup(ac_tab, {application_master, Name}),
        info(Master, current_function, undefined) =:= {application_master, init_loop, 4}
    ],
    case Masters =/= [] andalso ddbridge_kinds:row(info(Target, current_function, undefined)) of
        none -> {tagged(starting, Reading), hd(Masters)};
        _ -> Edge
    end.

%% Whether a new reading still shows the wait that had this id and target.
-spec holds(reading() | none, id(), target()) -> boolean().
holds(none, _, _) ->
    false;
holds(#{candidates := Candidates, frames := Frames} = Reading, Id, Target) ->
    Same =
        case element(1, Id) of
            unreadable -> Frames =:= [];
            Tag when Tag =:= ambiguous; Tag =:= starting -> Id =:= tagged(Tag, Reading);
            _ -> Frames =/= [] andalso lists:member(Id, ids(Reading))
        end,
    Same andalso (element(1, Id) =:= starting orelse lists:member(Target, Candidates)).

%% In milliseconds: as it was given, or for a `timer' what is left of it.
-spec timeout(reading()) -> non_neg_integer() | undefined.
timeout(#{row := {_, _, _, Where}, frames := Frames}) ->
    Top = top(Frames),
    Found =
        case Where of
            slot ->
                [Ms || not lists:member(<<"infinity">>, Top), Ms <- ddbridge_frames:integers(Top)];
            timer ->
                [Ms || <<"#Ref<", _/bits>> = Slot <- Top, Ms <- time_left(Slot)];
            child_spec ->
                ddbridge_frames:integers([
                    lists:last(binary:split(Before, <<",">>, [global]))
                 || Slot <- Top, [Before, _] <- [binary:split(Slot, [<<",worker,">>, <<",supervisor,">>])]
                ]);
            none ->
                []
        end,
    if Found =:= [] -> undefined; true -> lists:max(Found) end.

-spec time_left(binary()) -> [non_neg_integer()].
time_left(Slot) ->
    try [Ms || Ms <- [erlang:read_timer(list_to_ref(binary_to_list(Slot)))], is_integer(Ms)] catch error:_ -> [] end.

%% The other addresses by which callers may know a process: its name, and its relays with theirs.
-spec known_as(pid()) -> [target()].
known_as(Pid) ->
    Relays = ddbridge_addresses:relays_of(Pid),
    Names = [Name || Name <- [info(Pid, registered_name, [])], is_atom(Name)] ++ [Name || {_, Name} <- Relays],
    [{Name, node()} || Name <- lists:usort(Names)] ++ [Relay || {Relay, _} <- Relays].

%% The candidates that the frames mention. gen_server:call/3 keeps the server's address for its error.
-spec hinted(reading()) -> [target()].
hinted(#{frames := Frames, candidates := Candidates}) ->
    Slots = [Slot || Slot <- nearby(Frames), byte_size(Slot) < 600],
    Named = [whereis(Name) || Slot <- Slots, Name <- existing_atom(Slot)],
    Shown = ddbridge_frames:pids(Slots) ++ ddbridge_frames:pids_within([S || S <- top(Frames), byte_size(S) < 600]),
    Remote = [
        Target
     || {Name, _} = Target <- Candidates,
        <<"{", Rest/bits>> <- Slots,
        existing_atom(hd(binary:split(Rest, <<",">>))) =:= [Name]
    ],
    lists:usort(among(Shown ++ Named, Candidates) ++ Remote).

%% At most 64 candidates, those that could be on a cycle first. A process may monitor thousands.
-spec plausible([target()]) -> [target()].
plausible(Candidates) ->
    {Likely, Others} = lists:partition(fun may_be_blocked/1, Candidates),
    lists:sublist(Likely ++ Others, 64).

-spec may_be_blocked(target()) -> boolean().
may_be_blocked(Target) ->
    case ddbridge_evidence:find(Target) of
        remote -> true;
        undefined -> false;
        Pid -> ddbridge_kinds:row(info(Pid, current_function, undefined)) =/= none
    end.

-spec children(pid()) -> [pid()].
children(Pid) ->
    [Other || Other <- info(Pid, links, []), is_pid(Other), node(Other) =:= node(), info(Other, parent, none) =:= Pid].

-spec among([term()], [target()]) -> [target()].
among(Some, Targets) ->
    Set = maps:from_keys(Some, []),
    [Target || Target <- Targets, is_map_key(Target, Set)].

-spec top([ddbridge_frames:frame()]) -> [ddbridge_frames:slot()].
top([{_, Slots} | _]) -> Slots;
top([]) -> [].

-spec nearby([ddbridge_frames:frame()]) -> [ddbridge_frames:slot()].
nearby(Frames) ->
    [Slot || {_, Slots} <- lists:sublist(Frames, 2), Slot <- Slots].

-spec existing_atom(binary()) -> [atom()].
existing_atom(Text) ->
    try [binary_to_existing_atom(binary:replace(Text, <<"'">>, <<>>, [global]))] catch error:_ -> [] end.

%% One item of process_info/2, or Default if the process has gone.
-spec info(pid(), atom(), term()) -> term().
info(Pid, Item, Default) ->
    case process_info(Pid, Item) of
        {Item, Value} -> Value;
        _ -> Default
    end.
