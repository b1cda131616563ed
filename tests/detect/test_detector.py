"""What the simulator leaves out: the `Detector`'s tasks and timers, on a real event loop."""

import asyncio
import functools

import pytest

from bridge.detect import detector as module
from bridge.detect.detector import Detector
from bridge.detect.protocol import member_term
from bridge.model.events import Member
from bridge.term import Atom
from tests.detect.support import cycle, pid, wait


class Site:
    """An agent that attests whatever it is asked, with `proof`."""

    def __init__(self):
        self.proof = "proved"
        self.told = asyncio.Queue()

    async def ask(self, route, request):
        def member(who):
            return member_term(Member(node=str(who.node), pid=str(who.id)))

        if request[0] == "describe":
            return (Atom("ok"), [member(who) for who in request[1]])
        return (Atom("ok"), [(Atom(self.proof), member(each.caller)) for each, _ in request[2]])

    def tell(self, route, message):
        self.told.put_nowait(message)


class Rig:
    def __init__(self):
        self.detector, self.site, self.events = Detector(), Site(), asyncio.Queue()
        self.detector.sites["A"] = self.site
        self.detector.subscribe(self.events.put_nowait)

    def block(self, *waits):
        for each in waits:
            self.detector.set_waits(each.caller, frozenset([each]))


@pytest.fixture
def rig(monkeypatch):
    monkeypatch.setattr(module, "REPEAT_SECONDS", 0.001)
    monkeypatch.setattr(module, "_FIRST_PAUSE_SECONDS", 0.001)
    return Rig()


def on_a_loop(test):
    @functools.wraps(test)
    def run(rig, **others):
        async def main():
            rig.detector.start()
            try:
                await asyncio.wait_for(test(rig, **others), 20)
            finally:
                await rig.detector.close()

        asyncio.run(main())

    return run


@on_a_loop
async def test_a_deadlock_stands_until_a_wait_ends(rig):
    rig.block(*cycle(0, 1), wait(2, 0))
    await rig.detector.settle()
    found = rig.events.get_nowait()
    assert (found.event, found.path, [each.pid for each in found.blocked]) == ("deadlock", "0 -> 1 -> 0", ["2"])
    assert rig.detector.standing == [found]
    rig.detector.set_waits(pid(1), frozenset(), why="1 timed out")
    over = rig.events.get_nowait()
    assert (over.event, over.id, over.reason, rig.detector.standing) == ("resolved", found.id, "1 timed out", [])


@on_a_loop
async def test_a_suspicion_becomes_a_deadlock_under_the_same_id(rig):
    rig.site.proof = "unproved"
    rig.block(*cycle(0, 1))
    first = await rig.events.get()
    rig.site.proof = "proved"
    second = await rig.events.get()
    assert (first.event, second.event, second.id) == ("suspected", "deadlock", first.id)


@on_a_loop
async def test_a_refuted_wait_is_passed_to_the_listeners_and_not_reported(rig):
    async def ended(route, request):
        return (Atom("ended"), wait(0, 1))

    refuted = asyncio.Queue()
    rig.site.ask = ended
    rig.detector.on_refuted.append(refuted.put_nowait)
    rig.block(*cycle(0, 1))
    assert await refuted.get() == wait(0, 1)
    await rig.detector.settle()
    assert rig.events.empty()


@on_a_loop
async def test_a_site_that_raises_gives_a_suspicion_and_lets_settle_return(rig):
    async def broken(route, request):
        raise ConnectionResetError

    rig.site.ask = broken
    rig.block(*cycle(0, 1), wait(2, 0))
    await rig.detector.settle()
    [found] = rig.detector.standing
    assert (found.event, len(found.blocked)) == ("suspected", 1)
    assert "ConnectionResetError" in found.reason


@on_a_loop
async def test_closing_releases_settle(rig):
    asked = asyncio.Event()

    async def silent(route, request):
        asked.set()
        await asyncio.Future()

    rig.site.ask = silent
    rig.block(*cycle(0, 1))
    settling = asyncio.create_task(rig.detector.settle())
    await asked.wait()
    assert not settling.done()
    await rig.detector.close()
    await settling


@on_a_loop
async def test_a_subscriber_may_break_the_cycle(rig):
    rig.detector.subscribe(lambda event: rig.detector.set_waits(pid(0), frozenset()))
    rig.block(*cycle(0, 1))
    await rig.detector.settle()
    assert [rig.events.get_nowait().event for _ in range(rig.events.qsize())] == ["deadlock", "resolved"]


@on_a_loop
async def test_a_wait_for_another_node_is_announced_again_and_again(rig):
    rig.block(away := wait(0, pid(1, "B")))
    assert [await rig.site.told.get() for _ in range(4)] == [("called", [away])] * 4


@pytest.mark.parametrize("message", [("probe", 1, 1, 2), ("probe", (0, 0), 1, b"j"), ("called", [1]), ("alarm", [1])])
@on_a_loop
async def test_a_malformed_message_is_logged_and_changes_nothing(rig, message, caplog):
    rig.detector.receive(message)
    rig.block(*cycle(0, 1))
    assert (await rig.events.get()).event == "deadlock"
    assert "malformed" in caplog.text


@on_a_loop
async def test_facts_that_never_change_are_judged_without_a_pause_and_then_left_alone(rig):
    async def counting(route, request):
        asked.append(request[0])
        return await Site.ask(rig.site, route, request)

    asked, rig.site.proof, rig.site.ask = [], "unproved", counting
    module._FIRST_PAUSE_SECONDS = 3600  # The fixture restores it.
    still = Detector(is_still=True)
    still.sites["A"] = rig.site
    for each in cycle(0, 1):
        still.set_waits(each.caller, frozenset([each]))
    await still.settle()
    for _ in range(20):
        await asyncio.sleep(0)
    assert ([report.event for report in still.standing], asked) == (["suspected"], ["attest", "attest"])
    await still.close()
