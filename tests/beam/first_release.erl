%% Makes the calls into the agent that module ddbridge of release 0.1.0 makes. That module is compiled into
%% users' releases, so every later agent must take them. Where it ignores a failed tap, this one notes it.
-module(first_release).
-export([start/1, call/2, hook/3]).

start(Name) ->
    gen_server:start({local, Name}, puppet, #{}, [{debug, [{install, {ddbridge, fun ?MODULE:hook/3, none}}]}]).

hook(none, Event, _) ->
    case whereis(ddbridge_proxy) of
        undefined -> ok;
        _ -> put('$ddbridge', proxied), tap({event, Event})
    end,
    none.

call(Name, Request) ->
    proxied = get('$ddbridge'),
    Target = whereis(Name),
    Ref = gen_server:send_request(Target, Request),
    tap({locked, Ref, Target}),
    {reply, Reply} = gen_server:receive_response(Ref, infinity),
    tap({unlocked, Ref}),
    Reply.

tap(What) ->
    try ddbridge_guest:tap(What) catch error:Reason -> put(failed_taps, {What, Reason}) end.
