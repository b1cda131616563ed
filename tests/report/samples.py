"""Events for the tests of every kind of report."""

from dataclasses import replace

from bridge.model import events
from bridge.model.events import Deadlock, Member, Step

TIME = "2026-01-05T03:12:44.120Z"
HOSTILE = [
    "<script>document.title='ran'</script>",
    "\"'><img src=/leak onerror=\"document.title='ran'\">",
    "</title></text></svg></style><iframe src=/leak></iframe>",
    "<!-- ]]> &amp; {0} %s [bold red]x[/]",
    "\x1b[2J\x07\x7f\x9b\r\nDEADLOCK: forged\u2028\x00",
    "\u202egnp.exe\u2066\u05e9\u05dc\u05d5\u05dd",
    "lone \ud800 surrogate",
    "W" * 100_000,
    "\u6ce8\u6587" * 100,
    "",
]
PLACES = [("shop@web1", "elixir"), ("stock@db1", "erlang"), ("py@calc1", "python")]


def member(number, **changes):
    node, language = PLACES[number % 3]
    fields = {
        "node": node,
        "pid": f"<0.{100 + number}.0>",
        "name": f"service_{number}",
        "runtime": "python" if language == "python" else "beam",
        "language": language,
        "module": "service",
        "waits": "call",
        "stack": (f"service:ask_{number}/3 (service.erl:41)", "gen_server:loop/7 (gen_server.erl:418)"),
    }
    return Member(**fields | changes)


def crowd(size):
    return tuple(member(1000 + n, name=None, stack=(f"web:handle/2 (web.erl:{n % 2 + 10})",)) for n in range(size))


def ring(size, blocked=0, *, id="d1", kind=Deadlock, **more):
    return kind(id=id, time=TIME, cycle=tuple(map(member, range(size))), blocked=crowd(blocked), **more)


def suspicion(id="s1"):
    return ring(2, id=id, kind=events.Suspected, reason="the request could not be found")


def cycle_of(*members, **more):
    return Deadlock(id="d1", time=TIME, cycle=members, **more)


def pool_knot(holders, blocked=0):
    """A holder of a pool waits for a second worker, and so do the other `holders`."""
    waiters = [member(3 * n + 1, name=None, waits="some_pool", resource="pool db") for n in range(1 + holders)]
    return cycle_of(waiters[0], knot=tuple(waiters[1:]), blocked=crowd(blocked))


def stall(id=None, blocked=2, **more):
    return events.Stalled(time=TIME, id=id, end=member(0, waits=None), blocked=crowd(blocked), **more)


def checked(verdict, reason=None):
    return events.Checked(time=TIME, nodes=("shop@web1", "stock@db1"), verdict=verdict, reason=reason)


def resolved(id="d1"):
    return events.Resolved(id=id, time=TIME, reason="service_0 no longer waits")


def step(at_ms, service, action, peer=None, detail=None):
    return Step(time=TIME, at_ms=at_ms, service=service, action=action, peer=peer, detail=detail)


def every_kind(text):
    """One event of each kind, with `text` in each field that holds text."""
    optional = (
        "name",
        "module",
        "waits",
        "short_name",
        "application",
        "supervisor",
        "request",
        "resource",
        "own_frame",
        "test",
    )
    odd = Member(
        node=text, pid=text, language=text, timeout_ms=5, stack=(text, text), known_as=(text, text + "2"),
        **dict.fromkeys(optional, text),
    )  # fmt: skip
    return [
        events.Attached(time=text, nodes=(text,)),
        events.NodeUp(time=text, node=text),
        events.NodeDown(time=text, node=text, reason=text),
        events.Caution(time=text, node=text, reason=text),
        events.Note(time=text, node=text, text=text),
        events.DumpRead(time=text, node=text + "2", file=text, otp_release=text, written=text, slogan=text),
        events.Uninspected(time=text, node=text, reason=text, blocked=(odd,)),
        events.Stalled(time=text, end=odd, blocked=(odd, odd), state=text, detail=text, id=text + "2"),
        events.Suspected(time=text, id=text, cycle=(odd,), reason=text),
        events.Resolved(time=text, id=text, reason=text),
        Deadlock(time=text, id=text, cycle=(odd, member(1)), knot=(replace(odd),), blocked=(odd,) * 9),
        Step(time=text, at_ms=1.5, service=text, action=text, peer=text + "2", detail=text),
        events.Checked(time=text, nodes=(text,), verdict=text, reason=text),
        events.Finished(time=text, verdict=text),
    ]
