"""Events for the tests of every kind of report."""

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


def resolved(id="d1"):
    return events.Resolved(id=id, time=TIME, reason="service_0 no longer waits")


def step(at_ms, service, action, peer=None, detail=None):
    return Step(time=TIME, at_ms=at_ms, service=service, action=action, peer=peer, detail=detail)


def every_kind(text):
    """One event of each kind, with `text` in each field that holds text."""
    odd = Member(
        node=text, pid=text, name=text, language=text, module=text, waits=text, timeout_ms=5, stack=(text, text)
    )
    return [
        events.Attached(time=text, nodes=(text,)),
        events.NodeUp(time=text, node=text),
        events.NodeDown(time=text, node=text, reason=text),
        events.Caution(time=text, node=text, reason=text),
        events.Uninspected(time=text, node=text, reason=text, blocked=(odd,)),
        events.Stalled(time=text, end=odd, blocked=(odd, odd)),
        events.Suspected(time=text, id=text, cycle=(odd,), reason=text),
        events.Resolved(time=text, id=text, reason=text),
        Deadlock(time=text, id=text, cycle=(odd, member(1)), blocked=(odd,) * 9),
        Step(time=text, at_ms=1.5, service=text, action=text, peer=text + "2", detail=text),
        events.Finished(time=text, verdict=text),
    ]
