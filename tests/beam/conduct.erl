%% One suite of gen_server behaviour. Each case returns what it saw, free of pids and references,
%% so that the results for a plain and a proxied server can be compared.
-module(conduct).
-compile([export_all, nowarn_export_all]).

cases() ->
    [replies, order_per_sender, many_senders, timeout_and_late_reply, caught_timeout_inside, deferred_reply,
     hand_made_reply, caller_identity, continue, hibernation, idle_timeout, plain_messages, requests, system_messages,
     calling_self, multi_call, crash, crash_with_queued_calls, bad_return, stop, stop_with_reply, monitor_by_name, link,
     exit_signal, trapped_exit, kill, restarts, restarts_with_sibling, terminate_and_restart_child, identity,
     order_across_addresses, exit_lookalike, restart_by_hand].

%% Runs Case in a fresh process against the server `subject', which Way has started under a supervisor.
run(Case, Way) ->
    {_, Ref} = spawn_monitor(fun() -> ready(Way), exit({seen, scrub(catch ?MODULE:Case(Way))}) end),
    receive {'DOWN', Ref, process, _, Result} -> Result end.

%% Way is `plain', `live' for a server that is proxied by name, or `from_start' for one from module ddbridge.
module(from_start) -> ddbridge;
module(_) -> gen_server.

setup(Way) ->
    Module = module(Way),
    Child = fun(Name) -> #{id => Name, start => {Module, start_link, [{local, Name}, puppet, #{}, []]}} end,
    %% A restart that finds the name taken is tried again, so only the count of starts shows it.
    Counted = (Child(subject))#{start := {?MODULE, counted, [maps:get(start, Child(subject))]}},
    persistent_term:put(refused, counters:new(1, [])),
    register(top, behaviours:supervisor(one_for_all, [Child(sibling), Counted])).

counted({M, F, A}) ->
    case apply(M, F, A) of
        {ok, _} = Started -> Started;
        Refused -> counters:add(persistent_term:get(refused), 1, 1), Refused
    end.

refused() -> counters:get(persistent_term:get(refused), 1).
server() -> element(2, lists:keyfind(subject, 1, supervisor:which_children(top))).

%% Waits until the server `subject' runs, with a hook unless it is a plain one, and returns it.
ready(Way) ->
    Server = server(),
    case is_pid(Server) andalso is_process_alive(Server) andalso (Way =:= plain orelse hooks(Server) > 0) of
        true -> Server;
        false -> timer:sleep(5), ready(Way)
    end.

%% Counts the `sys' hooks of a server. One that has ended has none.
hooks(Server) ->
    try sys:get_status(Server, infinity) of
        {status, _, _, [_, _, _, Debug, _]} -> length(Debug)
    catch
        exit:_ -> 0
    end.

scrub(Term) when is_pid(Term); is_reference(Term); is_function(Term) -> opaque;
scrub([{_, _, _, [{file, _} | _]} = Top | _]) -> {stack, element(1, Top), element(2, Top)};
scrub([Head | Tail]) -> [scrub(Head) | scrub(Tail)];
scrub(Term) when is_tuple(Term) -> list_to_tuple(scrub(tuple_to_list(Term)));
scrub(Term) -> Term.

call(Request) -> catch gen_server:call(subject, Request).
do(Fun) -> call({do, Fun}).
return(Fun) -> call({return, Fun}).
note(Item) -> fun() -> put(log, [Item | case get(log) of undefined -> []; Log -> Log end]), ok end.
log() -> do(fun() -> lists:reverse(erase(log)) end).
next() -> receive Message -> Message after 5000 -> nothing end.
rest() -> receive Message -> [Message | rest()] after 50 -> [] end.

replies(_) -> [call({echo, Term}) || Term <- [1, <<"two">>, {'$ddbridge', passed, 3}, lists:seq(1, 300)]].

order_per_sender(_) ->
    Ways = {fun(F) -> puppet:tell(subject, F) end, fun(F) -> subject ! {do, F} end, fun do/1},
    [(element(1 + (N rem 97) div 48, Ways))(note(N)) || N <- lists:seq(1, 3000)],
    log() =:= lists:seq(1, 3000).

many_senders(_) ->
    Me = self(),
    Send = fun(S) -> [puppet:tell(subject, note({S, N})) || N <- lists:seq(1, 500)], Me ! do(fun() -> ok end) end,
    [spawn(fun() -> Send(S) end) || S <- lists:seq(1, 8)],
    [next() || _ <- lists:seq(1, 8)],
    Log = log(),
    lists:usort([[N || {From, N} <- Log, From =:= S] =:= lists:seq(1, 500) || S <- lists:seq(1, 8)]).

order_across_addresses(_) ->
    Addresses = {subject, server(), {subject, node()}},
    [puppet:tell(element(1 + N rem 3, Addresses), note(N)) || N <- lists:seq(1, 300)],
    log() =:= lists:seq(1, 300).

identity(_) ->
    Server = server(),
    Links = fun(Pid) -> lists:sort(element(2, process_info(Pid, links))) end,
    {whereis(subject) =:= Server, process_info(Server, [registered_name, monitored_by]),
     Links(Server) =:= [whereis(top)], supervisor:count_children(top), hooks(top)}.

%% A message that only looks like an exit signal ends nobody.
exit_lookalike(_) -> subject ! {'EXIT', self(), fake}, call({echo, alive}).

timeout_and_late_reply(_) ->
    {catch puppet:do(subject, fun() -> timer:sleep(100) end, 20), call({echo, after_it}), rest()}.

caught_timeout_inside(Way) ->
    Module = module(Way),
    Slow = fun() -> [catch Module:call(To, {do, fun() -> timer:sleep(60) end}, Ms)
                     || {To, Ms} <- [{sibling, 10}, {nobody, 10}, {{x, 'no@127.0.0.1'}, 4000}]] end,
    {[element(1, Why) || {'EXIT', Why} <- do(Slow)], do(fun() -> Module:call(sibling, {echo, 1}) end), do(fun rest/0)}.

deferred_reply(_) ->
    return(fun(From, S) -> spawn(fun() -> timer:sleep(20), gen_server:reply(From, later) end), {noreply, S} end).
hand_made_reply(_) -> return(fun({Pid, Tag}, S) -> Pid ! {Tag, by_hand}, {noreply, S} end).
caller_identity(_) -> Me = self(), return(fun({Pid, _}, S) -> {reply, Pid =:= Me, S} end).
continue(_) -> return(fun(_, S) -> {reply, ok, S, {continue, note(continued)}} end), do(note(next)), log().

hibernation(_) ->
    return(fun(_, S) -> {reply, ok, S, hibernate} end),
    timer:sleep(50),
    {process_info(server(), current_function), call({echo, awake})}.

idle_timeout(_) ->
    Me = self(),
    sys:install(subject, {spy, fun(_, {in, timeout}, _) -> Me ! timed_out, done; (S, _, _) -> S end, none}),
    return(fun(_, S) -> {reply, ok, S, 10} end),
    next().

plain_messages(_) ->
    Me = self(),
    subject ! {do, fun() -> Me ! first end},
    erlang:send_after(5, subject, {do, fun() -> Me ! by_timer end}),
    {next(), next()}.

requests(_) ->
    [A, B] = [gen_server:send_request(subject, {echo, N}) || N <- [a, b]],
    {gen_server:receive_response(B, 5000), gen_server:wait_response(A, 5000)}.

system_messages(_) ->
    Before = sys:get_state(subject),
    sys:replace_state(subject, fun(State) -> State#{mark => 1} end),
    sys:suspend(subject),
    Suspended = catch gen_server:call(subject, {echo, x}, 20),
    sys:resume(subject),
    {Before, Suspended, sys:get_state(subject), element(3, sys:get_status(subject))}.

calling_self(Way) -> do(fun() -> catch (module(Way)):call(subject, {echo, x}) end).

multi_call(_) ->
    {Replies, Bad} = gen_server:multi_call([node()], subject, {echo, x}, 5000),
    {[Reply || {_, Reply} <- Replies], Bad}.

crash(_) -> do(fun() -> lists:nth(0, []) end).
bad_return(_) -> return(fun(_, _) -> nonsense end).

crash_with_queued_calls(_) ->
    Requests = [gen_server:send_request(subject, {do, fun() -> timer:sleep(20), exit(boom) end}) || _ <- [1, 2, 3]],
    [gen_server:receive_response(Request, 5000) || Request <- Requests].

stop(_) -> Server = server(), {gen_server:stop(subject, {shutdown, asked}, 5000), is_process_alive(Server)}.
stop_with_reply(_) -> {return(fun(_, S) -> {stop, normal, bye, S} end), rest()}.
monitor_by_name(_) ->
    monitor(process, subject), puppet:tell(subject, fun() -> exit(why) end), setelement(4, next(), name).

link(_) ->
    process_flag(trap_exit, true),
    erlang:link(whereis(subject)),
    puppet:tell(subject, fun() -> exit(why) end),
    next().

watch_server() -> monitor(process, server()).

exit_signal(_) -> watch_server(), exit(whereis(subject), normal), exit(whereis(subject), signalled), next().
kill(_) -> watch_server(), exit(whereis(subject), kill), next().

trapped_exit(_) ->
    Me = self(),
    do(fun() -> process_flag(trap_exit, true) end),
    sys:install(subject, {spy, fun(_, {in, {'EXIT', _, _} = M}, _) -> Me ! M, done; (S, _, _) -> S end, none}),
    exit(whereis(subject), signalled),
    {next(), do(fun() -> process_flag(trap_exit, false) end)}.

again(Way, Times, Harm) ->
    [begin Old = ready(Way), Ref = monitor(process, Old), Harm(Old), receive {'DOWN', Ref, _, _, _} -> ok end end
     || _ <- lists:seq(1, Times)],
    ready(Way),
    {refused(), call({echo, back})}.

restarts(Way) -> again(Way, 8, fun(Server) -> exit(Server, kill) end).
restarts_with_sibling(Way) -> again(Way, 5, fun(_) -> exit(whereis(sibling), kill) end).

terminate_and_restart_child(Way) ->
    again(Way, 5, fun(_) -> supervisor:terminate_child(top, subject), supervisor:restart_child(top, subject) end).

%% No supervisor takes part here: the name must be free at the moment that the server is down.
restart_by_hand(Way) ->
    Restart = fun() ->
        Ref = monitor(process, ready(Way)),
        sys:suspend(top),
        exit(whereis(subject), kill),
        receive {'DOWN', Ref, _, _, _} -> ok end,
        {Outcome, StandIn} = gen_server:start({local, subject}, puppet, #{}, []),
        catch gen_server:stop(StandIn),
        sys:resume(top),
        Outcome
    end,
    [Restart() || _ <- lists:seq(1, 3)].

%%% Load for the fail-open tests

%% Senders mix numbered casts and calls until told to stop; the server checks each sender's order.
start_load(Name, Senders) ->
    Me = self(),
    [spawn_link(fun() -> Me ! {self(), send(Name, 1)} end) || _ <- lists:seq(1, Senders)].

send(Name, Number) ->
    Me = self(),
    Count = fun() -> case put(Me, Number) of Last when Last =:= Number - 1; Number =:= 1 -> ok end end,
    case Number rem 4 of
        0 -> puppet:do(Name, Count);
        _ -> puppet:tell(Name, Count)
    end,
    receive stop -> {Number, puppet:do(Name, fun() -> get(Me) end)}
    after 0 -> send(Name, Number + 1)
    end.

%% Returns for each sender how many messages it sent, and how many arrived.
stop_load(Pids) -> [begin Pid ! stop, receive {Pid, Result} -> Result end end || Pid <- Pids].
handled(Name) -> puppet:do(Name, fun() -> lists:sum([N || {Pid, N} <- get(), is_pid(Pid)]) end).
