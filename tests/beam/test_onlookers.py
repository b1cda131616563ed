"""Another tool's looks at a process add to its reductions, and must not make its wait seem to be over."""

from tests.support.watching import checked


def test_a_long_wait_is_seen_while_another_tool_keeps_looking_at_the_caller(cluster, shop):
    shop.eval("""
        Caller = spawn(puppet, do, [puppet:start(db), fun puppet:hang/0]),
        spawn(fun Look() -> process_info(Caller, current_function), timer:sleep(2), Look() end)""")
    result = checked(cluster, shop)
    assert (result.verdict, [event.end.name for event in result.events]) == ("waiting", ["db"])


def test_a_caller_that_makes_one_slow_call_after_another_is_in_no_long_wait(cluster, shop):
    shop.eval("puppet:start(db), spawn(fun Ask() -> puppet:do(db, fun() -> timer:sleep(400) end), Ask() end)")
    assert checked(cluster, shop).verdict == "clear"
