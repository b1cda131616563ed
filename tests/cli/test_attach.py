"""`ddbridge attach`: its outputs while it runs."""

import json
import os
import pty
import select
import signal
import socket
import subprocess
import urllib.request

import pytest

from tests.support import eventually
from tests.support.commands import DDBRIDGE, attached, ddbridge
from tests.support.watching import traces

pytestmark = pytest.mark.ddbridge(watch=False)
RING = "puppet:ring([puppet:start('$(touch pwned)'), puppet:start(stock)])"


def test_metrics_a_command_and_a_page_follow_each_deadlock(ddbridge_cluster, beam_node, tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as unused:
        port = unused.getsockname()[1]
    options = ["--metrics", port, "--on-deadlock", "cat > part && mv part event.json", "--report", "page.html"]
    with attached(ddbridge_cluster, beam_node.name, *options, cwd=tmp_path) as command:
        beam_node.eval(RING)
        deadlock = command.next("deadlock")
        eventually((tmp_path / "event.json").exists)
        eventually(lambda: deadlock["id"] in (tmp_path / "page.html").read_text())
        with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(f"http://127.0.0.1:{port}") as scrape:
            metrics = dict(line.rsplit(" ", 1) for line in scrape.read().decode().splitlines() if line[0] != "#")
        command.process.terminate()
        assert command.process.wait(20) == 0
    assert json.loads((tmp_path / "event.json").read_text()) == deadlock
    assert sorted(path.name for path in tmp_path.iterdir()) == ["event.json", "page.html"]
    assert float(metrics["ddbridge_deadlocks_total"]) == 1
    assert float(metrics["ddbridge_probes_total"]) >= 2


def test_what_cannot_work_is_refused_before_the_node_is_touched(ddbridge_cluster, beam_node, tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        for options in (["--metrics", taken.getsockname()[1]], ["--report", tmp_path]):
            done = ddbridge(ddbridge_cluster, "attach", beam_node.name, *options)
            assert (done.returncode, len(done.stderr.splitlines()), traces(beam_node)) == (2, 1, [])
    done = ddbridge(ddbridge_cluster, "attach", beam_node.name, "--proxy", "nobody")
    assert (done.returncode, done.stdout) == (2, "")
    assert "cannot proxy 'nobody'" in done.stderr


def test_a_terminal_gets_a_status_line(ddbridge_cluster, beam_node):
    ours, theirs = pty.openpty()
    env = {**ddbridge_cluster.env, "TERM": "xterm"}
    process = subprocess.Popen([*DDBRIDGE, "attach", beam_node.name], env=env, stdout=theirs)
    screen = bytearray()

    def shows(text):
        while select.select([ours], [], [], 0)[0]:
            screen.extend(os.read(ours, 4096))
        return text in screen

    try:
        eventually(lambda: shows(b"0 deadlocks"))
        beam_node.eval(RING)
        eventually(lambda: shows(b"1 deadlock") and shows(b"DEADLOCK"))
        process.send_signal(signal.SIGINT)
        assert process.wait(20) == 0
    finally:
        process.kill()
        process.wait()
        os.close(ours)
        os.close(theirs)


def test_a_pipe_gets_reports_only_and_may_close(ddbridge_cluster, beam_node):
    command = [*DDBRIDGE, "attach", beam_node.name]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen(command, env=ddbridge_cluster.env, text=True, **pipes) as process:
        try:
            assert process.stdout.readline() == f"Watching {beam_node.name}\n"
            beam_node.eval(RING)
            assert process.stdout.readline().startswith("DEADLOCK: ")
            process.stdout.close()
            beam_node.eval("puppet:ring([puppet:start(), puppet:start()])")
            assert (process.wait(20), process.stderr.read()) == (2, "")
        finally:
            process.kill()
