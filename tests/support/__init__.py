"""Services and helpers that several test modules use."""

import time

from bridge import Atom, GenServer


class Hop(GenServer):
    """Python's counterpart of puppet.erl: it passes `{hop, Servers, Timeout}` on, and echoes `{echo, Term}`."""

    async def handle_call(self, request, caller):
        match request:
            case ("hop", [], _):
                return Atom("done")
            case ("hop", [first, *rest], timeout):
                seconds = None if timeout == "infinity" else timeout / 1000
                return await self.call(first, (Atom("hop"), rest, timeout), seconds)
            case ("echo", term):
                return term


def eventually(probe, seconds=20, pause=0.02):
    """The first true value of `probe()`."""
    deadline = time.monotonic() + seconds
    while not (value := probe()):
        assert time.monotonic() < deadline, f"still {value!r} after {seconds} s"
        time.sleep(pause)
    return value


def cycles(events):
    """The deadlocks and suspicions among events, which may be objects or parsed JSON."""
    kinds = ((event["event"] if isinstance(event, dict) else event.event, event) for event in events)
    return [event for kind, event in kinds if kind in ("deadlock", "suspected")]


def cycle_names(report):
    """The labels of a report's members, or their registered names if it is parsed JSON."""
    if isinstance(report, dict):
        return {member["name"] for member in report["cycle"]}
    return {member.label for member in report.cycle}
