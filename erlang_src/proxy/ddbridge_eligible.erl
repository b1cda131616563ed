%% Decides which processes may be proxied: the gen_servers that are neither supervisors nor OTP's own.
%% Any other process might take the order to install a hook for a message of its own protocol.
-module(ddbridge_eligible).
-export([vet/1, is_ready/1]).
-export_type([refusal/0]).

%% bridge/beam/proxy.py has a sentence for each of these.
-type refusal() :: unknown | otp | supervisor | not_gen_server.

%% Takes the result of looking up a name, and returns `ok' if that is a process that may be proxied.
-spec vet(term()) -> ok | refusal().
vet(Pid) when is_pid(Pid) ->
    case {behaviour(Pid), belongs_to_otp(ddbridge_process:callback_module(Pid))} of
        {supervisor, _} -> supervisor;
        {_, true} -> otp;
        {gen_server, false} -> ok;
        {other, false} -> not_gen_server
    end;
vet(_) ->
    unknown.

%% Returns whether a process may be proxied now. A server that is still in init/1 has to wait, since
%% a `receive' there could take the order to install the hook.
-spec is_ready(term()) -> boolean().
is_ready(Pid) ->
    vet(Pid) =:= ok andalso not is_starting(Pid).

%% A server that enters its loop from within init/1 keeps the frame of init_it for ever.
-spec is_starting(pid()) -> boolean().
is_starting(Pid) ->
    is_inside(Pid, [init_it]) andalso not is_inside(Pid, [loop, handle_msg]).

%% A fun that was typed into a shell runs in erl_eval, but it is the user's.
-spec belongs_to_otp(module() | undefined) -> boolean().
belongs_to_otp(erl_eval) ->
    false;
belongs_to_otp(Module) ->
    lists:member(Module, erlang:pre_loaded()) orelse
        lists:member(application:get_application(Module), [{ok, kernel}, {ok, stdlib}]).

%% The initial call names the callback module, unless the server began with gen_server:enter_loop.
-spec behaviour(pid()) -> supervisor | gen_server | other.
behaviour(Pid) ->
    case ddbridge_process:dictionary(Pid, '$initial_call') of
        {supervisor, _, _} ->
            supervisor;
        {Module, Function, _} when is_atom(Module) ->
            HasCallbacks = Function =:= init andalso erlang:function_exported(Module, handle_call, 3),
            case HasCallbacks orelse is_inside(Pid, [loop, handle_msg]) of
                true -> gen_server;
                false -> other
            end;
        _ ->
            other
    end.

%% Returns whether the stack trace of a process shows one of these functions of gen_server.
-spec is_inside(pid(), [atom()]) -> boolean().
is_inside(Pid, Functions) ->
    Stack = ddbridge_process:info(Pid, current_stacktrace, []),
    [Function || {gen_server, Function, _, _} <- Stack, lists:member(Function, Functions)] =/= [].
