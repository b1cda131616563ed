%% Starts and supervises the stock server.
-module(stock_app).
-behaviour(application).
-behaviour(supervisor).
-export([start/2, stop/1, init/1]).

-spec start(application:start_type(), []) -> {ok, pid()}.
start(_Type, []) ->
    {ok, _} = supervisor:start_link({local, stock_sup}, ?MODULE, []).

-spec stop(term()) -> ok.
stop(_State) ->
    ok.

-spec init([]) -> {ok, {supervisor:sup_flags(), [supervisor:child_spec()]}}.
init([]) ->
    Shelves = #{tea => 5000, teapot => 200, kettle => 50},
    {ok, {#{}, [#{id => stock, start => {stock, start_link, [Shelves]}}]}}.
