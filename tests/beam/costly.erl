%% Scenes whose processes are costly or impossible to read. A stuck scene's members are registered as a and b.
-module(costly).
-compile([export_all, nowarn_export_all]).
-import(puppet, [start/0, start/1, do/2, tell/2]).
-import(scenes, [ask/1]).

table(Size) -> maps:from_list([{N, {row, N, <<"text">>}} || N <- lists:seq(1, Size)]).

%% The state is made inside the server, so that it is never copied.
holding(Name, Make) ->
    Pid = start(Name),
    sys:replace_state(Pid, fun(State) -> State#{held => Make()} end, infinity),
    Pid.

%% Runs Fun under Depth frames that each refer to Shared.
deep(0, _, Fun) -> Fun();
deep(Depth, Shared, Fun) -> {deep(Depth - 1, Shared, Fun), Shared}.

%% A calls B, which calls back from within that request.
nested(A, B, Around) -> tell(A, fun() -> Around(fun() -> do(B, ask(A)) end) end).

%% Each calls the other at the same time, so both requests lie in mailboxes.
crossed(A, B, Around) ->
    [tell(From, fun() -> receive go -> Around(ask(To)) end end) || {From, To} <- [{A, B}, {B, A}]],
    [Pid ! go || Pid <- [A, B]].

plainly(Fun) -> Fun().
sensitively(Fun) -> process_flag(sensitive, true), Fun().
deeply(Fun) -> deep(300, lists:seq(1, 60000), Fun).

flood(Pid, Count, Make) ->
    await_call(Pid),
    lists:foreach(fun(N) -> gen_server:cast(Pid, {event, N, Make()}) end, lists:seq(1, Count)).

await_call(Pid) ->
    case process_info(Pid, [current_function, status]) of
        [{_, {gen, do_call, 4}}, {_, waiting}] -> Pid;
        _ -> timer:sleep(2), await_call(Pid)
    end.

literal() -> persistent_term:put(table, table(10000)), fun() -> persistent_term:get(table) end.

%%% Deadlocks that are proved

large_state() -> crossed(holding(a, fun() -> table(700000) end), start(b), fun plainly/1).
piled_up() -> crossed(A = start(a), start(b), fun plainly/1), flood(A, 300000, fun() -> lists:seq(1, 10) end).
deep_stack() -> nested(start(a), start(b), fun deeply/1).
deep_over_little() -> crossed(start(a), start(b), fun(Call) -> deep(400, small, Call) end).
deep_and_piled_up() -> nested(A = start(a), start(b), fun deeply/1), flood(A, 2000, literal()).
sensitive_caller() -> nested(start(a), start(b), fun sensitively/1).

%% A via name does not show whom it stands for, and A also monitors 200 clients that are blocked on it.
among_clients() ->
    {A, B, Clients} = {start(a), start(b), [start() || _ <- lists:seq(1, 200)]},
    do(A, fun() -> [monitor(process, Client) || Client <- Clients] end),
    nested(A, {via, ?MODULE, B}, fun plainly/1),
    await_call(A),
    [tell(Client, ask(A)) || Client <- Clients].

whereis_name(_) -> whereis(b).

%%% Deadlocks that only --thorough can prove, and one that nothing can

crossed_beside_literal() -> crossed(A = start(a), start(b), fun plainly/1), flood(A, 300, literal()).
deep_among_monitors() -> nested(start(a), start(b), fun(Call) -> monitor(process, start()), deeply(Call) end).
both_sensitive() -> crossed(start(a), start(b), fun sensitively/1).

%%% Healthy: one slow call, and processes whose backtrace would stall the node

huge_integer() -> (1 bsl (400000 + rand:uniform(2))) - 1.
slow(Server) -> fun() -> do(Server, fun puppet:hang/0) end.

deep_over_literal(Far) -> Get = literal(), tell(start(a), fun() -> deep(1000, Get(), slow(Far)) end).
deep_over_table(Far) -> tell(start(a), fun() -> deep(220, table(30000), slow(Far)) end).
integer_in_caller(Far) -> tell(holding(a, fun huge_integer/0), slow(Far)).
integer_among_monitors(Far) -> tell(holding(a, fun huge_integer/0), fun() -> monitor(process, start()), (slow(Far))() end).

integer_in_idle_end(_) ->
    holding(a, fun huge_integer/0),
    spawn(fun() -> gen_server:call(a, {return, fun(_, State) -> {noreply, State} end}, infinity) end).

%% Returns a process that collects the pids whose backtrace or mailbox anyone reads.
note_reads() ->
    Collect = fun Again(Read) ->
        receive
            {trace, _, call, {erlang, process_info, [Pid, _]}} -> Again([Pid | Read]);
            {'$gen_call', From, _} -> gen_server:reply(From, lists:usort(Read)), Again(Read)
        end
    end,
    Collector = spawn(fun() -> Collect([]) end),
    erlang:trace_pattern({erlang, process_info, 2}, [{['_', Item], [], []} || Item <- [backtrace, messages]], [global]),
    erlang:trace(new_processes, true, [call, {tracer, Collector}]),
    Collector.

%% Loads OTP's Module again, with one of its private functions under another name.
rename(Module, Old, New) ->
    {ok, Module, Chunks} = beam_lib:all_chunks(element(2, code:get_object_code(Module))),
    Atoms = binary:replace(proplists:get_value("AtU8", Chunks), atom_to_binary(Old), atom_to_binary(New)),
    {ok, Changed} = beam_lib:build_module(lists:keyreplace("AtU8", 1, Chunks, {"AtU8", Atoms})),
    code:unstick_mod(Module),
    {module, Module} = code:load_binary(Module, "changed", Changed).
