%% One watcher's sweep: it finds the waits that last, within a budget of CPU time, and answers that watcher's polls.
%%
%% It works only while a poll is open, so a frozen watcher costs the node nothing and builds up no queue on it.
%% Work is counted in nominal microseconds, as measured on an idle node. The clock would not do: on a busy node, most
%% of the time that passes is spent in the run queue, and the sweep would starve just when it is needed.
-module(ddbridge_sweep).
-export([run/1]).
-export_type([options/0]).

%% `budget' is the share of one scheduler, in millionths.
-type options() :: #{patterns := ddbridge_glance:patterns(), budget := pos_integer(), build := binary()}.
%% `everything' asks every process at once, `known' looks again at those that were reported, `more' fetches the next
%% page of either, and `paced' sweeps within the budget until something changes.
-type mode() :: everything | known | more | paced.

-record(sweep, {
    share :: float(),
    scan :: ddbridge_scan:scan(),
    waiters :: ddbridge_waiters:waiters(),
    %% The processes on or near a possible cycle, which the watcher wants looked at in each round.
    followed = [] :: [pid()],
    reviewing = false :: boolean(),
    passes_left = 0 :: non_neg_integer(),
    %% What has been saved up for looking at waiters, and when the next round may start.
    reserve :: number(),
    next_round :: integer(),
    nodes = [] :: [node()],
    busy = 0 :: number()
}).

%% A round starts this often, in milliseconds, unless the last one has run up a debt.
-spec round_ms() -> pos_integer().
round_ms() -> 200.

%% A wait is reported once it has lasted this many milliseconds. Nearly all healthy calls are shorter.
-spec moment_ms(paced | at_once) -> pos_integer().
moment_ms(paced) -> 100;
moment_ms(at_once) -> 50.

%% A poll is answered within this many milliseconds even if nothing has changed, so that the watcher knows we live.
-spec heartbeat_ms() -> pos_integer().
heartbeat_ms() -> 2000.

%% Up to this many microseconds are saved up, so that the crowd behind a new deadlock is looked at without delay.
-spec full_reserve() -> pos_integer().
full_reserve() -> 1000000.

%% Each round reviews this many of the reported waiters, beside those that the watcher follows.
-spec reviews_each_round() -> pos_integer().
reviews_each_round() -> 400.

%% Second looks lead to further processes, which need second looks in turn. On a busy node that never ends by
%% itself, so an unpaced poll stops after this many passes.
-spec max_passes() -> pos_integer().
max_passes() -> 4.

-spec unlimited() -> pos_integer().
unlimited() -> 1 bsl 58.

-spec run(options()) -> no_return().
run(#{patterns := Patterns, budget := Budget}) ->
    Waiters = ddbridge_waiters:new(Patterns),
    loop(#sweep{share = Budget / 1000000, scan = ddbridge_scan:new(), waiters = Waiters, reserve = full_reserve(),
        next_round = now_ms()}).

-spec loop(#sweep{}) -> no_return().
loop(Sweep) ->
    receive
        {poll, From, Mode} ->
            {More, Swept} = poll(Mode, Sweep),
            loop(answer(From, More, Swept))
    end.

%% Returns whether another page follows.
-spec poll(mode(), #sweep{}) -> {boolean(), #sweep{}}.
poll(everything, #sweep{scan = Scan, waiters = Waiters} = Sweep) ->
    {Scanned, Asked} = ddbridge_scan:everything(Scan, Waiters),
    poll(known, Sweep#sweep{scan = Scanned, waiters = Asked});
poll(known, Sweep) ->
    #sweep{waiters = Waiters, followed = Followed} = Hinted = take_hints(Sweep),
    Asked = follow(Followed, ddbridge_waiters:restart_review(Waiters)),
    poll(more, next_pass(Hinted#sweep{waiters = Asked, reviewing = true, passes_left = max_passes()}));
poll(more, #sweep{waiters = Waiters, reviewing = Reviewing, passes_left = PassesLeft} = Sweep) ->
    Looked = ddbridge_waiters:second_looks(unlimited(), Waiters),
    {AtEnd, Reviewed} = review_the_rest(Reviewing, Looked),
    Swept = Sweep#sweep{waiters = Reviewed, reviewing = not AtEnd},
    case ddbridge_waiters:is_page_full(Reviewed) of
        true -> {true, Swept};
        false when PassesLeft > 0 -> poll(more, next_pass(Swept));
        false -> {false, Swept}
    end;
poll(paced, Sweep) ->
    {false, rounds(now_ms() + heartbeat_ms(), Sweep)}.

-spec review_the_rest(boolean(), ddbridge_waiters:waiters()) -> {boolean(), ddbridge_waiters:waiters()}.
review_the_rest(true, Waiters) -> ddbridge_waiters:review(unlimited(), unlimited(), Waiters);
review_the_rest(false, Waiters) -> {true, Waiters}.

-spec next_pass(#sweep{}) -> #sweep{}.
next_pass(#sweep{waiters = Waiters, passes_left = PassesLeft} = Sweep) ->
    Followed = ddbridge_waiters:follow_leads(unlimited(), Waiters),
    case ddbridge_waiters:has_unreported(Followed) of
        true -> timer:sleep(moment_ms(at_once)), Sweep#sweep{waiters = Followed, passes_left = PassesLeft - 1};
        false -> Sweep#sweep{waiters = Followed, passes_left = 0}
    end.

-spec rounds(integer(), #sweep{}) -> #sweep{}.
rounds(Deadline, #sweep{next_round = Start, nodes = Nodes} = Sweep) ->
    timer:sleep(max(0, min(Start, Deadline) - now_ms())),
    case Start =< Deadline of
        true ->
            #sweep{waiters = Waiters} = Swept = one_round(take_hints(Sweep)),
            case ddbridge_waiters:has_changes(Waiters) orelse nodes() =/= Nodes of
                true -> Swept;
                false -> rounds(Deadline, Swept)
            end;
        false ->
            Sweep
    end.

%% Scanning spends the round's allowance. Looking at the waiters that it finds is paid from the reserve, which refills
%% at the same rate, so a node that is full of waiters costs twice the budget at most.
-spec one_round(#sweep{}) -> #sweep{}.
one_round(#sweep{share = Share, scan = Scan, waiters = Waiters, reserve = Reserve, followed = Followed} = Sweep) ->
    Began = now_ms(),
    Allowance = Share * round_ms() * 1000,
    {Reading, Scanned, Asked} = ddbridge_scan:round(Allowance, Scan, Waiters),
    {Asking, Found} = ddbridge_waiters:take_cost(Asked),
    {Looking, Looked} = ddbridge_waiters:take_cost(look(max(Reserve, Allowance), Followed, Found)),
    Debt = max(Reading + Asking, Looking - Reserve),
    Sweep#sweep{
        scan = Scanned,
        waiters = Looked,
        reserve = min(full_reserve(), max(0, Reserve - Looking) + Allowance),
        next_round = Began + max(round_ms(), round(Debt / Share / 1000)),
        busy = Sweep#sweep.busy + Reading + Asking + Looking
    }.

-spec look(number(), [pid()], ddbridge_waiters:waiters()) -> ddbridge_waiters:waiters().
look(Limit, Followed, Waiters) ->
    Led = ddbridge_waiters:follow_leads(Limit / 2, follow(Followed, Waiters)),
    _ = ddbridge_waiters:has_unreported(Led) andalso timer:sleep(moment_ms(paced)),
    Looked = ddbridge_waiters:second_looks(Limit, Led),
    {_, Reviewed} = ddbridge_waiters:review(reviews_each_round(), unlimited(), Looked),
    Reviewed.

-spec follow([pid()], ddbridge_waiters:waiters()) -> ddbridge_waiters:waiters().
follow(Pids, Waiters) ->
    Follow = fun(Pid, Acc) -> ddbridge_waiters:ask(Pid, followed, ddbridge_waiters:recheck(Pid, Acc)) end,
    lists:foldl(Follow, Waiters, Pids).

%% Takes the casts of the watcher, which may come while a poll is open.
-spec take_hints(#sweep{}) -> #sweep{}.
take_hints(Sweep) ->
    receive
        {follow, Targets} ->
            Pids = [Pid || Each <- Targets, Pid <- [ddbridge_addresses:find(Each)], is_pid(Pid)],
            take_hints(Sweep#sweep{followed = Pids})
    after 0 ->
        Sweep
    end.

-spec answer(gen_server:from(), boolean(), #sweep{}) -> #sweep{}.
answer(From, More, #sweep{scan = Scan, waiters = Waiters} = Sweep) ->
    {Cost, Charged} = ddbridge_waiters:take_cost(Waiters),
    {Postures, Changes, Emptied} = ddbridge_waiters:take_changes(Charged),
    {Nodes, Busy} = {nodes(), Sweep#sweep.busy + Cost},
    Page = #{postures => Postures, changes => Changes, more => More, peers => Nodes,
        processes => ddbridge_scan:process_count(Scan), busy_us => round(Busy)},
    ddbridge_send:reply(From, {ok, Page}),
    Sweep#sweep{waiters = Emptied, nodes = Nodes, busy = Busy}.

-spec now_ms() -> integer().
now_ms() ->
    erlang:monotonic_time(millisecond).
