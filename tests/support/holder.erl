%% A gen_server whose whole state can be a caller's From. It runs the fun given to next/2 on its next message.
-module(holder).
-export([start/1, next/2, init/1, handle_call/3, handle_cast/2, handle_info/2, terminate/2]).

start(State) -> element(2, gen_server:start(?MODULE, State, [])).
next(Server, Fun) -> gen_server:call(Server, {next, Fun}).

init(State) -> {ok, State}.
handle_call(keep, From, _) -> {noreply, From};
handle_call({next, Fun}, _, State) -> put(next, Fun), {reply, ok, State};
handle_call(_, _, State) -> {reply, (get(next))(), State}.
handle_cast(stop, State) -> {stop, normal, State}.
handle_info(_, State) -> (get(next))(), {noreply, State}.
terminate(_, _) -> (get(next))().
