"""`check` and `attach` with no name or a bare one, under a name of their own, and with a wrong cookie."""

import pytest

from bridge import Atom
from tests.support import cycle_names
from tests.support.commands import attached, ddbridge, events_of
from tests.support.rig import free_port

pytestmark = pytest.mark.ddbridge(watch=False)
RING = "puppet:ring([puppet:start(a), puppet:start(b)])"


def check(cluster, *args, **options):
    """The status, and the last event of each kind."""
    done = ddbridge(cluster, "check", *args, "--format", "json", **options)
    return done.returncode, {event["event"]: event for event in events_of(done)}


def stranger(cluster, name):
    return cluster.beam(name, args=["-setcookie", "other"])


def test_no_name_means_every_local_node_and_a_bare_name_means_one(ddbridge_cluster):
    idle, shop = ddbridge_cluster.beam("idle"), ddbridge_cluster.beam("shop")
    shop.eval(RING)
    status, events = check(ddbridge_cluster)
    assert status == 1 and {idle.name, shop.name} <= set(events["checked"]["nodes"])
    status, events = check(ddbridge_cluster, "idle")
    assert (status, events["checked"]["nodes"]) == (0, [idle.name])
    for names in ([], ["shop"]):
        with attached(ddbridge_cluster, *names) as command:
            assert cycle_names(command.next("deadlock")) == {"a", "b"}


@pytest.mark.parametrize("command", ["check", "attach"])
@pytest.mark.parametrize("names", [[], ["shop"], ["shop@127.0.0.1"]])
def test_an_empty_epmd_points_to_exec_and_to_crash_dumps(ddbridge_cluster, tmp_path, command, names):
    environments = [{}, {"ERL_EPMD_PORT": str(free_port())}]
    if names != ["shop@127.0.0.1"]:
        environments[1] |= {"DDBRIDGE_COOKIE": "", "HOME": str(tmp_path), "XDG_CONFIG_HOME": ""}
    for env in environments:
        done = ddbridge(ddbridge_cluster, command, *names, env=env)
        (line,) = done.stderr.splitlines()
        assert done.returncode == 2
        assert all(words in line for words in ("no distribution", "ddbridge exec", "crash dump"))


def test_a_local_node_with_another_cookie_is_not_taken_for_healthy(ddbridge_cluster):
    shop, rabbit = ddbridge_cluster.beam("shop"), stranger(ddbridge_cluster, "rabbit")
    status, events = check(ddbridge_cluster)
    assert (status, events["uninspected"]["node"]) == (2, rabbit.name)
    assert "DDBRIDGE_COOKIE" in events["checked"]["reason"]
    shop.eval(RING)
    assert check(ddbridge_cluster)[0] == 1


def test_attach_reports_such_a_node_once_and_leaves_it_alone(ddbridge_cluster):
    shop, rabbit = ddbridge_cluster.beam("shop"), stranger(ddbridge_cluster, "rabbit")
    with attached(ddbridge_cluster, "--long-wait", 1) as command:
        assert command.next("uninspected")["node"] == rabbit.name
        shop.eval("spawn(puppet, do, [puppet:start(), fun puppet:hang/0])")
        command.next("stalled")
    assert [event["event"] for event in command.seen] == ["attached", "uninspected", "stalled"]
    assert rabbit.output.count("Connection attempt") == 1


def test_a_remote_shell_that_refuses_us_is_only_noted_unless_it_is_named(ddbridge_cluster):
    ddbridge_cluster.beam("shop")
    shell = stranger(ddbridge_cluster, "rem-1f3a-rabbit")
    status, events = check(ddbridge_cluster)
    assert (status, events["checked"]["verdict"], events["note"]["node"]) == (0, "clear", shell.name)
    assert check(ddbridge_cluster, "shop", "rem-1f3a-rabbit")[0] == 2


def test_a_node_with_an_allow_list_is_reached_under_a_listed_name(ddbridge_cluster, beam_node):
    beam_node.eval(f"net_kernel:allow([Name]), {RING}", Name=Atom("oncall@127.0.0.1"))
    status, events = check(ddbridge_cluster, beam_node.name)
    assert status == 2 and "net_kernel:allow" in events["checked"]["reason"]
    for name in (beam_node.name, "beam"):
        assert check(ddbridge_cluster, name, "--own-name", "oncall@127.0.0.1")[0] == 1
    with attached(ddbridge_cluster, beam_node.name, "--own-name", "oncall@127.0.0.1") as command:
        command.next("deadlock")
    assert "no node name" in ddbridge(ddbridge_cluster, "attach", "beam", "--own-name", "a b").stderr


@pytest.mark.parametrize("command", ["check", "attach"])
def test_a_wrong_cookie_is_traced_to_its_origin(ddbridge_cluster, beam_node, tmp_path, command):
    file = tmp_path / ".erlang.cookie"
    file.write_text("hunter2")
    for origin, options, env in (
        ("--cookie", ["--cookie", "hunter2"], {}),
        (f"the file {file}", ["--cookie-file", file], {}),
        ("the variable RELEASE_COOKIE", [], {"DDBRIDGE_COOKIE": "", "RELEASE_COOKIE": "hunter2"}),
        (f"the file {file}", [], {"DDBRIDGE_COOKIE": "", "HOME": str(tmp_path)}),
    ):
        done = ddbridge(ddbridge_cluster, command, "beam", *options, env=env)
        assert done.returncode == 2 and f"came from {origin}" in done.stderr and "hunter2" not in done.stderr
