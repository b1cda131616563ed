%% An application that is flooded, crashed, restarted and stopped. Each step returns only what OTP guarantees for
%% a plain server, so a proxied one must give exactly the same results.
%%
%% The server `journal' writes numbered lines to a table. The server `session' starts after it, and so stops
%% before it, and sends it some last lines from terminate/2.
-module(upheaval).
-compile([export_all, nowarn_export_all]).

last_lines() -> 10.

%% Layout is `flat', or `nested' to give each of the two servers a supervisor of its own.
boot(Way, Strategy, Layout) ->
    Me = self(),
    spawn(fun() -> Me ! ets:new(lines, [named_table, public]), puppet:hang() end),
    receive lines -> ok end,
    ok = application:load({application, shop, [{mod, {?MODULE, {Way, Strategy, Layout}}}]}),
    ok = application:start(shop).

%% Runs one step, and returns its result with how often the journal started, and found its name taken.
step(Step) ->
    ets:delete_all_objects(lines),
    Result = run(Step),
    #{result => Result, disorder => count(disorder), starts => count(starts), name_taken => count(name_taken)}.

run({flood, Senders, Lines}) ->
    await(flood(Senders, Lines)),
    written();
%% A crash loses whatever is in the mailbox, so the number of lines that were written is not compared.
run({crash, How, Senders, Lines}) ->
    Journal = whereis(journal),
    Ref = monitor(process, Journal),
    Flood = flood(Senders, Lines),
    case How of
        exit -> gen_server:cast(journal, crash);
        kill -> exit(Journal, kill)
    end,
    Reason = receive {'DOWN', Ref, _, _, Why} -> Why end,
    await(Flood),
    await_restart(journal, Journal),
    Reason;
run({sibling_exit, Senders, Lines}) ->
    Session = whereis(session),
    Flood = flood(Senders, Lines),
    exit(Session, kill),
    await(Flood),
    await_restart(session, Session);
run({stop, How, Lines}) ->
    [gen_server:cast(journal, {line, self(), Number}) || Number <- lists:seq(1, Lines)],
    stop_and_start(How).

%% Returns how many lines had been written when the stop returned, and whether the start at once after it worked.
stop_and_start(application) ->
    ok = application:stop(shop),
    {count(written), application:start(shop)};
stop_and_start(supervisor) ->
    ok = gen_server:stop(top),
    Written = count(written),
    await_true(fun() -> not lists:keymember(shop, 1, application:which_applications()) end),
    {Written, application:start(shop)};
stop_and_start(children) ->
    [ok = supervisor:terminate_child(top, Id) || Id <- [session, journal]],
    {count(written), [element(1, supervisor:restart_child(top, Id)) || Id <- [journal, session]]}.

%% Each sender mixes casts, plain messages and a few calls, by name and by pid.
flood(Senders, Lines) ->
    Journal = whereis(journal),
    Send = fun() -> lists:foreach(fun(Number) -> catch send(Journal, Number) end, lists:seq(1, Lines)) end,
    [element(2, spawn_monitor(Send)) || _ <- lists:seq(1, Senders)].

send(_, Number) when Number rem 5000 =:= 1 -> gen_server:call(journal, {line, self(), Number}, infinity);
send(Journal, Number) when Number rem 7 =:= 0 -> Journal ! {line, self(), Number};
send(_, Number) -> gen_server:cast(journal, {line, self(), Number}).

await(Refs) -> [receive {'DOWN', Ref, _, _, normal} -> ok end || Ref <- Refs].

%% A supervisor answers only when it has finished a restart.
await_restart(Name, Old) ->
    await_true(fun() -> not lists:member(whereis(Name), [undefined, Old]) end),
    supervisor:count_children(top),
    written(),
    restarted.

await_true(Probe) -> Probe() orelse begin timer:sleep(2), await_true(Probe) end.

written() -> gen_server:call(journal, written, infinity).
count(Key) -> ets:update_counter(lines, Key, 0, {Key, 0}).
add(Key) -> ets:update_counter(lines, Key, 1, {Key, 0}).

%%% The application, its supervisors and its servers

start(normal, Options) -> supervisor:start_link({local, top}, ?MODULE, {top, Options}).
stop(_) -> ok.

start_server(Way, Name) ->
    Started = (conduct:module(Way)):start_link({local, Name}, ?MODULE, Name, []),
    case Started of
        {ok, _} -> Name =:= journal andalso add(starts);
        _ -> add(name_taken)
    end,
    Started.

child(Way, flat, Name) ->
    #{id => Name, start => {?MODULE, start_server, [Way, Name]}, shutdown => infinity};
child(Way, nested, Name) ->
    #{id => Name, start => {supervisor, start_link, [?MODULE, {above, child(Way, flat, Name)}]}, type => supervisor}.

init({top, {Way, Strategy, Layout}}) ->
    {ok, {#{strategy => Strategy, intensity => 100}, [child(Way, Layout, Name) || Name <- [journal, session]]}};
%% This supervisor gives up at the first exit, which leaves the restart to the one above it.
init({above, Child}) ->
    {ok, {#{intensity => 0}, [Child]}};
init(Name) ->
    process_flag(trap_exit, true),
    {ok, Name}.

handle_call(written, _, Name) -> {reply, count(written), Name};
handle_call(Line, _, Name) -> write(Line), {reply, ok, Name}.

handle_cast(crash, _) -> exit(bad_line);
%% This stops the node as SIGTERM does. The journal's last act is to write its count to the file.
handle_cast({stop_node, File}, Name) -> ets:insert(lines, {file, File}), init:stop(), {noreply, Name};
handle_cast(Line, Name) -> write(Line), {noreply, Name}.

handle_info(Line, Name) -> write(Line), {noreply, Name}.

%% A line is out of order if its number is not above that of its sender's last one.
write({line, Sender, Number}) ->
    case put(Sender, Number) of
        Last when is_integer(Last), Last >= Number -> add(disorder);
        _ -> ok
    end,
    add(written).

terminate(_, session) -> [gen_server:cast(journal, {line, self(), Number}) || Number <- lists:seq(1, last_lines())];
terminate(_, journal) -> [file:write_file(F, integer_to_list(count(written))) || {_, F} <- ets:lookup(lines, file)].
