"""On the images' OTP and Elixir, each kind of wait is proved, and its healthy twin stays silent."""

import pytest

from tests.containers.cluster import Cluster, docker, events_in, until
from tests.support import cycle_names, cycles

pytestmark = [pytest.mark.containers, pytest.mark.timeout(400, func_only=True)]

# The scenes of waits.ex, each with the kind of wait that its named process is in.
SCENES = {
    "await": "task",
    "await_forever": "task",
    "await_many": "tasks",
    "erpc_local": "rpc",
    "erpc_remote": "rpc",
    "terminate_child": "shutdown_all",
    "dynamic_shutdown": "shutdown_all",
    "init": "start",
    "dynamic_init": "start",
}


@pytest.fixture(scope="module")
def lab(images):
    with Cluster.throwaway() as cluster:
        cluster.up("lab", "loyalty")
        yield cluster


def stage(lab, how):
    """Starts every scene, and returns what `check` says once each is in its wait."""
    names = {f"{how}_{scene}" for scene in SCENES}
    lab.erlang("lab", f"['Elixir.Waits':stage(Scene, {how}) || Scene <- [{', '.join(SCENES)}]]")
    at_rest = f"""
        lists:all(fun(Name) -> is_pid(whereis(Name)) end, [{", ".join(names)}])
        andalso [P || P <- processes(), P =/= self(), process_info(P, status) =/= {{status, waiting}}] =:= []"""
    until(lambda: lab.erlang("lab", at_rest) == "true")
    return lab.check("lab")


@pytest.fixture(scope="module")
def healthy(lab):
    return stage(lab, "healthy")


@pytest.fixture(scope="module")
def stuck(lab, healthy):
    return stage(lab, "stuck")


def test_the_releases_are_those_that_the_docs_name(lab):
    assert lab.erlang("lab", "list_to_integer(erlang:system_info(otp_release))") == "27"
    assert lab.erlang("lab", "binary_to_list('Elixir.System':version())").startswith('"1.18.')


def test_healthy_twins_are_long_waits_and_no_deadlock(healthy):
    status, events = healthy
    assert (status, {event["event"] for event in events}) == (0, {"stalled"})


@pytest.mark.parametrize("scene", SCENES)
def test_a_cycle_is_proved(stuck, scene):
    status, events = stuck
    (report,) = (event for event in cycles(events) if f"stuck_{scene}" in cycle_names(event))
    assert (status, report["event"]) == (1, "deadlock")
    assert {member["name"]: member["waits"] for member in report["cycle"]} == {
        f"stuck_{scene}": SCENES[scene],
        None: "call",
    }


@pytest.mark.parametrize("scene", SCENES)
def test_twins_wait_in_the_same_function(lab, stuck, scene):
    look = "process_info(whereis({}_{}), current_function)"
    assert lab.erlang("lab", look.format("healthy", scene)) == lab.erlang("lab", look.format("stuck", scene))


def test_nothing_else_is_reported_but_the_long_waits_of_the_twins(healthy, stuck):
    assert [event["event"] for event in stuck[1]] == ["deadlock"] * len(SCENES) + ["stalled"] * len(healthy[1])


@pytest.mark.parametrize("module", ["AliasBefore", "AliasAfter"])
def test_the_alias_makes_proxied_servers(lab, stuck, module):
    server, (a, b) = f"'Elixir.Waits.{module}'", (f"{module.lower()}_{n}" for n in "ab")
    assert lab.erlang("lab", f"{server}:start({a}), {server}:start({b}), {server}:relay([{a}, {b}])") == "done"
    assert lab.erlang("lab", f"maps:get(id, {server}:child_spec(nil))") == server

    monitor = f"{lab.project}-{module}"
    attach = ("stock-monitor", "attach", "lab@lab", "--no-follow", "--format", "json")
    lab.compose("run", "--detach", "--no-deps", "-T", "--name", monitor, *attach)
    try:

        def events():
            return events_in(docker("logs", monitor).stdout)

        until(events)
        assert lab.erlang("lab", f"{server}:relay([{a}, {b}])") == "done"
        mark = f"proplists:get_value('$ddbridge', element(2, process_info(whereis({a}), dictionary)))"
        assert lab.erlang("lab", mark) == "proxied"
        lab.erlang("lab", f"spawn({server}, relay, [[{a}, {b}, {a}]]), ok")
        reports = until(lambda: [event for event in cycles(events()) if a in cycle_names(event)])
        assert [(event["event"], cycle_names(event)) for event in reports] == [("deadlock", {a, b})]
    finally:
        docker("rm", "--force", monitor)
