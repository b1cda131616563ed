"""`ddbridge check`: its statuses, its two formats, and the one line that it fails with."""

import socket

import pytest

from tests.support import cycle_names
from tests.support.commands import ddbridge, events_of

pytestmark = pytest.mark.ddbridge(watch=False)
RING = "puppet:ring([puppet:start(orders), puppet:start(stock)]), timer:sleep(20)"


def assert_refused(done, cause):
    assert done.returncode == 2
    (line,) = done.stderr.splitlines()
    assert line.startswith("ddbridge: ")
    assert cause in line


def test_a_healthy_node(ddbridge_cluster, beam_node):
    done = ddbridge(ddbridge_cluster, "check", beam_node.name)
    assert (done.returncode, done.stdout, done.stderr) == (0, f"No deadlock on {beam_node.name}.\n", "")
    (last,) = events_of(ddbridge(ddbridge_cluster, "check", beam_node.name, "--format", "json"))
    assert (last["event"], last["verdict"], last["nodes"]) == ("checked", "clear", [beam_node.name])


def test_a_deadlock_as_text_json_and_a_page(ddbridge_cluster, beam_node, tmp_path):
    beam_node.eval(RING)
    text = ddbridge(ddbridge_cluster, "check", beam_node.name, "--report", tmp_path / "hang.html")
    assert text.returncode == 1
    for part in ("DEADLOCK: orders -> stock -> orders", "(Erlang, puppet)", "(puppet.erl:", "Stuck behind the cycle"):
        assert part in text.stdout
    assert "orders" in (tmp_path / "hang.html").read_text()

    as_json = ddbridge(ddbridge_cluster, "check", beam_node.name, "--format", "json")
    event, _ = events_of(as_json)
    assert (as_json.returncode, cycle_names(event), len(event["blocked"])) == (1, {"orders", "stock"}, 1)
    assert event["cycle"][0]["pid"].encode() == beam_node.eval("list_to_binary(pid_to_list(whereis(orders)))")

    (tmp_path / "events.jsonl").write_text("{broken\n" + as_json.stdout)
    saved = ddbridge(None, "report", tmp_path / "events.jsonl")
    assert (saved.returncode, "line 1" in saved.stderr) == (0, True)
    assert event["id"] in (tmp_path / "events.html").read_text()


def test_long_waits_leave_the_status_at_zero(ddbridge_cluster, beam_node):
    beam_node.eval("puppet:start(db_pool), [spawn(puppet, do, [db_pool, fun puppet:hang/0]) || _ <- [1, 2, 3]]")
    done = ddbridge(ddbridge_cluster, "check", beam_node.name)
    assert done.returncode == 0
    assert "3 processes wait on db_pool, which is blocked" in done.stdout


def test_fail_on_gives_status_one_for_that_verdict_or_a_worse_one(ddbridge_cluster, beam_node):
    def outcome(*options):
        done = ddbridge(ddbridge_cluster, "check", beam_node.name, "--format", "json", *options)
        return done.returncode, events_of(done)[-1]["verdict"]

    assert outcome("--fail-on", "waiting") == (0, "clear")
    beam_node.eval("scenes:slow_call(node())")
    assert (outcome("--fail-on", "suspected"), outcome("--fail-on", "waiting")) == ((0, "waiting"), (1, "waiting"))
    beam_node.eval("scenes:deferred(node()), timer:sleep(100)")
    assert [outcome(*options) for options in ([], ["--fail-on", "suspected"], ["--fail-on", "waiting"])] == [
        (0, "suspected"),
        (1, "suspected"),
        (1, "suspected"),
    ]


def test_a_failed_check_replaces_its_page_and_ends_its_json(ddbridge_cluster, beam_node, tmp_path):
    page = tmp_path / "page.html"
    ddbridge(ddbridge_cluster, "check", beam_node.name, "--report", page)
    assert "no deadlock" in page.read_text().lower()
    done = ddbridge(
        ddbridge_cluster, "check", beam_node.name, "--report", page, "--format", "json", "--cookie", "wrong"
    )
    (last,) = events_of(done)
    assert (done.returncode, last["event"], last["verdict"], "cookie" in last["reason"]) == (
        2,
        "checked",
        "unknown",
        True,
    )
    assert "no deadlock" not in page.read_text().lower()


def test_names_stay_text(ddbridge_cluster, beam_node):
    beam_node.eval(r"""puppet:ring([puppet:start('\e[2J[red]\nx'), puppet:start('\x{1F600}')]), timer:sleep(20)""")
    done = ddbridge(ddbridge_cluster, "check", beam_node.name, env={"PYTHONIOENCODING": "ascii"})
    assert done.returncode == 1
    assert r"\x1b[2J[red]\nx -> \U0001f600" in done.stdout


def test_failures_name_their_cause_and_never_the_cookie(ddbridge_cluster, beam_node, tmp_path):
    cluster, name = ddbridge_cluster, beam_node.name
    with socket.create_server(("127.0.0.1", 0)) as unused:
        closed_port = str(unused.getsockname()[1])
    no_cookie = {"DDBRIDGE_COOKIE": "", "RELEASE_COOKIE": "", "HOME": str(tmp_path), "XDG_CONFIG_HOME": ""}
    for arguments, env, cause in [
        ([name, "--cookie", "not-the-cookie"], {}, "the cookie is probably wrong"),
        (["ghost@127.0.0.1"], {}, "no node named ghost"),
        ([name], {"ERL_EPMD_PORT": closed_port}, "no EPMD answers"),
        ([name, "--port", closed_port], {}, "distribution port"),
        (["beam@localhost"], {}, f"calls itself {name}; use that name (it runs with long names"),
        (["a@b@c"], {}, "no node name"),
        ([name], no_cookie, "no cookie found"),
        ([name, "--cookie-file", tmp_path / "none"], {}, "cannot read the cookie file"),
        ([name, "--tls-ca", "ca.pem"], {}, "TLS needs both"),
        ([name, "--report", tmp_path / "none/page.html"], {}, "page.html"),
    ]:
        done = ddbridge(cluster, "check", *arguments, env=env)
        assert_refused(done, cause)
        assert done.stdout == ""
        assert cluster.cookie not in done.stderr
        assert "not-the-cookie" not in done.stderr


def test_a_node_that_cannot_be_inspected_is_never_called_healthy(ddbridge_cluster, beam_node):
    assert_refused(ddbridge(ddbridge_cluster, "check", beam_node.name, "ghost@127.0.0.1"), "no node named ghost")
    beam_node.freeze()
    assert_refused(ddbridge(ddbridge_cluster, "check", beam_node.name, "--timeout", "1"), "no verdict within 1 s")
    beam_node.thaw()
    beam_node.eval(RING)
    done = ddbridge(ddbridge_cluster, "check", beam_node.name, "ghost@127.0.0.1", "--format", "json")
    assert (done.returncode, [event["event"] for event in events_of(done)]) == (
        1,
        ["deadlock", "uninspected", "checked"],
    )


def test_short_names_a_cookie_file_and_a_port_without_epmd(ddbridge_cluster, tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as unused:
        port = str(unused.getsockname()[1])
    limits = ["-kernel", "inet_dist_listen_min", port, "-kernel", "inet_dist_listen_max", port]
    node = ddbridge_cluster.beam("short@localhost", args=limits)
    node.eval(RING)
    (tmp_path / "cookie").write_text(ddbridge_cluster.cookie + "\r\n")
    arguments = ["check", node.name, "--port", port, "--cookie-file", tmp_path / "cookie"]
    assert ddbridge(ddbridge_cluster, *arguments, env={"ERL_EPMD_PORT": "1", "DDBRIDGE_COOKIE": "x"}).returncode == 1
