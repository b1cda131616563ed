%% Waits for io devices, for logger's standard handler and for the code server. This module is also a device.
-module(devices).
-compile([export_all, nowarn_export_all]).
-import(staging, [inside/2]).
-import(scenes, [ask/1]).

stuck() ->
    [server_device, machine_device, plain_device, busy_device, reading, far_device, on_load_calls_back,
     second_to_load, on_load_ring].
suspected() -> [deferred_output, request_as_state].
healthy() -> [slow_device, slow_on_load, other_on_load].
quiet() -> [waiting_for_input].

server(OnRequest) -> element(2, gen_server:start(?MODULE, {server, OnRequest}, [])).
print(Device) -> io:format(Device, "~s~n", ["s3cret"]).
before(Fun) -> fun(_) -> Fun(), ok end.

server_device(_) -> inside(io, fun(Ask) -> print(server(before(Ask))) end).
machine_device(_) -> inside(io, fun(Ask) -> print(element(2, gen_statem:start(?MODULE, {machine, Ask}, []))) end).
plain_device(_) -> inside(io, fun(Ask) -> print(spawn(fun() -> device_loop(Ask) end)) end).
busy_device(_) -> inside(io, fun(Ask) -> print(spawn(fun() -> Ask(), ok end)) end).
reading(_) -> inside(io, fun(Ask) -> io:get_line(server(before(Ask)), "> ") end).
far_device(Peer) -> inside(io, fun(Ask) -> print(erpc:call(Peer, ?MODULE, server, [before(Ask)])) end).
slow_device(_) -> inside(io, fun(_) -> print(server(before(fun puppet:hang/0))) end).

device_loop(Fun) ->
    receive {io_request, From, As, _} -> Fun(), From ! {io_reply, As, ok} end,
    device_loop(Fun).

deferred_output(_) -> inside(io, fun(Ask) -> print(server(fun(_) -> self() ! {do, Ask}, {keep, none} end)) end).
request_as_state(_) -> inside(io, fun(Ask) -> print(server(fun(Request) -> self() ! {do, Ask}, {keep, Request} end)) end).

waiting_for_input(_) ->
    Terminal = server(fun(_) -> {keep, none} end),
    [{spawn(fun() -> io:get_line(Terminal, "> ") end), io}].

%%% logger

%% Returns a function that logs through a handler of its own, which writes to Device and makes its callers wait.
handler(Name, Device) ->
    Filter = fun(#{meta := Meta} = Event, _) -> case Meta of #{to := Name} -> Event; _ -> stop end end,
    Config = #{type => {device, Device}, sync_mode_qlen => 0},
    logger:set_handler_config(default, level, none),
    ok = logger:add_handler(Name, logger_std_h, #{config => Config, filters => [{own, {Filter, []}}]}),
    fun() -> logger:error("disk is full", #{to => Name}) end.

%% The handler gives up after 5 s, so these scenes log again and again.
again(Fun) -> try Fun() catch exit:_ -> ok end, again(Fun).

%% The device logs while it writes a line, so the handler's request stays in the mailbox of its file controller.
logging_device(_) ->
    Device = server(fun(_) -> receive {log, Log} -> again(Log) end end),
    Log = handler(looped, Device),
    spawn(Log),
    staging:until_in(Device, ?MODULE),
    Device ! {log, Log},
    [{Device, call}, {whereis(logger_std_h_looped), log}].

%% The file controller has the handler's request in hand, and its device calls the process that logs.
logging_server(_) ->
    Server = puppet:start(),
    Log = handler(calls_back, server(fun({_, _, _, Request}) -> is_alarm(Request) andalso (ask(Server))(), ok end)),
    puppet:tell(Server, fun() -> Log(), again(fun() -> logger:alert("alarm", #{to => calls_back}) end) end),
    [{Server, call}, {whereis(logger_std_h_calls_back), log}].

is_alarm(Request) -> binary:match(term_to_binary(Request), <<"alarm">>) =/= nomatch.

slow_log(_) ->
    Log = handler(slow, server(before(fun puppet:hang/0))),
    inside(call, fun(_) -> again(Log) end).

%%% on_load

%% Returns a function that loads a module, whose on_load function runs Setup.
loader(Module, Setup) ->
    Source = ["-module(~s).", "-on_load(setup/0).", "setup() -> (persistent_term:get(~s))(), ok."],
    Parse = fun(Text) ->
        {ok, Tokens, _} = erl_scan:string(lists:flatten(string:replace(Text, "~s", atom_to_list(Module)))),
        element(2, erl_parse:parse_form(Tokens))
    end,
    {ok, _, Binary} = compile:forms(lists:map(Parse, Source)),
    persistent_term:put(Module, Setup),
    fun() -> code:load_binary(Module, "", Binary) end.

loading(Module, Setup) ->
    Server = puppet:start(),
    puppet:tell(Server, loader(Module, Setup(Server))),
    [{Server, on_load}].

started(Module, Then) ->
    Me = self(),
    spawn(loader(Module, fun() -> Me ! {runner, self()}, Then() end)),
    receive {runner, Runner} -> Runner end.

on_load_calls_back(_) -> loading(calls_back, fun scenes:ask/1).
slow_on_load(_) -> loading(slow_to_load, fun(_) -> fun puppet:hang/0 end).

second_to_load(_) ->
    Server = puppet:start(),
    Runner = started(wanted_twice, fun() -> receive go -> (ask(Server))() end end),
    puppet:tell(Server, fun() -> Runner ! go, code:ensure_loaded(wanted_twice) end),
    [{Server, on_load}, {Runner, call}].

on_load_ring(_) ->
    Needs = fun(Other) -> fun() -> receive go -> code:ensure_loaded(Other) end end end,
    [{Runner, on_load} || Runner <- [started(hen, Needs(egg)), started(egg, Needs(hen))], go =:= (Runner ! go)].

%% The on_load function that calls the server is not the one that the server waits for.
other_on_load(_) ->
    [{Server, _}] = Members = loading(also_slow, fun(_) -> fun puppet:hang/0 end),
    started(bystander, ask(Server)),
    Members.

%%% Callbacks

init({server, OnRequest}) -> {ok, OnRequest};
init({machine, Fun}) -> {ok, only, Fun}.

handle_info({do, Fun}, State) ->
    Fun(),
    {noreply, State};
handle_info({io_request, From, As, _} = Request, OnRequest) ->
    case OnRequest(Request) of
        {keep, State} -> {noreply, State};
        Reply -> From ! {io_reply, As, Reply}, {noreply, OnRequest}
    end.

callback_mode() -> state_functions.
only(info, {io_request, From, As, _}, Fun) -> Fun(), From ! {io_reply, As, ok}, keep_state_and_data.
