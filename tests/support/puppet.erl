%% A plain gen_server for the tests, which does whatever its messages say. It knows nothing of ddbridge.
-module(puppet).
-behaviour(gen_server).
-export([start/0, start/1, start/2, start_link/1, start_link/2, do/2, do/3, tell/2, through/2, ring/1, ring/2, hang/0]).
-export([init/1, handle_call/3, handle_cast/2, handle_info/2, handle_continue/2, terminate/2]).

%% The state is a map. Its keys `init' and `terminate' may hold funs for those callbacks.
start() -> element(2, {ok, _} = gen_server:start(?MODULE, #{}, [])).
start(Name) -> start(Name, #{}).
start(Name, State) when is_atom(Name) -> start({local, Name}, State);
start(Name, State) -> element(2, {ok, _} = gen_server:start(Name, ?MODULE, State, [])).
start_link(State) -> gen_server:start_link(?MODULE, State, []).
start_link(Name, State) -> gen_server:start_link({local, Name}, ?MODULE, State, []).

%% Runs Fun inside Server's handle_call.
do(Server, Fun) -> do(Server, Fun, infinity).
do(Server, Fun, Timeout) -> gen_server:call(Server, {do, Fun}, Timeout).

%% Runs Fun inside Server's handle_cast.
tell(Server, Fun) -> gen_server:cast(Server, {do, Fun}).

%% Calls the first of Servers, which calls the second, and so on. Python's Hop speaks the same request.
through([First | Rest], Timeout) -> gen_server:call(First, {hop, Rest, Timeout}, Timeout).

%% Deadlocks Servers, and returns the client that is stuck behind them.
ring(Servers) -> ring(Servers, infinity).
ring([First | _] = Servers, Timeout) -> spawn(fun() -> catch through(Servers ++ [First], Timeout) end).

hang() -> receive after infinity -> ok end.

init(State) ->
    process_flag(trap_exit, is_map_key(terminate, State)),
    (maps:get(init, State, fun() -> ok end))(),
    {ok, State}.

handle_call({do, Fun}, _, State) -> {reply, Fun(), State};
handle_call({return, Fun}, From, State) -> Fun(From, State);
handle_call({hop, [], _}, _, State) -> {reply, done, State};
handle_call({hop, Servers, Timeout}, _, State) -> {reply, through(Servers, Timeout), State};
handle_call({echo, Term}, _, State) -> {reply, Term, State}.

handle_cast({do, Fun}, State) -> Fun(), {noreply, State};
handle_cast(_, State) -> {noreply, State}.

handle_info({do, Fun}, State) -> Fun(), {noreply, State};
handle_info(_, State) -> {noreply, State}.

handle_continue(Fun, State) -> Fun(), {noreply, State}.

terminate(_, State) -> (maps:get(terminate, State, fun() -> ok end))().
