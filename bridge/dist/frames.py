"""The frames that follow the handshake: their framing, and the control messages in them."""

from __future__ import annotations

import struct
from typing import NamedTuple

from bridge.model.errors import ProtocolError
from bridge.term import Atom, ImproperList, Pid, Reference, Term, TermError, tags
from bridge.term.decoder import MAX_VALUES, UnknownTerm, decode_at
from bridge.term.dialect import ERLANG, Dialect
from bridge.term.encoder import encode_after
from bridge.term.types import atom_wire

# These are the kinds of control message, named as in the distribution protocol's guide.
LINK, UNLINK, UNLINK_ID, UNLINK_ACK = 1, 4, 35, 36
SEND, REG_SEND, SEND_SENDER, ALIAS_SEND = 2, 6, 22, 33
EXIT, EXIT2, PAYLOAD_EXIT, PAYLOAD_EXIT2 = 3, 8, 24, 26
MONITOR, DEMONITOR, DOWN, PAYLOAD_DOWN = 19, 20, 21, 28
SPAWN_REQUEST, SPAWN_REPLY, GROUP_LEADER = 29, 31, 7
# These kinds also carry a token of `seq_trace`, which we ignore.
SEND_TT, REG_SEND_TT, SEND_SENDER_TT, ALIAS_SEND_TT = 12, 16, 23, 34
EXIT_TT, EXIT2_TT, PAYLOAD_EXIT_TT, PAYLOAD_EXIT2_TT = 13, 18, 25, 27
SPAWN_REQUEST_TT, SPAWN_REPLY_TT = 30, 32

TICK = b"\0\0\0\0"
UNUSED = Atom("")
VALUE_BYTES = 64  # A decoded value takes about this much beyond its bytes on the wire.
length = struct.Struct(">I")

_VERSION, _COMPRESSED = bytes([tags.VERSION]), bytes([tags.COMPRESSED])
_PASS_THROUGH = b"p" + _VERSION
_GEN_CALL, _ALIAS = Atom("$gen_call"), Atom("alias")
_PAIR, _TRIPLE = bytes([tags.SMALL_TUPLE, 2]), bytes([tags.SMALL_TUPLE, 3])

# A call from Erlang is `{'$gen_call', {Pid, [alias | Ref]}, Request}`. Its envelope is all that precedes the
# reference's word count, and so is the same for every call of one process.
_BEFORE_PID = _TRIPLE + atom_wire(_GEN_CALL) + _PAIR
_BEFORE_REF = struct.pack(">BI", tags.LIST, 1) + atom_wire(_ALIAS)
_AFTER_PID = _BEFORE_REF + bytes([tags.NEWER_REFERENCE, 0])
_ENVELOPE_SIZE, _ENVELOPE_VALUES = len(_BEFORE_PID) + len(_AFTER_PID), 7
_CACHED_CALLERS = 10_000  # The bound keeps a peer with ever new processes from filling the cache.
_callers: dict[bytes, Pid] = {}


class Signal(NamedTuple):
    """A control message in its plainest form: no trace token, and any payload as the last field."""

    kind: int
    fields: tuple[Term, ...]
    weight: int  # This estimates its memory, in bytes.


class Unreadable(ProtocolError):
    """A frame holds a term that is newer than we know. `signal` is the rest of it, if the term is in its payload."""

    def __init__(self, cause: UnknownTerm, signal: Signal | None) -> None:
        super().__init__(f"it holds a kind of term that ddbridge cannot read (tag {cause.tag})")
        self.cause, self.signal = cause, signal


# Each kind has its plainest equivalent, and a letter for each field: f is a pid of the sender's node, p a pid,
# n a name, t a pid or a name, r a reference, i an integer, x any term, and - a field that we ignore.
# A final + means that a payload follows the control message.
_FORMS: dict[int, tuple[int, str]] = {
    LINK: (LINK, "fp"),
    UNLINK: (UNLINK, "fp"),
    UNLINK_ID: (UNLINK_ID, "ifp"),
    UNLINK_ACK: (UNLINK_ACK, "ifp"),
    SEND: (SEND, "-p+"),
    SEND_TT: (SEND, "-p-+"),
    SEND_SENDER: (SEND, "-p+"),
    SEND_SENDER_TT: (SEND, "-p-+"),
    REG_SEND: (REG_SEND, "--n+"),
    REG_SEND_TT: (REG_SEND, "--n-+"),
    ALIAS_SEND: (ALIAS_SEND, "-r+"),
    ALIAS_SEND_TT: (ALIAS_SEND, "-r-+"),
    EXIT: (EXIT, "fpx"),
    EXIT_TT: (EXIT, "fp-x"),
    PAYLOAD_EXIT: (EXIT, "fp+"),
    PAYLOAD_EXIT_TT: (EXIT, "fp-+"),
    EXIT2: (EXIT2, "ppx"),
    EXIT2_TT: (EXIT2, "pp-x"),
    PAYLOAD_EXIT2: (EXIT2, "pp+"),
    PAYLOAD_EXIT2_TT: (EXIT2, "pp-+"),
    MONITOR: (MONITOR, "ftr"),
    DEMONITOR: (DEMONITOR, "ftr"),
    DOWN: (DOWN, "--rx"),
    PAYLOAD_DOWN: (DOWN, "--r+"),
    SPAWN_REQUEST: (SPAWN_REQUEST, "rf---+"),
    SPAWN_REQUEST_TT: (SPAWN_REQUEST, "rf----+"),
    SPAWN_REPLY: (SPAWN_REPLY, "rp-x"),
    SPAWN_REPLY_TT: (SPAWN_REPLY, "rp-x-"),
    GROUP_LEADER: (GROUP_LEADER, "--"),
}
_TYPES: dict[str, type] = {"f": Pid, "p": Pid, "r": Reference, "i": int, "x": object}


def head(kind: int, size: int) -> bytes:
    """The bytes with which a frame starts if its control message is of `kind` and has `size` elements."""
    return _PASS_THROUGH + bytes([tags.SMALL_TUPLE, size, tags.SMALL_INTEGER, kind])


_ALIAS_REPLY = head(ALIAS_SEND, 3) + b"%b%b" + _VERSION + _PAIR + _BEFORE_REF + b"%b"


def frame(control: tuple[Term, ...], *payload: Term, dialect: Dialect = ERLANG) -> bytes:
    """One frame, with its length. At most one payload may follow the control."""
    body = encode_after(_PASS_THROUGH, control, dialect)
    if payload:
        body = encode_after(body + _VERSION, payload[0], dialect)
    return length.pack(len(body)) + body


def alias_reply(sender: Pid, alias: Reference, value: Term, dialect: Dialect) -> bytes:
    """The frame that sends `{[alias | Alias], Value}` to the alias. It is what `frame` would build, but quicker."""
    body = encode_after(_ALIAS_REPLY % (sender.wire, alias.wire, alias.wire), value, dialect)
    return length.pack(len(body)) + body


def parse(body: bytes, peer: str, max_values: int = MAX_VALUES, dialect: Dialect = ERLANG) -> Signal:
    """The signal in one frame from `peer`. Raises `ProtocolError`; after `Unreadable`, later frames are still good."""
    if not body.startswith(_PASS_THROUGH):
        raise ProtocolError("a frame does not start as a pass-through message does")
    so_far = None
    try:
        control, end, values = decode_at(body, len(_PASS_THROUGH), max_values, dialect)
        if type(control) is not tuple or not control or type(control[0]) is not int or control[0] not in _FORMS:
            raise ProtocolError("a frame holds an unknown control message")
        kind, form = _FORMS[control[0]]
        shapes = form.rstrip("+")
        if len(shapes) != len(control) - 1 or (shapes == form and end != len(body)):
            raise ProtocolError(f"control message {control[0]} has the wrong size")
        fields = [
            _field(shape, term, peer, dialect) for shape, term in zip(shapes, control[1:], strict=True) if shape != "-"
        ]
        if shapes != form:
            # Nodes never compress a payload, so a small frame cannot inflate to a large one.
            if body[end : end + 1] != _VERSION or body[end + 1 : end + 2] == _COMPRESSED:
                raise ProtocolError(f"the payload of control message {control[0]} is missing or compressed")
            so_far = kind, tuple(fields)
            payload, end, values = decode_at(body, end + 1, max_values, dialect)
            if end != len(body):
                raise ProtocolError(f"{len(body) - end} bytes follow the payload of control message {control[0]}")
            fields.append(payload)
    except UnknownTerm as error:
        raise Unreadable(error, Signal(*so_far, 0) if so_far else None) from None
    except TermError as error:
        raise unusable(error) from None
    return Signal(kind, tuple(fields), end + VALUE_BYTES * values)


def payload_at(
    body: bytes, at: int, pid_size: int, max_values: int, dialect: Dialect = ERLANG
) -> tuple[Term, int, int]:
    """Does what `decode_at` does, but skips the envelope of a call whose caller has called before."""
    words_at = at + _ENVELOPE_SIZE + pid_size
    envelope = body[at:words_at]
    caller = _callers.get(envelope)
    if caller and 0 < body[words_at] < 6 and body[words_at + 1] == tags.SMALL_ATOM_UTF8:
        # The word count is followed by the node's name with its tag and length, a creation, and the words.
        end = words_at + 7 + body[words_at + 2] + 4 * body[words_at]
        ref = Reference.from_wire(body[words_at - 2 : end])
        request, end, values = decode_at(body, end, max_values - _ENVELOPE_VALUES, dialect)
        return (_GEN_CALL, (caller, ImproperList([_ALIAS], ref)), request), end, values + _ENVELOPE_VALUES
    found = decode_at(body, at, max_values, dialect)
    if envelope.startswith(_BEFORE_PID):
        caller = found[0][1][0]
        if type(caller) is Pid and envelope == _BEFORE_PID + caller.wire + _AFTER_PID:
            if len(_callers) >= _CACHED_CALLERS:
                _callers.clear()
            _callers[envelope] = caller
    return found


def reference_in(tag: Term) -> Reference | None:
    """The reference that identifies a call, from any form of its tag."""
    while True:
        if type(tag) is ImproperList:
            tag = tag.tail if tag.items[0] == "alias" else tag.items[0]
        elif type(tag) in (tuple, list) and tag:
            tag = tag[0]
        else:
            return tag if type(tag) is Reference else None


def unusable(error: TermError) -> ProtocolError:
    return ProtocolError(f"it sent an unusable term: {error}")


def _field(shape: str, term: Term, peer: str, dialect: Dialect) -> Term:
    if shape in "nt":
        return term if shape == "t" and isinstance(term, Pid) else dialect.atom_of(term)
    if (shape == "f" and getattr(term, "node", None) != peer) or not isinstance(term, _TYPES[shape]):
        raise ProtocolError("a control message has a field of the wrong type, or speaks for another node")
    return term
