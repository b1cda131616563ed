%% The process that holds a proxied server's name. It keeps each message until the Python monitor has
%% passed it, and it alone delivers them, so when the monitor fails it can release them once and in order.
%%
%% A message reaches the server unchanged. Sending replies back this way would need another `From', and
%% code that answers by hand, with `Pid ! {Tag, Reply}', would then lose them. A tap reports replies instead.
-module(ddbridge_relay).
-export([start_link/2, take/2, retire/1, guard/3]).

-record(relay, {
    name :: atom(),
    server :: pid(),
    watch :: reference(),
    keeper :: pid(),
    supervisors :: [pid()],
    monitor = none :: pid() | none,
    %% Each with its number and the time by which it must be released.
    held = queue:new() :: queue:queue({pos_integer(), integer(), term()}),
    count = 0 :: non_neg_integer()
}).

-spec most_held() -> pos_integer().
most_held() -> 1000.

-spec start_link(atom(), pid()) -> pid().
start_link(Name, Server) ->
    Keeper = self(),
    spawn_link(fun() ->
        process_flag(trap_exit, true),
        Watch = monitor(process, Server),
        loop(#relay{name = Name, server = Server, watch = Watch, keeper = Keeper, supervisors = supervisors(Server)})
    end).

%% Has the relay take the name, if that is safe now.
-spec take(pid(), pid()) -> boolean().
take(Relay, Monitor) ->
    order(Relay, {take, Monitor}, 5000) =:= true.

%% Has it give the name back, and end once no one depends on it.
-spec retire(pid()) -> term().
retire(Relay) ->
    Relay ! {'$ddbridge', none, retire}.

%% A `sys' hook in each supervisor above the server. A supervisor restarts a child at once, and would find
%% the name taken; so before it acts on an exit or an order, the name goes back to the server.
-spec guard(pid(), term(), term()) -> pid() | done.
guard(Relay, {in, Message}, _) when
    element(1, Message) =:= 'EXIT';
    element(1, element(3, Message)) =:= terminate_child;
    element(1, element(3, Message)) =:= restart_child
->
    case order(Relay, yield, 1000) of
        gone -> done;
        _ -> Relay
    end;
guard(Relay, _, _) ->
    Relay.

-spec order(pid(), term(), timeout()) -> term().
order(Relay, Order, Timeout) ->
    Ref = monitor(process, Relay, [{alias, demonitor}]),
    Relay ! {'$ddbridge', Ref, Order},
    Answer =
        receive
            {Ref, Done} -> Done;
            {'DOWN', Ref, process, _, _} -> gone
        after Timeout -> timeout
        end,
    demonitor(Ref, [flush]),
    receive {Ref, _} -> Answer after 0 -> Answer end.

-spec loop(#relay{}) -> no_return().
loop(#relay{held = Held, monitor = Monitor} = Relay) ->
    case queue:peek(Held) of
        {value, {_, Deadline, _}} ->
            case Deadline - erlang:monotonic_time(millisecond) of
                Left when Left > 0 -> receive Message -> loop(handle(Message, Relay)) after Left -> loop(Relay) end;
                _ -> ddbridge_tap:give_up_on(Monitor), loop(release(all, Relay))
            end;
        empty when Monitor =:= none ->
            receive Message -> loop(handle(Message, Relay)) after 500 -> loop(linger(Relay)) end;
        empty ->
            receive Message -> loop(handle(Message, Relay)) end
    end.

-spec handle(term(), #relay{}) -> #relay{}.
handle({'$ddbridge', passed, Number}, Relay) ->
    release(Number, Relay);
handle({'$ddbridge', Asker, {take, Monitor}}, #relay{name = Name, server = Server} = Relay) ->
    Relay1 = if Relay#relay.monitor =:= Monitor -> Relay; true -> install(Monitor, Relay) end,
    Safe = lists:all(fun is_idle/1, Relay#relay.supervisors),
    Asker ! {Asker, Safe andalso move(Name, Server, self(), fun() -> 0 end)},
    Relay1;
handle({'$ddbridge', Asker, yield}, Relay) ->
    Relay1 = give_back(Relay),
    Asker ! {Asker, ok},
    Relay1;
handle({'$ddbridge', _, retire}, Relay) ->
    uninstall(give_back(Relay));
handle({'DOWN', Watch, process, _, Reason}, #relay{watch = Watch} = Relay) ->
    %% Those who monitor or link to the name learn the server's own reason.
    _ = whereis(Relay#relay.name) =:= self() andalso unregister(Relay#relay.name),
    _ = uninstall(Relay),
    exit(Reason);
handle({'EXIT', Keeper, _}, #relay{keeper = Keeper} = Relay) ->
    uninstall(give_back(Relay));
handle({'EXIT', _, Reason} = Signal, #relay{server = Server} = Relay) ->
    case ddbridge_process:info(Server, trap_exit, true) of
        true -> hold(Signal, Relay);
        false -> Relay1 = release(all, Relay), exit(Server, Reason), Relay1
    end;
handle({'$gen_call', {Server, Tag}, _} = Call, #relay{server = Server} = Relay) ->
    case is_calling(Server, Tag) of
        true -> Server ! {'DOWN', if is_list(Tag) -> tl(Tag); true -> Tag end, process, self(), calling_self}, Relay;
        false -> hold(Call, Relay)
    end;
handle(Message, Relay) ->
    hold(Message, Relay).

-spec hold(term(), #relay{}) -> #relay{}.
hold(Message, #relay{monitor = Monitor, held = Held, count = Count, server = Server} = Relay) ->
    Room = case queue:peek(Held) of {value, {First, _, _}} -> Count - First + 1 < most_held(); empty -> true end,
    case Room andalso ddbridge_tap:offer(Monitor, self(), Count + 1, Server, Message) of
        true ->
            Deadline = erlang:monotonic_time(millisecond) + ddbridge_tap:patience(),
            Relay#relay{held = queue:in({Count + 1, Deadline, Message}, Held), count = Count + 1};
        false ->
            Relay1 = release(all, Relay),
            Server ! Message,
            Relay1
    end.

-spec release(pos_integer() | all, #relay{}) -> #relay{}.
release(UpTo, #relay{held = Held, server = Server} = Relay) ->
    case queue:out(Held) of
        {{value, {Number, _, Message}}, Rest} when UpTo =:= all; Number =< UpTo ->
            Server ! Message,
            release(UpTo, Relay#relay{held = Rest});
        _ ->
            Relay
    end.

%% gen:call/4 refuses a call to oneself by comparing pids, which it cannot do through a relay.
-spec is_calling(pid(), term()) -> boolean().
is_calling(Server, Tag) ->
    case process_info(Server, [current_function, monitors]) of
        [{_, {gen, do_call, _}}, {_, Monitors}] -> is_reference(Tag) orelse Monitors =:= [{process, self()}];
        _ -> false
    end.

%%% The name

%% Whatever is still here must reach the server before anything that is sent to it directly.
-spec give_back(#relay{}) -> #relay{}.
give_back(#relay{name = Name, server = Server} = Relay) ->
    Relay1 = release(all, Relay),
    _ = drain(Relay1, 0),
    _ = whereis(Name) =:= self() andalso move(Name, self(), Server, fun() -> drain(Relay1, 0) end),
    Relay1.

-spec drain(#relay{}, non_neg_integer()) -> non_neg_integer().
drain(_, 100000) ->
    100000;
drain(#relay{server = Server, watch = Watch} = Relay, Count) ->
    receive
        Message when
            not is_tuple(Message);
            tuple_size(Message) < 3;
            element(1, Message) =/= '$ddbridge', element(1, Message) =/= 'EXIT', element(2, Message) =/= Watch
        ->
            Server ! Message,
            drain(Relay, Count + 1)
    after 0 -> Count
    end.

%% OTP cannot move a name in one step. With the other schedulers stopped and a fresh time slice, no
%% process runs between the two steps, so none finds the name missing.
-spec move(atom(), pid(), pid(), fun(() -> non_neg_integer())) -> boolean().
move(Name, From, To, Drain) ->
    Priority = process_flag(priority, max),
    _ = erlang:system_flag(multi_scheduling, block_normal),
    try
        in_one_slice(Drain, 100),
        whereis(Name) =:= From andalso unregister(Name) andalso register(Name, To)
    catch
        error:badarg -> false  % The server has ended.
    after
        _ = erlang:system_flag(multi_scheduling, unblock_normal),
        process_flag(priority, Priority)
    end.

-spec in_one_slice(fun(() -> non_neg_integer()), non_neg_integer()) -> ok.
in_one_slice(Drain, Tries) ->
    erlang:yield(),
    case Drain() of
        Count when Count > 100, Tries > 0 -> in_one_slice(Drain, Tries - 1);
        _ -> ok
    end.

%% Ending would tell those who monitor or link to us that the server had ended.
-spec linger(#relay{}) -> #relay{}.
linger(#relay{keeper = Keeper} = Relay) ->
    case process_info(self(), [monitored_by, links, message_queue_len]) of
        [{_, []}, {_, Links}, {_, 0}] when Links =:= []; Links =:= [Keeper] -> exit(normal);
        _ -> Relay
    end.

%%% Hooks

%% A linked parent that is a gen_server and traps exits may restart its child as a supervisor does.
-spec supervisors(pid()) -> [pid()].
supervisors(Pid) ->
    Parent = ddbridge_process:info(Pid, parent, undefined),
    Supervises =
        is_pid(Parent) andalso node(Parent) =:= node() andalso
            ddbridge_process:info(Parent, trap_exit, false) andalso
            lists:member(Parent, ddbridge_process:info(Pid, links, [])) andalso
            ddbridge_eligible:behaviour(Parent) =/= other,
    [Each || Supervises, Each <- [Parent | supervisors(Parent)]].

%% An idle supervisor has installed its guard, and is not between that guard and a restart.
-spec is_idle(pid()) -> boolean().
is_idle(Supervisor) ->
    Idle = fun() ->
        case process_info(Supervisor, [current_function, message_queue_len]) of
            [{_, {gen_server, Function, _}}, {_, 0}] -> lists:prefix("loop", atom_to_list(Function));
            [{_, {erlang, hibernate, _}}, {_, 0}] -> true;
            Other -> Other =:= undefined
        end
    end,
    Idle() orelse receive after 5 -> Idle() end.

-spec install(pid(), #relay{}) -> #relay{}.
install(Monitor, #relay{name = Name, server = Server, supervisors = Supervisors} = Relay) ->
    _ = uninstall(Relay),
    ddbridge_tap:send(Monitor, {proxied, Server, self(), Name}),
    debug(Server, {install, {{ddbridge, self()}, fun ddbridge_tap:replies/3, Monitor}}),
    _ = [debug(Each, {install, {{ddbridge, self()}, fun ddbridge_relay:guard/3, self()}}) || Each <- Supervisors],
    Relay#relay{monitor = Monitor}.

-spec uninstall(#relay{}) -> #relay{}.
uninstall(#relay{monitor = none} = Relay) ->
    Relay;
uninstall(#relay{server = Server, supervisors = Supervisors} = Relay) ->
    _ = [debug(Each, {remove, {ddbridge, self()}}) || Each <- [Server | Supervisors]],
    Relay#relay{monitor = none}.

%% sys:install/2 without the wait, since the process may be stuck. Its answer goes to a closed alias.
-dialyzer({no_improper_lists, debug/2}).
-spec debug(pid(), term()) -> ok.
debug(Pid, Command) ->
    Closed = alias(),
    true = unalias(Closed),
    Pid ! {system, {self(), [alias | Closed]}, {debug, Command}},
    ok.
