%% Decides which processes may be proxied.
-module(ddbridge_eligible).
-export([refusal/1, behaviour/1, is_in/2]).

-spec refusal(atom()) -> none | unknown | otp | supervisor | not_gen_server.
refusal(Name) ->
    case ddbridge_addresses:find({Name, node()}) of
        Pid when is_pid(Pid) ->
            Module = ddbridge_process:callback_module(Pid),
            Core =
                lists:member(Module, erlang:pre_loaded()) orelse
                    lists:member(application:get_application(Module), [{ok, kernel}, {ok, stdlib}]),
            case behaviour(Pid) of
                supervisor -> supervisor;
                _ when Core, Module =/= erl_eval -> otp;
                gen_server -> none;
                other -> not_gen_server
            end;
        _ ->
            unknown
    end.

-spec behaviour(pid()) -> supervisor | gen_server | other.
behaviour(Pid) ->
    case ddbridge_process:dictionary(Pid, '$initial_call') of
        {supervisor, _, _} ->
            supervisor;
        {Module, Function, _} ->
            Callbacks = Function =:= init andalso erlang:function_exported(Module, handle_call, 3),
            case Callbacks orelse is_in(Pid, [loop, handle_msg]) of
                true -> gen_server;
                false -> other
            end;
        _ ->
            other
    end.

-spec is_in(pid(), [atom()]) -> boolean().
is_in(Pid, Functions) ->
    Stack = ddbridge_process:info(Pid, current_stacktrace, []),
    [Function || {gen_server, Function, _, _} <- Stack, lists:member(Function, Functions)] =/= [].
