%% The table of the waits that ddbridge knows. A new kind of wait is a row here, and a test.
%%
%% A row is found by the function in which the process blocks, and gives:
%%   name      the `waits' value of a report
%%   whom      where the awaited process shows: among the `monitors', as a pid in the top `frame',
%%             in the frame `or_monitors', or as `all' the monitors that owe an answer (the AND model)
%%   evidence  what shows that it still owes the answer; see ddbridge_evidence
%%   timeout   where the timeout shows: in a `slot', in a `child_spec', as a `timer', or not at all
%%
%% A wait for any one of several, such as gen_server:receive_response/3, has no row: it is no edge.
-module(ddbridge_kinds).
-export([row/1, applies/2, worker_frames/0, stopping_frames/0]).
-export_type([row/0]).

-type row() :: {
    Name :: atom(),
    Whom :: monitors | frame | or_monitors | all,
    Evidence :: request | worker | start | exit | stopping,
    Timeout :: slot | child_spec | timer | none
}.

-spec row(mfa() | undefined) -> row() | none.
row({gen, do_call, 4}) ->                             {call, or_monitors, request, slot};
row({gen, receive_response, 2}) ->                    {response, monitors, request, slot};
row({gen, wait_response, 2}) ->                       {response, monitors, request, slot};
row({gen_server, mc_recv, _}) ->                      {multi_call, all, request, timer};       % OTP 26 on
row({gen_server, rec_nodes, 7}) ->                    {multi_call, all, request, timer};       % OTP 25
row({gen_server, do_multi_call, 4}) ->                {call_helper, monitors, worker, none};   % OTP 25
row({gen_statem, call_clean, 4}) ->                   {call_helper, monitors, worker, none};   % OTP 25
row({erpc, call, 5}) ->                               {rpc, monitors, worker, slot};
row({erpc, receive_response, 2}) ->                   {rpc, monitors, worker, slot};
row({erpc, wait_response, 2}) ->                      {rpc, monitors, worker, slot};
row({erpc, mcall_receive_replies, 5}) ->              {multi_rpc, all, worker, slot};
row({'Elixir.Task', await, 2}) ->                     {task, monitors, worker, slot};
row({'Elixir.Task', await_receive, 3}) ->             {task, monitors, worker, slot};          % Elixir 1.15 on
row({'Elixir.Task', yield, 2}) ->                     {task, monitors, worker, slot};
row({'Elixir.Task', yield_receive, 3}) ->             {task, monitors, worker, slot};          % Elixir 1.15 on
row({'Elixir.Task', await_many, 5}) ->                {tasks, all, worker, slot};
row({proc_lib, sync_start, 2}) ->                     {start, frame, start, slot};
row({proc_lib, sync_start_link, 2}) ->                {start, frame, start, slot};
row({proc_lib, sync_start_monitor, 2}) ->             {start, frame, start, slot};
row({proc_lib, stop, 3}) ->                           {stop, monitors, stopping, slot};
row({supervisor, shutdown, _}) ->                     {shutdown, frame, exit, slot};
row({supervisor, wait_dynamic_children, _}) ->        {shutdown_all, all, exit, child_spec};
row({'Elixir.DynamicSupervisor', wait_children, _}) -> {shutdown_all, all, exit, child_spec};
row({application_master, init_loop, 4}) ->            {application_start, frame, worker, none};
row({application_master, call, 2}) ->                 {application_stop, monitors, worker, none};
row({application_master, terminate_loop, 2}) ->       {application_stop, frame, exit, none};
row({application_master, loop_it, 4}) ->              {application_stop, frame, exit, none};
row({application_controller, '-terminate/2-fun-0-', _}) -> {application_stop, frame, exit, slot};
row(_) -> none.

%% An application's top process idles in the very function in which it waits for its supervisor to stop.
-spec applies(mfa(), pid()) -> boolean().
applies({application_master, loop_it, 4}, Pid) ->
    case process_info(Pid, parent) of
        {parent, Master} when is_pid(Master), node(Master) =:= node() ->
            process_info(Master, current_function) =:= {current_function, {application_master, terminate_loop, 2}};
        _ ->
            false
    end;
applies(_, _) ->
    true.

%% Frames that hold the reference under which their process will send its one result.
-spec worker_frames() -> [binary()].
worker_frames() ->
    [
        <<"erpc:execute_call/4">>,
        <<"'Elixir.Task.Supervised':reply/">>,
        <<"gen_statem:'-call_clean/">>,
        <<"gen_server:'-do_multi_call/">>,
        <<"application_master:start_it_">>,
        <<"application_master:handle_msg/">>
    ].

%% Frames of a behaviour that is on its way out.
-spec stopping_frames() -> [binary()].
stopping_frames() ->
    [<<"gen_server:terminate/">>, <<"gen_statem:terminate/">>, <<"gen_event:terminate_server/">>].
