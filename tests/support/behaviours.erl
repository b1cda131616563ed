%% OTP's other behaviours for the tests, each as small as it can be.
-module(behaviours).
-export([machine/0, events/0, supervisor/2, child/1, application/2, load/2]).
-export([init/1, callback_mode/0, handle_event/4, handle_event/2, handle_call/2, start/2, stop/1]).

machine() -> element(2, gen_statem:start(?MODULE, machine, [])).

events() ->
    {ok, Manager} = gen_event:start(),
    gen_event:add_handler(Manager, ?MODULE, handler),
    Manager.

supervisor(Strategy, Children) ->
    {ok, Sup} = supervisor:start_link(?MODULE, {#{strategy => Strategy, intensity => 1000}, Children}),
    unlink(Sup),
    Sup.

child(State) -> #{id => erlang:unique_integer(), start => {puppet, start_link, [State]}, shutdown => 600000}.

application(Name, Children) ->
    load(Name, Children),
    application:start(Name).

load(Name, Children) -> application:load({application, Name, [{mod, {?MODULE, {Name, Children}}}]}).

init(machine) -> {ok, only, none};
init(handler) -> {ok, none};
init({Flags, Children}) -> {ok, {Flags, Children}}.

callback_mode() -> [handle_event_function, state_enter].

handle_event(enter, _, only, _) -> keep_state_and_data;
handle_event(enter, _, Fun, _) -> Fun(), keep_state_and_data;
handle_event({call, From}, {on_enter, Fun}, _, _) -> {next_state, Fun, From};
handle_event({call, _}, postpone, _, _) -> {keep_state_and_data, [postpone]};
handle_event({call, From}, keep, _, _) -> {keep_state, From};
handle_event({call, From}, {do, Fun}, _, _) -> {keep_state_and_data, [{reply, From, Fun()}]};
handle_event(cast, {do, Fun}, _, _) -> Fun(), keep_state_and_data.

handle_event({do, Fun}, State) -> Fun(), {ok, State}.
handle_call({do, Fun}, State) -> {ok, Fun(), State}.

start(normal, {Name, Children}) -> supervisor:start_link({local, Name}, ?MODULE, {#{}, Children}).
stop(_) -> ok.
