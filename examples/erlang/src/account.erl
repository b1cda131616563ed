%% Two accounts that pay each other at the same moment deadlock. One line makes them proxied servers.
-module(account).
-compile({parse_transform, ddbridge_transform}).
-behaviour(gen_server).
-export([open/2, balance/1, pay/3, init/1, handle_call/3, handle_cast/2]).

-spec open(atom(), integer()) -> gen_server:start_ret().
open(Name, Balance) -> gen_server:start({local, Name}, ?MODULE, Balance, []).

-spec balance(gen_server:server_ref()) -> integer().
balance(Account) -> gen_server:call(Account, balance).

-spec pay(gen_server:server_ref(), gen_server:server_ref(), integer()) -> ok.
pay(From, To, Amount) -> gen_server:cast(From, {pay, To, Amount}).

-spec init(integer()) -> {ok, integer()}.
init(Balance) -> {ok, Balance}.

-spec handle_call(balance | {deposit, integer()}, gen_server:from(), integer()) -> {reply, term(), integer()}.
handle_call(balance, _From, Balance) -> {reply, Balance, Balance};
handle_call({deposit, Amount}, _From, Balance) -> {reply, ok, Balance + Amount}.

-spec handle_cast({pay, gen_server:server_ref(), integer()}, integer()) -> {noreply, integer()}.
handle_cast({pay, To, Amount}, Balance) ->
    timer:sleep(200),  % The fraud check.
    ok = gen_server:call(To, {deposit, Amount}, infinity),
    {noreply, Balance - Amount}.
