%% What the scenes in this folder share. tests/beam/staging.py describes their form.
-module(staging).
-export([stage/3, until/1, until_in/2, inside/2]).

%% Starts a scene, and returns its members once each of them has come to rest.
stage(Module, Scene, Peer) ->
    Members = Module:Scene(Peer),
    [until(fun() -> is_at_rest(Pid) end) || {Pid, _} <- Members],
    [{Pid, list_to_binary(erpc:call(node(Pid), erlang, pid_to_list, [Pid])), Kind} || {Pid, Kind} <- Members].

is_at_rest(Pid) ->
    Look = fun() -> erpc:call(node(Pid), erlang, process_info, [Pid, [status, reductions]]) end,
    [_, {_, Before}] = Look(),
    timer:sleep(20),
    [{_, Status}, {_, After}] = Look(),
    (Status =:= waiting orelse Status =:= suspended) andalso After - Before < 10.

until(Probe) -> Probe() orelse (timer:sleep(2) =:= ok andalso until(Probe)).

until_in(Pid, Module) ->
    until(fun() -> element(1, element(2, process_info(Pid, current_function))) =:= Module end).

%% Has a new server run Fun, which gets a job that calls that server back.
inside(Kind, Fun) ->
    Server = puppet:start(),
    puppet:tell(Server, fun() -> Fun(scenes:ask(Server)), ok end),
    [{Server, Kind}].
