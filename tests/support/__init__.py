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


def eventually(probe, seconds=20):
    """The first true value of `probe()`."""
    deadline = time.monotonic() + seconds
    while not (value := probe()):
        assert time.monotonic() < deadline, f"still {value!r} after {seconds} s"
        time.sleep(0.02)
    return value
