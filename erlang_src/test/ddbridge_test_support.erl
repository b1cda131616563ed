%% What the agent's tests share.
-module(ddbridge_test_support).
-export([await_asleep/1, hang/0, caller_of/1, patterns/0]).

await_asleep(Pid) ->
    case process_info(Pid, status) of
        {status, waiting} -> Pid;
        _ -> timer:sleep(1), await_asleep(Pid)
    end.

hang() ->
    receive never -> ok end.

caller_of(Server) ->
    await_asleep(spawn(fun() -> gen_server:call(Server, ping, infinity) end)).

patterns() ->
    #{{gen, do_call} => waits, {gen_server, loop} => idle}.
