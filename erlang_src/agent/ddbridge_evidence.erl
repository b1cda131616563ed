%% Decides whether a process still owes the answer to a wait, so that no one else can give it.
%%
%%   request   the request is in its mailbox, or is the one that it is handling. A `From' that it
%%             keeps in its state is no evidence: another process may have it too.
%%   worker    its outermost frame holds the reference under which it will send its one result
%%   start     it is the waiter's child, and only a child acknowledges its own start
%%   starting  it is the master of an application that is starting, and the controller holds the request
%%   exit      only its death ends the wait, and it lives
%%   stopping  it is in the terminate function of its behaviour
-module(ddbridge_evidence).
-export([owes/2, debtors/4, with_frames/3, find/1, mailbox/2, keys_in/1]).
-export_type([cache/0, proof/0]).

-type proof() :: proved | unproved | ambiguous | unreadable.
%% What was read of each process, and which nodes did not answer. It is good for one round.
-type cache() :: #{term() => term()}.
-type debts() :: #{{pid() | anyone, ddbridge_frames:key()} | stopping => []} | unreadable.

%% The local process at an address. For a relay it is the server behind.
-spec find(ddbridge_waits:target()) -> pid() | undefined | remote.
find({Name, Node}) when Node =:= node() ->
    case whereis(Name) of
        Pid when is_pid(Pid) -> find(Pid);
        _ -> undefined
    end;
find(Pid) when node(Pid) =:= node() -> ddbridge_addresses:server_behind(Pid);
find(_) -> remote.

%% For waits whose targets are on this node.
-spec owes([ddbridge_waits:wait()], cache()) -> {[proof()], cache()}.
owes(Waits, Cache) ->
    lists:mapfoldl(fun({Caller, Id, Target}, Acc) -> owes(Caller, Id, find(Target), Acc) end, Cache, Waits).

-spec owes(pid(), ddbridge_waits:id(), pid() | undefined | remote, cache()) -> {proof(), cache()}.
owes(_, _, Callee, Cache) when not is_pid(Callee) ->
    {unproved, Cache};
owes(Caller, {Word, _, _} = Key, Callee, Cache) when is_integer(Word) ->
    case in_debts([{Caller, Key}, {anyone, Key}], {frames, Callee}, Cache) of
        {proved, _} = Proved ->
            Proved;
        {InFrames, Cache1} ->
            case in_debts([{Caller, Key}], {mailbox, Callee}, Cache1) of
                {unproved, Cache2} -> {InFrames, Cache2};
                Other -> Other
            end
    end;
owes(_, {stopping}, Callee, Cache) ->
    in_debts([stopping], {frames, Callee}, Cache);
owes(Caller, Id, Callee, Cache) ->
    Proof =
        case element(1, Id) of
            start -> proof(ddbridge_waits:info(Callee, parent, none) =:= Caller);
            exit -> proof(is_process_alive(Callee));
            starting -> proof(is_starting_for(Callee, erlang:delete_element(1, Id)));
            ambiguous -> ambiguous;
            _ -> unreadable
        end,
    {Proof, Cache}.

-spec is_starting_for(pid(), tuple()) -> boolean().
is_starting_for(Master, Key) ->
    case ddbridge_frames:read(whereis(application_controller)) of
        {ok, _, Frames} ->
            lists:member(Key, ddbridge_frames:refs_within(ddbridge_frames:slots_in([<<>>], Frames))) andalso
                ddbridge_waits:info(Master, current_function, none) =:= {application_master, init_loop, 4};
        _ ->
            false
    end.

%% Which of Targets owe Caller an answer under one of Ids, and of which that cannot be told.
-spec debtors(pid(), [ddbridge_waits:id()], [ddbridge_waits:target()], cache()) ->
    {[ddbridge_waits:edge()], [ddbridge_waits:target()], cache()}.
debtors(Caller, Ids, Targets, Cache) ->
    Ask = fun(Target, {Owed, Unknown, Acc}) ->
        {Proofs, Acc1} = owes_anywhere(Target, [{Caller, Id, Target} || Id <- narrow(Ids, Target)], Acc),
        case {[Id || {{_, Id, _}, proved} <- Proofs], lists:keymember(unreadable, 2, Proofs)} of
            {[Id | _], _} -> {[{Id, Target} | Owed], Unknown, Acc1};
            {[], true} -> {Owed, [Target | Unknown], Acc1};
            {[], false} -> {Owed, Unknown, Acc1}
        end
    end,
    lists:foldl(Ask, {[], [], Cache}, Targets).

%% Awaiting n tasks gives n ids and n targets; trying every pair would cost n squared.
-spec narrow([ddbridge_waits:id()], ddbridge_waits:target()) -> [ddbridge_waits:id()].
narrow([_, _, _, _, _ | _] = Ids, Target) when node(Target) =:= node() ->
    case debts({frames, Target}) of
        unreadable -> [hd(Ids)];
        Debts -> [Key || {_, Key} <- maps:keys(Debts), lists:member(Key, Ids)]
    end;
narrow(Ids, _) ->
    Ids.

-spec owes_anywhere(ddbridge_waits:target(), [ddbridge_waits:wait()], cache()) ->
    {[{ddbridge_waits:wait(), proof()}], cache()}.
owes_anywhere(Target, Waits, Cache) ->
    Node = if is_pid(Target) -> node(Target); true -> element(2, Target) end,
    {Proofs, Cache1} =
        case Node =:= node() orelse is_map_key(Node, Cache) orelse ddbridge_agent:ask(Node, {owes, Waits}, 1000) of
            _ when Node =:= node() -> owes(Waits, Cache);
            {ok, Answers} when length(Answers) =:= length(Waits) -> {Answers, Cache};
            _ -> {[unreadable || _ <- Waits], Cache#{Node => silent}}
        end,
    {lists:zip(Waits, Proofs), Cache1}.

%% Notes frames that were read anyway, so that a large process is not printed twice.
-spec with_frames(pid(), [ddbridge_frames:frame()], cache()) -> cache().
with_frames(_, [], Cache) -> Cache;
with_frames(Pid, Frames, Cache) -> Cache#{{frames, Pid} => in_frames(Frames)}.

-spec in_debts([term()], {frames | mailbox, pid()}, cache()) -> {proof(), cache()}.
in_debts(Wanted, Where, Cache) ->
    case if is_map_key(Where, Cache) -> map_get(Where, Cache); true -> debts(Where) end of
        unreadable -> {unreadable, Cache#{Where => unreadable}};
        Debts -> {proof(lists:any(fun(Debt) -> is_map_key(Debt, Debts) end, Wanted)), Cache#{Where => Debts}}
    end.

-spec debts({frames | mailbox, pid()}) -> debts().
debts({frames, Pid}) ->
    case ddbridge_frames:read(Pid) of
        {ok, _, Frames} -> in_frames(Frames);
        too_large -> unreadable;
        gone -> #{}
    end;
debts({mailbox, Pid}) ->
    Requests = fun(Messages) ->
        maps:from_keys([{From, Key} || {_, {From, Tag}, _} <- Messages, is_pid(From), Key <- keys_in(Tag)], [])
    end,
    mailbox(Pid, Requests).

-spec in_frames([ddbridge_frames:frame()]) -> debts().
in_frames(Frames) ->
    Callees = lists:droplast([<<>> | [Function || {Function, _} <- Frames]]),
    Handled = [From || {Frame, Callee} <- lists:zip(Frames, Callees), From <- being_handled(Frame, Callee)],
    Requests = lists:flatmap(fun from/1, Handled),
    Results = ddbridge_frames:refs(ddbridge_frames:slots_in(ddbridge_kinds:worker_frames(), Frames)),
    Stopping = [stopping || ddbridge_frames:slots_in(ddbridge_kinds:stopping_frames(), Frames) =/= []],
    maps:from_keys(Requests ++ [{anyone, Key} || Key <- Results] ++ Stopping, []).

%% The `From' of the request that a frame is handling, given the function that it has called.
%% A gen_server's state or message may be a `From' too, and must not be taken for it.
-spec being_handled(ddbridge_frames:frame(), binary()) -> [binary()].
being_handled({<<"gen_server:handle_msg/", _/bits>>, Slots}, <<"gen_server:", Callee/bits>>) when
    binary_part(Callee, 0, 15) =:= <<"try_handle_call">>; binary_part(Callee, 0, 9) =:= <<"terminate">>
->
    %% The request, or the reply, comes first and the `From' next. A request of [] does not show.
    lists:sublist(lists:reverse(froms(lists:sublist(Slots, 2))), 1);
being_handled({<<"gen_server:terminate/", _/bits>>, Slots}, _) ->
    %% The `From' is `undefined' if no call has stopped the server.
    [From || [From] <- [froms(Slots)], not lists:member(<<"undefined">>, Slots)];
being_handled({<<"gen_statem:loop_state_callback/", _/bits>>, Slots}, _) ->
    %% The head of the event list, unless this is a state enter call, when that event is over.
    [hd(binary:split(From, <<"}}">>)) || lists:member(<<"true">>, Slots), <<"[{{call,", From/bits>> <- Slots];
being_handled({<<"gen_event:handle_msg/", _/bits>>, Slots}, _) -> froms(Slots);
being_handled({<<"gen_server2:handle_msg/", _/bits>>, Slots}, _) -> froms(Slots);
being_handled({<<"sys:handle_system_msg/", _/bits>>, Slots}, _) -> froms(Slots);
being_handled(_, _) -> [].

-spec froms([ddbridge_frames:slot()]) -> [binary()].
froms(Slots) ->
    [Slot || <<"{<", _/bits>> = Slot <- Slots, from(Slot) =/= []].

%% `{Pid,Tag}' as text. A reference is unique, so one whose pid cannot be rebuilt is matched by that alone.
-spec from(binary()) -> [{pid() | anyone, ddbridge_frames:key()}].
from(Text) ->
    case binary:split(Text, <<",">>) of
        [Pid, Tag] when byte_size(Tag) < 600 ->
            Caller = hd([Local || Local <- ddbridge_frames:pids_within([Pid]), node(Local) =:= node()] ++ [anyone]),
            [{Caller, Key} || Key <- lists:sublist(ddbridge_frames:refs_within([Tag]), 1)];
        _ ->
            []
    end.

%% Digests a copy of a mailbox, in a process that ends at once and has a heap limit.
-spec mailbox(pid(), fun(([term()]) -> Result)) -> Result | unreadable.
mailbox(Pid, Digest) ->
    Small = ddbridge_waits:info(Pid, memory, 0) =< 64 * 1024 * 1024,
    case ddbridge_waits:info(Pid, message_queue_len, 0) of
        0 ->
            Digest([]);
        _ when Small ->
            {Me, Tag} = {self(), make_ref()},
            Copy = fun() -> Me ! {Tag, Digest(ddbridge_waits:info(Pid, messages, []))} end,
            {_, Ref} = spawn_opt(Copy, [monitor | ddbridge_guest:capped(256)]),
            receive {'DOWN', Ref, process, _, _} -> ok end,
            receive {Tag, Result} -> Result after 0 -> unreadable end;
        _ ->
            unreadable
    end.

%% The key of the reference that identifies a call, from any form of its tag.
-spec keys_in(term()) -> [ddbridge_frames:key()].
keys_in(Ref) when is_reference(Ref) -> [ddbridge_frames:key(Ref)];
keys_in([alias | Tag]) -> keys_in(Tag);
keys_in([Tag | _]) -> keys_in(Tag);
keys_in({Tag, _}) -> keys_in(Tag);
keys_in(_) -> [].

-spec proof(boolean()) -> proved | unproved.
proof(true) -> proved;
proof(false) -> unproved.
