"""The frames that follow the handshake: their framing, and the control messages in them."""

from __future__ import annotations

import struct
from typing import NamedTuple

from bridge.model.errors import ProtocolError
from bridge.term import Atom, ImproperList, Pid, Reference, Term, TermError
from bridge.term.decoder import MAX_VALUES, decode_at
from bridge.term.encoder import encode_after
from bridge.term.types import as_atom

LINK, SEND, EXIT, UNLINK, REG_SEND, GROUP_LEADER, EXIT2 = 1, 2, 3, 4, 6, 7, 8
MONITOR, DEMONITOR, DOWN, SPAWN_REQUEST, SPAWN_REPLY, ALIAS_SEND, UNLINK_ID, UNLINK_ACK = 19, 20, 21, 29, 31, 33, 35, 36

TICK = b"\0\0\0\0"
UNUSED = Atom("")
VALUE_BYTES = 64  # About what a decoded value takes beyond its bytes on the wire.
length = struct.Struct(">I")

_CALL, _ALIAS_TAG = b"h\x03w\x09$gen_callh\x02", b"l\0\0\0\x01w\x05aliasZ\0"
_ENVELOPE_SIZE, _ENVELOPE_VALUES = len(_CALL) + len(_ALIAS_TAG), 7
_GEN_CALL, _ALIAS = Atom("$gen_call"), Atom("alias")
_CACHED_CALLERS = 10_000
_callers: dict[bytes, Pid] = {}


class Signal(NamedTuple):
    """A control message in its plainest form: no trace token, and any payload as the last field."""

    kind: int
    fields: tuple[Term, ...]
    weight: int  # An estimate of its memory, in bytes.


# The fields of each control: f a pid of the sender's node, p a pid, n a name, t a pid or a name,
# r a reference, i an integer, x any term, - one that we ignore. + is the payload after the control.
_FORMS: dict[int, tuple[int, str]] = {
    1: (LINK, "fp"),
    2: (SEND, "-p+"),
    3: (EXIT, "fpx"),
    4: (UNLINK, "fp"),
    6: (REG_SEND, "--n+"),
    7: (GROUP_LEADER, "--"),
    8: (EXIT2, "ppx"),
    12: (SEND, "-p-+"),
    13: (EXIT, "fp-x"),
    16: (REG_SEND, "--n-+"),
    18: (EXIT2, "pp-x"),
    19: (MONITOR, "ftr"),
    20: (DEMONITOR, "ftr"),
    21: (DOWN, "--rx"),
    22: (SEND, "-p+"),
    23: (SEND, "-p-+"),
    24: (EXIT, "fp+"),
    25: (EXIT, "fp-+"),
    26: (EXIT2, "pp+"),
    27: (EXIT2, "pp-+"),
    28: (DOWN, "--r+"),
    29: (SPAWN_REQUEST, "rf---+"),
    30: (SPAWN_REQUEST, "rf----+"),
    31: (SPAWN_REPLY, "rp-x"),
    32: (SPAWN_REPLY, "rp-x-"),
    33: (ALIAS_SEND, "-r+"),
    34: (ALIAS_SEND, "-r-+"),
    35: (UNLINK_ID, "ifp"),
    36: (UNLINK_ACK, "ifp"),
}
_TYPES: dict[str, type] = {"f": Pid, "p": Pid, "r": Reference, "i": int, "x": object}


def frame(control: tuple[Term, ...], *payload: Term) -> bytes:
    """One frame, with its length. At most one payload may follow the control."""
    body = encode_after(b"p\x83", control)
    if payload:
        body = encode_after(body + b"\x83", *payload)
    return length.pack(len(body)) + body


def parse(body: bytes, peer: str, max_values: int = MAX_VALUES) -> Signal:
    """The signal in one frame from `peer`."""
    if body[:2] != b"p\x83":
        raise ProtocolError("a frame does not start as a pass-through message does")
    try:
        control, end, values = decode_at(body, 2, max_values)
        if type(control) is not tuple or not control or type(control[0]) is not int or control[0] not in _FORMS:
            raise ProtocolError("a frame holds an unknown control message")
        kind, form = _FORMS[control[0]]
        shapes = form.rstrip("+")
        if len(shapes) != len(control) - 1 or (shapes == form and end != len(body)):
            raise ProtocolError(f"control message {control[0]} has the wrong size")
        fields = [_field(shape, term, peer) for shape, term in zip(shapes, control[1:], strict=True) if shape != "-"]
        if shapes != form:
            # Nodes never compress a payload, so a small frame cannot inflate to a large one.
            if body[end : end + 1] != b"\x83" or body[end + 1 : end + 2] == b"P":
                raise ProtocolError(f"the payload of control message {control[0]} is missing or compressed")
            payload, end, values = decode_at(body, end + 1, max_values)
            if end != len(body):
                raise ProtocolError(f"{len(body) - end} bytes follow the payload of control message {control[0]}")
            fields.append(payload)
    except TermError as error:
        raise unusable(error) from None
    return Signal(kind, tuple(fields), end + VALUE_BYTES * values)


def payload_at(body: bytes, at: int, pid_size: int, max_values: int) -> tuple[Term, int, int]:
    """As `decode_at`, but quicker for calls: those of one process are alike up to their reference."""
    words_at = at + _ENVELOPE_SIZE + pid_size
    envelope = body[at:words_at]
    caller = _callers.get(envelope)
    if caller and 0 < body[words_at] < 6 and body[words_at + 1] == 119:
        end = words_at + 7 + body[words_at + 2] + 4 * body[words_at]
        ref = Reference.from_wire(body[words_at - 2 : end])
        request, end, values = decode_at(body, end, max_values - _ENVELOPE_VALUES)
        return (_GEN_CALL, (caller, ImproperList([_ALIAS], ref)), request), end, values + _ENVELOPE_VALUES
    found = decode_at(body, at, max_values)
    if envelope.startswith(_CALL):
        caller = found[0][1][0]
        if type(caller) is Pid and envelope == _CALL + caller.wire + _ALIAS_TAG:
            if len(_callers) >= _CACHED_CALLERS:
                _callers.clear()
            _callers[envelope] = caller
    return found


def unusable(error: TermError) -> ProtocolError:
    return ProtocolError(f"it sent an unusable term: {error}")


def _field(shape: str, term: Term, peer: str) -> Term:
    if shape in "nt":
        return term if shape == "t" and isinstance(term, Pid) else as_atom(term)
    if (shape == "f" and getattr(term, "node", None) != peer) or not isinstance(term, _TYPES[shape]):
        raise ProtocolError("a control message has a field of the wrong type, or speaks for another node")
    return term
