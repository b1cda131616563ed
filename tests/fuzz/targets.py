"""What is fuzzed. To add a target, mark a function of bytes with `@target(seeds)`.

A target swallows the project's own error for its input; anything else that escapes is a finding.
"""

import asyncio
import contextlib
import functools
import logging
import tempfile
import zlib
from pathlib import Path

from bridge import Atom, BridgeError, ConfigError, Limits, Mailbox, Network, Pid, Reference
from bridge.dist import calls, epmd, frames, handshake
from bridge.dist.epmd_server import PortMapper
from bridge.dist.handshake import Identity
from bridge.dist.router import Router
from bridge.dist.wire import Wire
from bridge.dump.checking import check_dumps
from bridge.model.errors import ProtocolError
from bridge.report.text import render
from bridge.scenario import schema
from bridge.term import BitString, Export, ImproperList, Map, Port, TermError, decode, encode, format_term
from tests.fuzz import dump_seeds

TARGETS = {}

ME, PEER = Identity(Atom("py@host"), 5), Identity(Atom("beam@host"), 7)
OURS, THEIRS = Pid(ME.name, 2, 0, ME.creation), Pid(PEER.name, 1, 0, PEER.creation)
REF = Reference(PEER.name, PEER.creation, (1, 2, 3))


def target(seeds):
    def register(check):
        TARGETS[check.__name__] = (check, seeds)
        return check

    return register


def on_loop(check):
    """Runs a coroutine function to its end, and raises what the loop would only have logged."""
    runner = asyncio.Runner()

    @functools.wraps(check)
    def run(data):
        loop, unhandled = runner.get_loop(), []
        loop.set_exception_handler(lambda _, context: unhandled.append(context))
        loop.run_until_complete(check(data))
        assert not unhandled, unhandled

    return run


class Socket:
    """A transport that leads nowhere."""

    def __getattr__(self, _):
        return lambda *_: 0


def counted(*packets):
    return b"".join(len(packet).to_bytes(2) + packet for packet in packets)


_TERMS = [
    *(Atom("é"), -300, 1 << 70, 1.5, b"data", BitString(b"\1\x80", 1), Export("m", "f", 1), THEIRS, REF),
    *(Port(PEER.name, 1, 7), (1, [2], {3: ()}), ImproperList([1], 2), Map([([], 1), (1.0, {}), (1, None)])),
]
_FUN = bytes(25) + b"w\1ma\0a\0" + THEIRS.wire


@target(
    [
        *map(encode, _TERMS),
        b"\x83k\0\2ab",
        b"\x83c" + b"1.5".ljust(31, b"\0"),
        b"\x83p" + (4 + len(_FUN)).to_bytes(4) + _FUN,
        b"\x83P\0\0\0\2" + zlib.compress(b"a\1"),
    ]
)
def terms(data):
    try:
        term = decode(data, max_inflated=1 << 16)
        assert format_term(term).isprintable()
        again = encode(term)
    except TermError:
        return
    assert encode(decode(again)) == again


def _to(name, message):
    return frames.frame((frames.REG_SEND, THEIRS, frames.UNUSED, Atom(name)), message)


_FRAMES = [
    _to("box", _TERMS),
    _to("net_kernel", (calls.GEN_CALL, (THEIRS, ImproperList([Atom("alias")], REF)), (Atom("is_auth"), PEER.name))),
    _to("net_kernel", (calls.GEN_CALL, (THEIRS, [ImproperList([Atom("alias")], REF), {1: 2, 3: 4}]), 1)),
    _to("net_kernel", (Atom("io_request"), THEIRS, REF, (Atom("put_chars"), b"x"))),
    *(frames.frame((kind, THEIRS, to, REF)) for kind in (19, 20) for to in (OURS, Atom("box"))),
    *(frames.frame((kind, THEIRS, OURS)) for kind in (1, 4, 7)),
    *(frames.frame((kind, THEIRS, OURS), {1: 2, 3: 4}) for kind in (22, 24, 26)),
    *(frames.frame((kind, 9, THEIRS, OURS)) for kind in (35, 36)),
    frames.frame((frames.ALIAS_SEND, THEIRS, Reference(ME.name, ME.creation, (0, 0, 3))), 1),
    frames.frame((28, THEIRS, OURS, Reference(ME.name, ME.creation, (0, 0, 4))), Atom("why")),
    frames.frame((frames.SPAWN_REQUEST, REF, THEIRS, THEIRS, (Atom("m"), Atom("f"), 0), []), []),
    frames.frame((frames.SPAWN_REPLY, Reference(ME.name, ME.creation, (1, 0, 5)), OURS, 2, THEIRS)),
]


@target([each[4:] for each in _FRAMES])
def frame(data):
    with contextlib.suppress(ProtocolError):
        frames.parse(data, PEER.name)


@target([*_FRAMES, frames.TICK + b"".join(_FRAMES)])
@on_loop
async def stream(data):
    """The bytes of an open connection, in two reads, to a node that has one of each thing to hit."""
    router = Router(ME.name, "cookie", Network(epmd=False, limits=Limits(mailbox=8)))  # It can dial no one.
    router.mesh.me = ME
    router.settle()
    wire = Wire(memoryview(b""))
    wire.connection_made(Socket())
    router.mesh._establish(wire, PEER)
    connection = router.mesh.connections[PEER.name]
    kernel, box = calls.Kernel(router), Mailbox(router, "box")
    box.alias()
    box.monitor(THEIRS)
    box.link(THEIRS)
    rpc = calls.Rpc(kernel, PEER.name, ("m", "f", []), None)
    connection.feed(data[: len(data) // 2])
    connection.feed(data[len(data) // 2 :])
    box.exit()
    if not rpc.future.cancel():
        rpc.future.exception()
    connection.close("done")
    await router.mesh.close()
    assert not router.monitors and not router.mesh.connections


def _hello(flags=handshake.OFFER):
    return b"N" + flags.to_bytes(8) + PEER.creation.to_bytes(4) + counted(PEER.name.encode())


_DIGEST = handshake.digest("cookie", 1)
_CHALLENGE = _hello()[:9] + bytes(4) + _hello()[9:]


@target(
    [
        b"\0" + counted(b"sok", _CHALLENGE, b"a" + _DIGEST),
        b"\0" + counted(b"salive", _CHALLENGE, b"a" + _DIGEST),
        b"\1" + counted(b"snamed:" + counted(b"guest@host") + bytes(4), _CHALLENGE, b"a" + _DIGEST),
        b"\2" + counted(_hello(), b"r" + bytes(4) + _DIGEST),
        b"\2" + counted(_hello(handshake.OFFER | 1 << 33), b"r" + bytes(4) + _DIGEST),
        b"\3" + counted(_hello(), b"strue", b"r" + bytes(4) + _DIGEST),
    ]
)
@on_loop
async def handshakes(data):
    """The handshake. The first byte chooses our part in it."""
    part = data[0] % 4 if data else 0
    if part < 2:
        steps = handshake.initiate(Identity(Atom("host"), 0) if part else ME, PEER.name, "cookie", 1, lambda: True)
    else:
        steps = handshake.accept(ME, "cookie", 1, lambda _: b"ok" if part == 2 else b"alive", lambda: PEER)
    wire = Wire(memoryview(data[1:]))
    wire.connection_made(Socket())
    wire.buffer_updated(len(data))
    wire.connection_lost(None)
    try:
        await wire.shake_hands(steps, tls=False)
    except (BridgeError, EOFError) as error:  # The mesh puts a hang-up into words.
        assert str(error).isprintable()
    else:
        assert _DIGEST in data


@target([b"w\0" + epmd.registration("a", 1)[1:], b"w\1", b"v\0\0\0\0\4", b"\0\0\x11\x11name a at port 1\n"])
def epmd_reply(data):
    assert all(name.isprintable() for name in epmd.parse_names(data))
    for parse in (epmd.parse_port, epmd.parse_registered):
        with contextlib.suppress(ProtocolError):
            parse(data)


@target([counted(request) for request in (epmd.registration("a", 1), epmd.LOOK_UP + b"known", epmd.NAMES)])
@on_loop
async def epmd_request(data):
    mapper, reader, writer = PortMapper(1), asyncio.StreamReader(), Socket()
    known = mapper._nodes[b"known"] = epmd.registration("known", 1)[1:]
    writer.get_extra_info = lambda _: ("127.0.0.1", 1)
    reader.feed_data(data)
    reader.feed_eof()
    mapper._accept(reader, writer)
    await mapper.close()
    assert mapper._nodes == {b"known": known} and not mapper._clients


SCENARIOS = [
    *(path.read_bytes() for path in sorted(Path(schema.__file__).parent.glob("examples/*.conf"))),
    b"{bench, [{conditional, 2, 16}]}.",
    b"{place, {[0], 'a@b'}}. {sessions, [{s, {0, {{'let', x, spawn}, [x | {1, x}]}}}]}.",
    rb"""{sessions, [{{#{[a] => -1.5e3}, "\x{3B1}\^a\101", $\n, 16#f_f, fun a:b/1}, {0, []}}]}.""",
    b'{sessions, [{<<1:3, "a"/utf16-little, 2.5:32/float, <<1>>:1/binary-unit:8>>, {0, []}}]}.',
]


@target(SCENARIOS)
def scenario(data):
    """Any text is refused in one printable line, or gives tables that a node can be sent."""
    try:
        found = schema.from_text(data.decode("utf-8" if len(data) % 2 else "latin-1", "replace"), "s.conf")
    except ConfigError as error:
        assert str(error).startswith("s.conf, line ") and str(error).isprintable()
        return
    if not isinstance(found, list):
        assert len(set(found.labels)) == len(found.labels) and all(map(str.isprintable, found.labels))
        assert sorted([*found.in_order(), *found.sessions]) == list(range(len(found.labels)))
        encode(found.draw(0))


class Failures(logging.Handler):
    """The detector logs what a rule or a source raises, and goes on."""

    def __init__(self):
        super().__init__(logging.ERROR)
        self.records = []
        self.emit = self.records.append


@target(dump_seeds.SEEDS)
@on_loop
async def dump(data):
    """Any file is refused in one line, or gets a verdict and a report that can be printed."""
    logging.getLogger("bridge").addHandler(failures := Failures())
    try:
        with tempfile.NamedTemporaryFile() as file:
            file.write(data)
            file.flush()
            result = await check_dumps([file.name])
    except ConfigError as error:
        assert str(error).isprintable()
        return
    finally:
        logging.getLogger("bridge").removeHandler(failures)
    assert not failures.records, failures.records[0].exc_info
    assert data != dump_seeds.DEADLOCKED or result.verdict == "deadlock"
    assert all(render(event).plain.replace("\n", "").isprintable() for event in result.events)
