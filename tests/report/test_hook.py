"""The command that runs on a deadlock, with real shells, on both event loops."""

import asyncio
import os
import select
from pathlib import Path

import pytest
import uvloop

from bridge.model.errors import ConfigError
from bridge.model.events import Deadlock
from bridge.report.hook import MAX_RUNNING, MAX_WAITING, Hook
from bridge.report.jsonl import to_line
from tests.report.samples import member, resolved, ring, suspicion


@pytest.fixture(params=[asyncio.run, uvloop.run], ids=["asyncio", "uvloop"])
def run(request, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return request.param


async def feed(command, events, until=lambda: True, **limits):
    hook = Hook(command, **{"close_seconds": 60} | limits)
    for event in events:
        hook.add(event)
    async with asyncio.timeout(60):
        while not until():
            await asyncio.sleep(0.01)
    await hook.close()


def test_only_a_deadlock_runs_it_and_arrives_on_standard_input(run, caplog):
    event = ring(2, 2000)
    run(feed("cat >> seen", [suspicion(), event, resolved()]))
    assert (Path("seen").read_text(), caplog.messages) == (to_line(event) + "\n", [])


def test_neither_names_nor_cookies_reach_the_environment(run, monkeypatch):
    for variable in ("DDBRIDGE_COOKIE", "RELEASE_COOKIE"):
        monkeypatch.setenv(variable, "made-up-cookie")
    monkeypatch.setenv("PAGER_TEAM", "night")
    event = Deadlock(id="$(touch forged)", cycle=(member(0, name="`touch forged`"),))
    run(feed('env | grep -e made-up-cookie -e forged -e ^PAGER_TEAM > seen; echo "$#" >> seen', [event]))
    assert (os.listdir(), Path("seen").read_text()) == (["seen"], "PAGER_TEAM=night\n0\n")


def test_its_output_goes_to_standard_error(run, capfd):
    run(feed("echo out; echo err >&2", [ring(1)]))
    assert capfd.readouterr() == ("", "out\nerr\n")


def test_it_need_not_read_a_large_event(run, caplog):
    run(feed("touch ran", [ring(2, 2000)]))
    assert (os.listdir(), caplog.messages) == (["ran"], [])


@pytest.mark.parametrize(("command", "cause"), [("exit 3", "exited with status 3"), ("kill $$", "killed by signal 15")])
def test_a_failure_is_logged_and_the_next_one_runs(run, caplog, command, cause):
    run(feed(command, [ring(1, id=str(number)) for number in range(MAX_RUNNING + 2)]))
    assert [(each.name, cause in each.message) for each in caplog.records] == [("bridge.report", True)] * 6


def test_a_command_that_cannot_start_is_logged(run, caplog, monkeypatch):
    async def refuse(*_, **__):
        raise BlockingIOError("no more processes")

    monkeypatch.setattr(asyncio, "create_subprocess_shell", refuse)
    run(feed("true", [ring(1)]))
    assert caplog.messages == ["the command for deadlock d1 could not be started: no more processes"]


def test_the_time_limit_ends_it(run, caplog):
    run(feed("sleep 600", [ring(2, 2000)], run_seconds=0.05))
    assert caplog.messages == ["the command for deadlock d1 was ended after 0.05 s"]


@pytest.mark.parametrize("is_starting", [False, True], ids=["running", "starting"])
def test_closing_ends_the_whole_group_even_if_it_ignores_the_request(run, caplog, monkeypatch, is_starting):
    spawn = asyncio.create_subprocess_shell

    async def spawn_until_cancelled(*arguments, **options):
        process = await spawn(*arguments, **options)
        while not any(task.cancelling() for task in asyncio.all_tasks()):
            await asyncio.sleep(0.01)
        return process

    if is_starting:
        monkeypatch.setattr(asyncio, "create_subprocess_shell", spawn_until_cancelled)
    os.mkfifo("held")
    reader = os.open("held", os.O_RDONLY | os.O_NONBLOCK)
    command = "(trap '' TERM; exec > held; touch ready; sleep 600) & wait"
    run(feed(command, [ring(1)], until=Path("ready").exists, close_seconds=0))
    # The pipe ends only when no process holds it any more.
    assert select.select([reader], [], [], 60)[0] and os.read(reader, 1) == b""
    os.close(reader)
    assert caplog.messages == ["the command for deadlock d1 was ended: ddbridge is stopping"]


def test_a_storm_is_bounded(run, caplog):
    events = [ring(1, id=str(number)) for number in range(MAX_RUNNING + MAX_WAITING + 3)]
    run(feed(": > $$; exec sleep 600", events, until=lambda: len(os.listdir()) >= MAX_RUNNING, close_seconds=0))
    assert len(os.listdir()) == MAX_RUNNING
    assert caplog.text.count("others are waiting") == 3
    assert f"not run for {MAX_WAITING} deadlocks" in caplog.text


def test_an_empty_command_is_refused():
    with pytest.raises(ConfigError, match="empty"):
        Hook(" ")
