#!/usr/bin/env escript
%% usage: circles.escript EBIN
%% Fails if the modules in EBIN call each other in a circle, and lists the calls that form it.
%% The modules must have been compiled with debug_info.

main([Ebin]) ->
    {ok, Xref} = xref:start([{xref_mode, functions}]),
    {ok, Modules} = xref:add_directory(Xref, Ebin, [{warnings, false}]),
    length(Modules) =:= length(filelib:wildcard("*.beam", Ebin)) orelse error(no_debug_info),
    {ok, Components} = xref:q(Xref, "components (strict ME ||| AM)"),
    Circles = [lists:sort(Component) || [_, _ | _] = Component <- Components],
    {ok, Calls} = xref:q(Xref, "XC ||| AM"),
    lists:foreach(fun(Circle) -> show(Circle, Calls) end, Circles),
    halt(min(1, length(Circles))).

show(Circle, Calls) ->
    io:format("These modules call each other in a circle: ~w~n", [Circle]),
    [
        io:format("    ~w:~w/~w calls ~w:~w/~w~n", [M1, F1, A1, M2, F2, A2])
     || {{M1, F1, A1}, {M2, F2, A2}} <- Calls, M1 =/= M2, lists:member(M1, Circle), lists:member(M2, Circle)
    ].
