%% Reserves goods, at the price of the moment. It knows nothing of ddbridge.
-module(stock).
-behaviour(gen_server).
-export([start_link/1, init/1, handle_call/3, handle_cast/2]).

-define(PRICING, {pricing, pricing@pricing}).

-type customer() :: binary() | guest.
-type shelves() :: #{Item :: atom() => non_neg_integer()}.
-type price() :: {ok, Cents :: pos_integer()} | {error, atom()}.

-spec start_link(shelves()) -> gen_server:start_ret().
start_link(Shelves) ->
    gen_server:start_link({local, ?MODULE}, ?MODULE, Shelves, []).

-spec init(shelves()) -> {ok, shelves()}.
init(Shelves) ->
    {ok, Shelves}.

-spec handle_call({reserve, customer(), atom(), pos_integer()}, gen_server:from(), shelves()) ->
    {reply, price(), shelves()}.
handle_call({reserve, Customer, Item, Count}, _From, Shelves) ->
    Left = maps:get(Item, Shelves, 0) - Count,
    case Left >= 0 andalso quote(Customer, Item, Count) of
        {ok, Cents} -> {reply, {ok, Cents}, Shelves#{Item := Left}};
        {error, Why} -> {reply, {error, Why}, Shelves};
        false -> {reply, {error, sold_out}, Shelves}
    end.

-spec handle_cast({restock, atom(), pos_integer()}, shelves()) -> {noreply, shelves()}.
handle_cast({restock, Item, Count}, Shelves) ->
    {noreply, Shelves#{Item => maps:get(Item, Shelves, 0) + Count}}.

-spec quote(customer(), atom(), pos_integer()) -> price().
quote(Customer, Item, Count) ->
    try
        gen_server:call(?PRICING, {quote, Customer, Item, Count}, infinity)
    catch
        exit:_ -> {error, unavailable}
    end.
