%% The demo's Erlang service: an ordinary gen_server that knows nothing of ddbridge.
-module(stock).
-behaviour(gen_server).
-export([start/1, order/1, init/1, handle_call/3, handle_cast/2]).

-spec start(node()) -> gen_server:start_ret().
start(PricingNode) ->
    gen_server:start({local, ?MODULE}, ?MODULE, {pricing, PricingNode}, []).

-spec order(atom()) -> {ok, integer()}.
order(Item) ->
    {ok, gen_server:call(?MODULE, {reserve, Item}, infinity)}.

-spec init({pricing, node()}) -> {ok, {pricing, node()}}.
init(Pricing) ->
    {ok, Pricing}.

-spec handle_call({reserve | count, atom()}, gen_server:from(), State) -> {reply, term(), State}.
handle_call({reserve, Item}, _From, Pricing) ->
    Price = gen_server:call(Pricing, {price, Item}, infinity),
    {reply, Price, Pricing};
handle_call({count, _Item}, _From, Pricing) ->
    {reply, 3, Pricing}.

-spec handle_cast(term(), State) -> {noreply, State}.
handle_cast(_, State) ->
    {noreply, State}.
