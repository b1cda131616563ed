%% The search of a mailbox finds the messages about a subject, and nothing of their data.
-module(ddbridge_mailbox_tests).
-include_lib("eunit/include/eunit.hrl").

found(Messages, Subject) ->
    Pid = spawn(fun ddbridge_test_support:hang/0),
    [Pid ! Message || Message <- Messages],
    #{Subject := Found} = ddbridge_mailbox:read(Pid, [Subject], 2),
    exit(Pid, kill),
    Found.

every_form_of_tag_is_found_test() ->
    Ref = make_ref(),
    Key = ddbridge_shape:reference(Ref),
    Requests = [{'$gen_call', {self(), Tag}, <<"data">>} || Tag <- [Ref, [alias | Ref], [[alias | Ref] | make_ref()], {Ref, node()}]],
    Found = found([noise, {make_ref(), other} | Requests], Key),
    ?assertEqual({4, {'$gen_call', {self(), Key}, <<>>}}, {length(Found), hd(Found)}).

the_latest_messages_are_kept_in_order_test() ->
    Found = found([{N, self()} || N <- lists:seq(1, 1000)], self()),
    ?assertEqual([{N, self()} || N <- lists:seq(969, 1000)], Found).
