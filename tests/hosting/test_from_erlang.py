"""A Python service as Erlang code sees it, compared with a real gen_server wherever both can be asked."""

import pytest

from bridge import NO_REPLY, Atom, CallError, Exit, GenServer
from tests.support import Hop, eventually

OK = Atom("ok")


class Twin(Hop):
    """Does what puppet.erl does when it is given the same request by `both`."""

    async def init(self):
        self.seen = []

    async def handle_call(self, request, caller):
        match request:
            case ("exit", reason):
                raise Exit(reason)
            case ("stop", reason):
                self.stop(reason)
                return OK
            case "defer":
                self._deferred = caller
                return NO_REPLY
            case "release":
                self._deferred.reply(Atom("released"))
                return OK
            case "divide":
                return 1 / 0
            case "seen":
                return self.seen
        return await super().handle_call(request, caller)

    async def handle_cast(self, request):
        self.seen.append((Atom("cast"), request))

    async def handle_info(self, message):
        self.seen.append((Atom("info"), message))

    async def terminate(self, reason):
        self.reason = reason


@pytest.fixture
def pair(ddbridge_cluster):
    return ddbridge_cluster.beam(watch=False), ddbridge_cluster.python()


def test_calls_casts_and_messages_arrive_in_order(pair):
    beam, python = pair
    pid = python.start(Twin(), "twin")
    seen = beam.eval(
        "gen_server:cast({twin, node(P)}, 1), P ! 2, gen_server:cast(P, 3), gen_server:call(P, seen)", P=pid
    )
    assert seen == [("cast", 1), ("info", 2), ("cast", 3)]
    assert beam.eval("[gen_server:call(P, {echo, T}, T) || T <- [5000, infinity]]", P=pid) == [5000, "infinity"]
    assert beam.eval("gen_statem:call(P, {echo, 1}, 5000)", P=pid) == 1

    beam.eval("puppet:start(server)")
    route = [(Atom("server"), beam.name), python.start(Twin())]
    assert beam.eval("puppet:through([P | Route], 5000)", P=pid, Route=route) == "done"


def test_send_request_multi_call_and_deferred_replies(pair):
    beam, python = pair
    pid = python.start(Twin(), "twin")
    answers = beam.eval(
        """
        Id = gen_server:send_request(P, defer),
        Before = gen_server:wait_response(Id, 0),
        [Before, gen_server:call(P, release), gen_server:receive_response(Id, 5000)]
        """,
        P=pid,
    )
    assert answers == ["timeout", "ok", ("reply", "released")]
    beam.eval("puppet:start(twin)")
    for timeout in (5000, Atom("infinity")):
        good, bad = beam.eval("gen_server:multi_call([node(), node(P)], twin, {echo, 1}, T)", P=pid, T=timeout)
        assert (sorted(good), bad) == ([(beam.name, 1), (python.name, 1)], [])
    assert beam.eval("gen_server:multi_call([node(P)], nobody, 1)", P=pid) == ([], [python.name])


def test_a_reply_after_the_timeout_never_reaches_the_caller(pair):
    beam, python = pair
    pid = python.start(Twin())
    late = beam.eval(
        "{catch gen_server:call(P, defer, 10), gen_server:call(P, release), process_info(self(), messages)}", P=pid
    )
    assert late == (("EXIT", ("timeout", ("gen_server", "call", [pid, "defer", 10]))), "ok", ("messages", []))


def test_failed_calls_exit_as_they_do_with_a_gen_server(ddbridge_cluster):
    beam, far = ddbridge_cluster.beam(watch=False), ddbridge_cluster.beam("far", watch=False)
    python = ddbridge_cluster.python()

    def outcome(server, request):
        """What the caller gets, with the server's address and the request left out."""
        code = "case catch gen_server:call(S, R) of {'EXIT', {Why, {gen_server, call, [S, R]}}} -> Why; X -> X end"
        return beam.eval(code, S=server, R=request)

    def on_both(request, erlang):
        ours, theirs = python.start(Twin()), far.eval("puppet:start()")
        found = [outcome(ours, request), outcome(ours, 1)]
        assert found == [outcome(theirs, far.eval(erlang)), outcome(theirs, 1)]
        return found

    assert on_both((Atom("exit"), Atom("why")), "{do, fun() -> exit(why) end}") == ["why", "noproc"]
    assert on_both((Atom("exit"), Atom("normal")), "{do, fun() -> exit(normal) end}") == ["normal", "noproc"]
    assert outcome((Atom("nobody"), python.name), 1) == outcome((Atom("nobody"), far.name), 1) == "noproc"

    (kind, text), [(module, function, _, where), *_] = outcome(python.start(Twin()), Atom("divide"))
    assert (kind, text, module, function) == ("ZeroDivisionError", b"division by zero", __name__, "handle_call")
    assert dict(where).keys() == {"file", "line"}

    # A server that calls itself, a missing server, a slow one or a lost node passes on the same reason.
    slow = far.eval("spawn(fun puppet:hang/0)")
    for target, timeout in [
        (Atom("me"), 5000),
        (Atom("nobody"), Atom("infinity")),
        (slow, 20),
        ((Atom("a"), Atom("gone@127.0.0.1")), 5000),
    ]:
        request = (Atom("hop"), [target], timeout)
        ours, theirs = (outcome(each, request) for each in (python.start(Twin(), "me"), far.eval("puppet:start(me)")))
        if timeout == 5000:  # Python cannot tell the default timeout from the same one spelled out.
            assert theirs[1][2].pop() == 5000
        assert ours == theirs

    ours, theirs = python.start(Twin()), far.eval("puppet:start()")
    python.close()
    far.kill()
    assert [outcome(ours, 1), outcome(theirs, 1)] == [("nodedown", python.name), ("nodedown", far.name)]


def test_either_side_stops_a_server_of_the_other(pair):
    beam, python = pair
    for code, reason in [
        ("gen_server:stop(P)", "normal"),
        ("gen_server:stop({twin, node(P)}, {shutdown, why}, 5000)", ("shutdown", "why")),
        ("gen_server:call(P, {stop, shutdown})", "shutdown"),
    ]:
        twin = Twin()
        assert beam.eval(code, P=python.start(twin, "twin")) == "ok"
        assert twin.reason == reason and python.node.whereis("twin") is None
    assert beam.eval("catch gen_server:stop(P)", P=twin.pid) == ("EXIT", "noproc")

    server = beam.eval("puppet:start()")
    python.run(python.node.stop(server, (Atom("shutdown"), "text")))
    assert beam.eval("is_process_alive(P)", P=server) is False
    with pytest.raises(CallError, match="noproc"):
        python.run(python.node.stop(server))


def test_sys_suspends_resumes_and_shows_a_service(pair):
    beam, python = pair
    twin = Twin()
    twin.lock = object()
    pid = python.start(twin, "twin")
    state = {"seen": [], "lock": ("python", "object")}
    assert beam.eval("sys:get_state(P)", P=pid) == state
    status = beam.eval("ok = sys:suspend(P), gen_server:cast(P, 1), P ! 2, sys:get_status(P)", P=pid)
    real = beam.eval("S = puppet:start(twin), sys:suspend(S), sys:get_status(S)")
    assert status[:3] == ("status", pid, real[2]) and status[3][1] == real[3][1] == "suspended"
    assert status[3][4][0] == real[3][4][0] and status[3][4][2] == ("data", [(list(b"State"), state)])
    assert beam.eval("ok = sys:resume(P), gen_server:call(P, seen)", P=pid) == [("cast", 1), ("info", 2)]
    assert beam.eval("catch sys:replace_state(P, fun(X) -> X end)", P=pid)[1][0][0] == "unknown_system_msg"
    assert beam.eval("sys:suspend(P), gen_server:stop(P)", P=pid) == "ok" and twin.reason == "normal"


def test_links_and_trap_exit(pair):
    class Trapping(Twin):
        trap_exit = True

    beam, python = pair
    plain, trapping = Twin(), Trapping()
    pids = [python.start(plain), python.start(trapping)]
    sender = beam.eval("spawn(fun() -> [link(P) || P <- Ps], exit(why) end)", Ps=pids)
    assert eventually(lambda: trapping.seen) == [("info", ("EXIT", sender, "why"))]
    eventually(lambda: not plain._service.alive)
    assert plain._service.exit_reason == "why" and not hasattr(plain, "reason")
    code = "process_flag(trap_exit, true), link(P), exit(P, kill), receive {'EXIT', P, Why} -> Why end"
    assert beam.eval(code, P=trapping.pid) == "killed"


def test_an_erlang_supervisor_restarts_and_stops_a_python_child(pair):
    class Factory(GenServer):
        async def handle_call(self, request, caller):
            return await self.node.start(Twin(), "child")

    beam, python = pair
    # A supervisor module that ships with OTP stands in for the application's own.
    supervisor = beam.eval(
        """
        pong = net_adm:ping(node(Factory)), % Dialling would need that very supervisor.
        Start = fun() -> Child = gen_server:call(Factory, start), link(Child), {ok, Child} end,
        Spec = #{id => child, start => {erlang, apply, [Start, []]}},
        {ok, _} = supervisor:start_child(kernel_safe_sup, Spec), whereis(kernel_safe_sup)
        """,
        Factory=python.start(Factory()),
    )
    first = python.node.whereis("child")
    with pytest.raises(CallError):
        python.call("child", Atom("divide"))
    second = eventually(lambda: python.node.whereis("child"))
    assert second != first
    assert beam.eval("lists:keyfind(child, 1, supervisor:which_children(S))", S=supervisor)[1] == second
    assert beam.eval("supervisor:terminate_child(S, child)", S=supervisor) == "ok"
    assert python.node.whereis("child") is None


def test_an_rpc_from_a_callback_is_a_wait_for_the_process_that_runs_it(pair):
    class Asking(GenServer):
        async def handle_cast(self, request):
            await self.node.rpc(beam.name, "puppet", "hang", timeout=None)

    beam, python = pair
    pid = python.start(Asking())
    python.cast(pid, 1)
    [wait] = eventually(lambda: python.node._detector.monitors.waits_of(pid))
    assert beam.eval("process_info(P, monitored_by)", P=wait.target) == ("monitored_by", [pid])
