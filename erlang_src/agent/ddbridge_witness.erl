%% This node's part in confirming a cycle; bridge/detect/confirm.py has the argument.
-module(ddbridge_witness).
-export([attest/2, look/1]).

-type wait() :: ddbridge_waits:wait().
-type answer() :: {ok, [{ddbridge_evidence:proof(), ddbridge_describe:member()}]} | {ended, wait()} | {error, term()}.

%% Each pair is a wait on a process here, and the wait that this process is in.
-spec attest(node(), [{wait(), wait()}]) -> answer().
attest(CallersNode, Pairs) ->
    case prove(Pairs, []) of
        {ok, Proofs} ->
            Waits = [Wait || {Wait, _} <- Pairs],
            %% Asked from here, the last look travels behind any reply that the callees have sent.
            case CallersNode =:= node() orelse ddbridge_agent:ask(CallersNode, {look, Waits}, 15000) of
                true -> combine(Proofs, look(Waits));
                Answer -> combine(Proofs, Answer)
            end;
        Ended ->
            Ended
    end.

-spec prove([{wait(), wait()}], [ddbridge_evidence:proof()]) -> {ok, [ddbridge_evidence:proof()]} | {ended, wait()}.
prove([{Wait, {Callee, _, _} = Onward} | Rest], Proofs) ->
    case reading(Onward) of
        #{frames := Frames} ->
            %% A name may have moved to another process since the call was made.
            Same = ddbridge_evidence:find(element(3, Wait)) =:= Callee,
            {[Proof], _} = ddbridge_evidence:owes([Wait], ddbridge_evidence:with_frames(Callee, Frames, #{})),
            prove(Rest, [if Same -> Proof; true -> unproved end | Proofs]);
        none ->
            {ended, Onward}
    end;
prove([], Proofs) ->
    {ok, lists:reverse(Proofs)}.

-spec combine([ddbridge_evidence:proof()], term()) -> answer().
combine(Proofs, {ok, Rows}) ->
    Both = lists:zip(Proofs, Rows),
    {ok, [{if Sight =:= proved -> Proof; true -> Sight end, Member} || {Proof, {Sight, Member}} <- Both]};
combine(_, Other) ->
    Other.

%% The last look at callers: each must be in the same wait, with no answer waiting to be taken.
-spec look([wait()]) -> answer().
look(Waits) ->
    look(Waits, []).

-spec look([wait()], [{ddbridge_evidence:proof(), ddbridge_describe:member()}]) -> answer().
look([{Pid, _, _} = Wait | Rest], Rows) ->
    %% The first question is handled together with the signals ahead of it, so its answer may not show them.
    _ = process_info(Pid, current_function),
    Asleep = falls_asleep(Pid, 25),
    Unanswered = Asleep andalso not is_multi_call(Pid) orelse ddbridge_evidence:mailbox(Pid, answers(Wait)),
    case reading(Wait) of
        none ->
            {ended, Wait};
        Reading ->
            case sight(Unanswered, Wait, Reading) of
                ended -> {ended, Wait};
                Sight -> look(Rest, [{Sight, ddbridge_describe:waiting(Reading)} | Rows])
            end
    end;
look([], Rows) ->
    {ok, lists:reverse(Rows)}.

%% A process that sleeps in a receive has tried every message in its mailbox.
-spec falls_asleep(pid(), non_neg_integer()) -> boolean().
falls_asleep(Pid, Tries) ->
    case process_info(Pid, [status, current_function]) of
        [{status, waiting}, _] -> true;
        [_, _] when Tries > 0 -> receive after 2 -> falls_asleep(Pid, Tries - 1) end;
        _ -> false
    end.

%% multi_call takes its replies in a fixed order, so it sleeps with later ones in its mailbox.
-spec is_multi_call(pid()) -> boolean().
is_multi_call(Pid) ->
    case ddbridge_kinds:row(ddbridge_waits:info(Pid, current_function, undefined)) of
        {multi_call, _, _, _} -> true;
        _ -> false
    end.

%% Finds the tags of the messages that could end a wait.
-spec answers(wait()) -> fun(([term()]) -> [term()]).
answers({_, Id, Target}) ->
    Ends = fun
        ({Tag, _}) -> lists:member(Id, ddbridge_evidence:keys_in(Tag));
        ({Signal, Pid, _}) -> Pid =:= Target andalso lists:member(Signal, [ack, nack, 'EXIT']);
        ({_, _, process, Pid, _}) -> Pid =:= Target;
        (_) -> false
    end,
    fun(Messages) -> [element(1, Message) || Message <- Messages, Ends(Message)] end.

-spec sight(true | unreadable | [term()], wait(), ddbridge_waits:reading()) -> proved | unreadable | ended.
sight(true, _, _) ->
    proved;
sight(unreadable, _, _) ->
    unreadable;
sight(Tags, {_, _, Target}, Reading) ->
    case lists:any(fun(Tag) -> is_from(Tag, Target, Reading) end, Tags) of
        true -> ended;
        false -> proved
    end.

%% Whether the reply with this tag is Target's. From OTP 26 on, only the frame ties a tag to a node.
-spec is_from(term(), ddbridge_waits:target(), ddbridge_waits:reading()) -> boolean().
is_from({_, From}, {_, Node}, #{row := {multi_call, _, _, _}}) ->
    From =:= Node;
is_from([[alias | _] | Monitor], {_, Node}, #{row := {multi_call, _, _, _}, frames := [{_, Slots} | _]}) ->
    Pairs = [<<(atom_to_binary(Node))/binary, Quote/binary, "|", (list_to_binary(ref_to_list(Monitor)))/binary>>
             || Quote <- [<<>>, <<"'">>]],
    lists:any(fun(Slot) -> binary:match(Slot, Pairs) =/= nomatch end, Slots);
is_from(_, _, _) ->
    true.

%% The reading of a process that is still in this wait. The sweep must not go on believing in one that is not.
-spec reading(wait()) -> ddbridge_waits:reading() | none.
reading({Pid, Id, Target}) ->
    Reading = if node(Pid) =:= node() -> ddbridge_waits:read(Pid); true -> none end,
    case ddbridge_waits:holds(Reading, Id, Target) of
        true ->
            Reading;
        false ->
            ddbridge_agent:forget(Pid),
            none
    end.
