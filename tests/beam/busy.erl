%% A seeded generator of busy systems that are healthy by construction, and look like deadlocks all the time.
%%
%% A session has three servers of its own, on random nodes. It plays one random move after another on them, and waits
%% for each to finish. In every move B calls A back while A waits, but something other than B ends A's wait.
-module(busy).
-compile([export_all, nowarn_export_all]).
-import(puppet, [do/2, tell/2]).

moves() -> [deferred, noted, forwarded, early, timed_out, crashed, unawaited, entered].

%% Returns a table that counts the finished moves of each kind.
start(Seed, Sessions, Nodes) ->
    Counts = ets:new(counts, [public]),
    [spawn(fun() -> rand:seed(exsss, {Seed, N, 0}), session(Nodes, Counts) end) || N <- lists:seq(1, Sessions)],
    Counts.

session(Nodes, Counts) ->
    Servers = [erpc:call(pick(Nodes), puppet, start, []) || _ <- [a, b, c]],
    [A, B, C] = Servers,
    Move = pick(moves()),
    Me = self(),
    CallBack = fun() -> gen_server:call(A, {echo, x}, infinity), Me ! called_back end,
    Pause = 150 + rand:uniform(600),
    do(A, fun() -> ?MODULE:Move(B, C, CallBack, Pause), ok end),
    receive called_back -> ets:update_counter(Counts, Move, 1, {Move, 0}) end,
    [exit(Server, kill) || Server <- Servers],
    session(Nodes, Counts).

pick(List) -> lists:nth(rand:uniform(length(List)), List).
ask(Server, Handler) -> gen_server:call(Server, {return, Handler}, infinity).
answer_later(From, Pause) -> spawn(fun() -> timer:sleep(Pause), gen_server:reply(From, ok) end).
slowly(Server, Pause) -> do(Server, fun() -> timer:sleep(Pause) end).

%%% Each move runs inside A

deferred(B, _, CallBack, Pause) ->
    ask(B, fun(From, State) -> answer_later(From, Pause), tell(self(), CallBack), {noreply, State#{from => From}} end).

%% While B calls back, its mailbox holds notes that carry A's From.
noted(B, _, CallBack, Pause) ->
    ask(B, fun({Caller, _} = From, State) ->
        answer_later(From, Pause),
        tell(self(), CallBack),
        [self() ! Note || Note <- [{slow, From, warn}, {Caller, From, warn}, {'$gen_cast', From}, From]],
        {noreply, State}
    end).

forwarded(B, C, CallBack, Pause) ->
    ask(B, fun(From, State) ->
        C ! {'$gen_call', From, {do, fun() -> timer:sleep(Pause) end}},
        tell(self(), CallBack),
        {noreply, State}
    end).

%% B still has the From on its stack, and A monitors B, while A waits for C.
early(B, C, CallBack, Pause) ->
    monitor(process, B),
    ask(B, fun(From, State) -> gen_server:reply(From, ok), CallBack(), {noreply, State} end),
    slowly(C, Pause).

timed_out(B, C, CallBack, Pause) ->
    monitor(process, B),
    catch puppet:do(B, fun() -> timer:sleep(100), CallBack() end, 10),
    slowly(C, Pause).

crashed(B, C, CallBack, Pause) ->
    catch do(B, fun() -> tell(C, CallBack), timer:sleep(Pause), exit(self(), kill) end).

unawaited(B, C, CallBack, Pause) ->
    gen_server:send_request(B, {do, CallBack}),
    slowly(C, Pause).

%% A state machine hands the From on, hibernates, and calls back from its state enter call.
entered(B, _, CallBack, Pause) ->
    {ok, Machine} = erpc:call(node(B), gen_statem, start, [?MODULE, CallBack, []]),
    gen_statem:call(Machine, Pause).

callback_mode() -> [handle_event_function, state_enter].
init(CallBack) -> {ok, ready, CallBack}.
handle_event(enter, _, ready, _) -> keep_state_and_data;
handle_event({call, From}, Pause, ready, CallBack) -> answer_later(From, Pause), {next_state, busy, CallBack, [hibernate]};
handle_event(enter, _, busy, CallBack) -> CallBack(), stop.
