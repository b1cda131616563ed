"""`ddbridge check` on files: how it tells them from nodes, what it prints, and what it keeps to itself."""

import asyncio
import gzip
import os
import pty
import subprocess
import sys

import pytest

from bridge.beam.toolchain import find_tool
from bridge.cli import progress
from bridge.dump.heading import without_data
from tests.dump.dumping import SECRET
from tests.support.commands import DDBRIDGE, ddbridge, events_of


def check(folder, *arguments, **options):
    """Runs on a host that has neither Erlang nor a cookie."""
    return ddbridge(None, "check", *arguments, env={"HOME": str(folder), "PATH": ""}, cwd=folder, **options)


def test_the_report_starts_with_the_dump_and_holds_neither_state_nor_the_cookie(sample, tmp_path):
    (tmp_path / "shop").write_bytes(sample.text)
    text, as_json = check(tmp_path, "shop", "--report", "hang.html"), check(tmp_path, "shop", "--format", "json")
    assert (text.returncode, as_json.returncode, text.stderr) == (1, 1, "")
    first, deadlock, last = events_of(as_json)
    assert (first["event"], deadlock["event"], last["verdict"]) == ("dump", "deadlock", "deadlock")
    for fact in ("shop@127.0.0.1", f"OTP {first['otp_release']}", first["written"], "Received SIGUSR1"):
        assert fact in text.stdout.partition("DEADLOCK")[0]
    assert sample.cookie.encode() in sample.text
    for output in (text.stdout, as_json.stdout, (tmp_path / "hang.html").read_text()):
        assert "orders" in output
        assert not any(secret in output for secret in (SECRET, sample.cookie, "4111111111111111"))


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_a_dump_on_standard_input(sample, pack):
    done = subprocess.run([*DDBRIDGE, "check", "-"], input=pack(sample.text), capture_output=True, timeout=60)
    assert (done.returncode, b"standard input" in done.stdout) == (1, True)


def test_a_silent_pipe_does_not_outlast_the_timeout(tmp_path):
    reading, writing = os.pipe()
    with open(reading) as stdin, open(writing, "w"):
        done = check(tmp_path, "-", "--timeout", "0.2", stdin=stdin)
    assert (done.returncode, "no verdict within 0.2 s" in done.stderr) == (2, True)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["erl_crash.dump"], "there is no file erl_crash.dump"),
        (["shop@db1.dump"], "there is no file"),
        (["logs/crash"], "there is no file logs/crash"),
        (["./logs"], "is a folder"),
        (["logs"], "cookie"),  # A folder does not keep its name from being a node's.
        (["notes"], "notes is not a crash dump"),
        (["notes", "shop@127.0.0.1"], "in separate commands"),
    ],
)
def test_bad_arguments_get_one_line(tmp_path, arguments, cause):
    (tmp_path / "notes").write_text("hello\n")
    (tmp_path / "logs").mkdir()
    if cause == "cookie":
        arguments = [*arguments, "--cookie-file", "absent"]
    done = check(tmp_path, *arguments)
    (line,) = done.stderr.splitlines()
    assert (done.returncode, done.stdout, cause in line) == (2, "", True)


def test_a_failed_boot_with_no_distribution_gets_a_short_and_calm_answer(tmp_path):
    failure = f'exit({{bad_config, [{{password, "{SECRET}"}}]}})'
    env = {**os.environ, "ERL_CRASH_DUMP": "boot.dump", "ERL_CRASH_DUMP_SECONDS": "-1"}
    subprocess.run([find_tool("erl"), "-noshell", "-eval", failure], cwd=tmp_path, env=env, capture_output=True)
    done = check(tmp_path, "boot.dump")
    assert (done.returncode, done.stdout.splitlines()[-1]) == (0, "No deadlock on nonode@nohost.")
    assert (len(done.stdout.splitlines()), "({bad_config,_})" in done.stdout) == (4, True)


@pytest.mark.parametrize(
    ("slogan", "shown"),
    [
        ('eheap_alloc: Cannot allocate 9 bytes of memory (of type "heap").',) * 2,
        (
            'Kernel pid terminated (application_controller) ("{application_start_failure,shop,{{shutdown,'
            '{failed_to_start_child,db,{bad,\\"pass}word\\",hunter}}},{shop_app,start,[normal,[{key,1}]]}}}")',
            "Kernel pid terminated (application_controller) ({application_start_failure,shop,{{shutdown,"
            "{failed_to_start_child,db,{bad,_,_}}},{shop_app,_,_}}})",
        ),
        ("failed ({badarg,'COOKIE',<<115,51>>,#{token => x},42})", "failed ({badarg,_,_,_,_})"),
        ("failed ({'SECRETCOOKIE',\"cut sho", "failed ({_,_"),
        ('failed (%Shop.Error{pin: "1234"})', "failed (_)"),
    ],
)
def test_a_slogan_keeps_only_the_outline_of_a_term(slogan, shown):
    assert without_data(slogan) == shown


def test_a_terminal_gets_a_progress_bar(monkeypatch):
    async def read():
        with progress.progress_bar() as show:
            show("Unpacking", 1, None)
            await asyncio.sleep(0.001)  # The bar's own timer is due before this one.
            show("Reading [bold]\x1b[2J", 1, 4)

    screen, terminal = pty.openpty()
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setattr(progress, "_QUIET_SECONDS", 0)
    with open(screen, "rb", buffering=0) as shown, open(terminal, "w") as stderr:
        monkeypatch.setattr(sys, "stderr", stderr)
        asyncio.run(read())
        monkeypatch.undo()
        drawn = b""
        while b"25%" not in drawn:
            drawn += shown.read(1 << 16)
    assert (b"Reading [bold]" in drawn, b"\x1b[2J" in drawn) == (True, False)
