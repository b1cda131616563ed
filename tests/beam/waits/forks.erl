%% Other libraries' behaviours and supervisors. This module is also the callback module of the state machines.
-module(forks).
-compile([export_all, nowarn_export_all]).
-import(scenes, [ask/1]).

servers() -> [p1_server, gen_server2].
machines() -> [gen_fsm, p1_fsm].

stuck() ->
    [{Scene, Behaviour} || Scene <- [in_hand, in_mailbox], Behaviour <- servers() ++ machines()] ++
        [{in_own_queue, Behaviour} || Behaviour <- [p1_fsm | servers()]] ++
        [{Scene, Module} || Scene <- [one_child, all_children], Module <- [supervisor2, renamed_supervisor]].
suspected() ->
    [{Scene, Behaviour} || Scene <- [from_as_state, queue_as_state], Behaviour <- servers() ++ machines()] ++ [namesake].
healthy() -> [{slow, Behaviour} || Behaviour <- servers() ++ machines()] ++ [{slow_child, supervisor2}].

start(Behaviour) -> element(2, {ok, _} = Behaviour:start(?MODULE, Behaviour, [])).

call(Behaviour, Pid, Request) ->
    case lists:member(Behaviour, servers()) of
        true -> Behaviour:call(Pid, Request, infinity);
        false -> Behaviour:sync_send_event(Pid, Request, infinity)
    end.

caller(Behaviour, Callee, Request) ->
    Server = puppet:start(),
    puppet:tell(Server, fun() -> call(Behaviour, Callee, Request(ask(Server))), ok end),
    Server.

has_mail(Pid, Count) -> staging:until(fun() -> process_info(Pid, message_queue_len) =:= {message_queue_len, Count} end).
hold(Pid) -> Me = self(), Pid ! {do, fun() -> Me ! held, receive {go, Then} -> Then() end end}, receive held -> ok end.

in_hand(Behaviour) ->
    Callee = start(Behaviour),
    [{caller(Behaviour, Callee, fun(Ask) -> {do, Ask} end), call}, {Callee, call}].

in_mailbox(Behaviour) ->
    Callee = start(Behaviour),
    hold(Callee),
    Server = caller(Behaviour, Callee, fun(_) -> {do, fun() -> ok end} end),
    has_mail(Callee, 1),
    Callee ! {go, ask(Server)},
    [{Server, call}, {Callee, call}].

%% The server moves all of its mail to its own queue, and blocks on the first message.
in_own_queue(Behaviour) -> in_own_queue(Behaviour, start(Behaviour)).

in_own_queue(Behaviour, Callee) ->
    hold(Callee),
    Server = puppet:start(),
    [Callee ! Message || Message <- [{do, ask(Server)} | lists:duplicate(300, {do, fun() -> ok end})]],
    puppet:tell(Server, fun() -> call(Behaviour, Callee, {do, fun() -> ok end}) end),
    has_mail(Callee, 302),
    Callee ! {go, fun() -> ok end},
    [{Server, call}, {Callee, call}].

%% The reply is deferred, and the state looks like a request in hand or like the behaviour's own queue.
keeping(Behaviour, Keep) ->
    {Callee, Me} = {start(Behaviour), self()},
    Server = caller(Behaviour, Callee, fun(_) -> {keep, fun(From) -> Me ! kept, Keep(From) end} end),
    receive kept -> Callee ! {do, ask(Server)} end,
    [{Server, call}, {Callee, call}].

%% The state is more than the VM prints, and hides the queue that follows it.
behind_large_state(Behaviour) ->
    Callee = start(Behaviour),
    Behaviour:call(Callee, {keep, fun(From) -> Behaviour:reply(From, ok), lists:duplicate(200000, row) end}),
    in_own_queue(Behaviour, Callee).

from_as_state(Behaviour) -> keeping(Behaviour, fun(From) -> From end).
queue_as_state(Behaviour) -> keeping(Behaviour, fun(From) -> queue:from_list([{'$gen_call', From, x}]) end).

slow(Behaviour) ->
    Server = caller(Behaviour, start(Behaviour), fun(_) -> {do, fun puppet:hang/0} end),
    spawn(ask(Server)),
    [{Server, call}].

%%% Supervisors

%% Loads a module under another name, which is how most forks begin. The atom `supervisor' is also a type of child, so
%% the name is replaced only where that module starts itself.
fork(Original, Name) ->
    {ok, {_, [{_, {_, Forms}}]}} = beam_lib:chunks(code:which(Original), [abstract_code]),
    Rename = fun
        ({attribute, At, module, _}) -> {attribute, At, module, Name};
        ({function, _, Function, _, _} = Form) when Function =:= start_link; Original =/= supervisor ->
            replace(Form, Original, Name);
        (Form) -> Form
    end,
    erlang:module_loaded(Name) orelse code:load_binary(Name, "", element(3, compile:forms(lists:map(Rename, Forms)))).

replace({atom, At, Old}, Old, New) -> {atom, At, New};
replace(Tuple, Old, New) when is_tuple(Tuple) -> list_to_tuple(replace(tuple_to_list(Tuple), Old, New));
replace(List, Old, New) when is_list(List) -> [replace(Each, Old, New) || Each <- List];
replace(Other, _, _) -> Other.

%% This scene needs Elixir.
dynamic_fork(Module) ->
    fork('Elixir.DynamicSupervisor', Module),
    {ok, Sup} = Module:start_link([{strategy, one_for_one}]),
    unlink(Sup),
    {ok, Child} = Module:start_child(Sup, behaviours:child(#{terminate => fun() -> Module:count_children(Sup) end})),
    spawn(fun() -> Module:terminate_child(Sup, Child) end),
    [{Sup, shutdown_all}, {Child, call}].

supervised(Module, Strategy, Terminate) ->
    Module =:= renamed_supervisor andalso fork(supervisor, Module),
    Spec = fun(Arguments) -> {child, {puppet, start_link, Arguments}, transient, 600000, worker, []} end,
    {ok, Sup} = Module:start_link(?MODULE, {{Strategy, 1, 1}, [Spec([]) || Strategy =:= simple_one_for_one]}),
    unlink(Sup),
    Arguments = [#{terminate => fun() -> Terminate(Sup) end}],
    {ok, Child} = Module:start_child(Sup, if Strategy =:= simple_one_for_one -> Arguments; true -> Spec(Arguments) end),
    spawn(fun() -> gen_server:stop(Sup) end),
    {Sup, Child}.

one_child(Module) ->
    {Sup, Child} = supervised(Module, one_for_one, fun Module:count_children/1),
    [{Sup, shutdown}, {Child, call}].

all_children(Module) ->
    {Sup, Child} = supervised(Module, simple_one_for_one, fun Module:count_children/1),
    [{Sup, shutdown_all}, {Child, call}].

slow_child(Module) -> [{element(1, supervised(Module, one_for_one, fun(_) -> puppet:hang() end)), shutdown}].

%% This function has the name of a supervisor's, but another message ends its wait too.
namesake(_) ->
    staging:inside(exit, fun(Ask) -> {ok, Child} = puppet:start_link(#{terminate => Ask}), {ok, shutdown(Child)} end).

shutdown(Child) ->
    Ref = monitor(process, Child),
    exit(Child, shutdown),
    receive {'DOWN', Ref, _, Child, _} -> ok; cancel -> ok end.

%%% Callbacks

init({_Flags, _Children} = Supervisor) -> {ok, Supervisor};
init(Behaviour) -> case lists:member(Behaviour, servers()) of true -> {ok, none}; false -> {ok, only, none} end.

handle_call({do, Fun}, _, State) -> {reply, Fun(), State};
handle_call({keep, Keep}, From, _) -> {noreply, Keep(From)}.
handle_info({do, Fun}, State) -> Fun(), {noreply, State}.

only({do, Fun}, _, Data) -> {reply, Fun(), only, Data};
only({keep, Keep}, From, _) -> {next_state, only, Keep(From)}.
handle_info({do, Fun}, only, Data) -> Fun(), {next_state, only, Data}.
