%% Counts the looks that the agent's helpers take at each process, for its sweeps to allow for.
%%
%% Each look adds a reduction to the process. Uncounted, the reads of one confirmation make a stuck process seem to run.
%% The counters are shared by hash. Two processes with one counter only get a larger allowance.
-module(ddbridge_looks).
-export([shared_with/1, note/1, count/1]).

%% With this many counters, which take 32 kB, the members of even a large cycle seldom share one.
-spec counters() -> pos_integer().
counters() -> 4096.

%% No question asks one process more often than this.
-spec looks_per_question() -> pos_integer().
looks_per_question() -> 3.

%% Wraps the work of a new process, so that it has the same counters as the caller.
-spec shared_with(fun(() -> Result)) -> fun(() -> Result).
shared_with(Work) ->
    Counters = own(),
    fun() -> put(ddbridge_looks, Counters), Work() end.

%% Notes that a question about Pid is being answered.
-spec note(pid()) -> ok.
note(Pid) ->
    atomics:add(own(), erlang:phash2(Pid, counters()) + 1, looks_per_question()).

-spec count(pid()) -> integer().
count(Pid) ->
    atomics:get(own(), erlang:phash2(Pid, counters()) + 1).

-spec own() -> atomics:atomics_ref().
own() ->
    _ = get(ddbridge_looks) =:= undefined andalso put(ddbridge_looks, atomics:new(counters(), [])),
    get(ddbridge_looks).
