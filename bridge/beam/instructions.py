"""Reads which instructions a BEAM file uses, to tell which OTP releases can load it.

The numbers come from `beam_opcodes` in the compiler of each release. OTP never reuses a number.
"""

from __future__ import annotations

from collections.abc import Iterator

# The number of operands of each instruction, from instruction 1 to the last one of OTP 29.
_ARITIES = (
    "1302322324523232110000211244444444444333333322222222222223331212333332110113222555421122555210122444"
    "4312111263512235777532256222213408626545454333330117155233400222343224312111630153246243635"
)
_END_OF_CODE = 3
# The highest instruction that each release knows.
_HIGHEST = {25: 180, 26: 182, 27: 183, 28: 184, 29: 191}
# The instructions that OTP 25 has and OTP 29 has dropped.
_DROPPED = {
    14: "allocate_zero",
    15: "allocate_heap_zero",
    17: "init",
    89: "bs_put_integer",
    90: "bs_put_binary",
    91: "bs_put_float",
    92: "bs_put_string",
    94: "fclearerror",
    95: "fcheckerror",
    103: "make_fun2",
    109: "bs_init2",
    111: "bs_add",
    131: "bs_test_unit (match the tail of a binary with /bits, not /binary)",
    134: "bs_append",
    135: "bs_private_append",
    137: "bs_init_bits",
    144: "bs_utf8_size",
    145: "bs_put_utf8",
    146: "bs_utf16_size",
    147: "bs_put_utf16",
    148: "bs_put_utf32",
    150: "recv_mark",
    151: "recv_set",
}

# An operand's tag is in its three low bits. With the extended tag, its value says which of these follows.
_EXTENDED_TAG = 7
_LIST, _FLOAT_REGISTER, _ALLOCATION_LIST, _LITERAL, _TYPED_REGISTER = range(1, 6)


def oldest_release(beam: bytes) -> int:
    """The oldest release, from OTP 25 on, that knows every instruction. The loader goes by the same header field."""
    highest = int.from_bytes(_code_chunk(beam)[8:12])
    return min((release for release, known in _HIGHEST.items() if highest <= known), default=max(_HIGHEST) + 1)


def dropped_instructions(beam: bytes) -> set[str]:
    """The names of the instructions in `beam` that OTP 29 no longer loads."""
    if oldest_release(beam) not in _HIGHEST:  # The compiler is newer than OTP 29, so it emits none of them.
        return set()
    return {_DROPPED[opcode] for opcode in opcodes(beam) if opcode in _DROPPED}


def opcodes(beam: bytes) -> Iterator[int]:
    """The number of each instruction, in order."""
    chunk = _code_chunk(beam)
    code = iter(chunk[4 + int.from_bytes(chunk[:4]) :])
    while (opcode := next(code)) != _END_OF_CODE:
        yield opcode
        for _ in range(int(_ARITIES[opcode - 1])):
            _read_operand(code)


def _code_chunk(beam: bytes) -> bytes:
    """A BEAM file has a header of 12 bytes, and then chunks: a name, a size, and data padded to four bytes."""
    at = 12
    while at < len(beam):
        size = int.from_bytes(beam[at + 4 : at + 8])
        if beam[at : at + 4] == b"Code":
            return beam[at + 8 : at + 8 + size]
        at += 8 + size + -size % 4
    raise ValueError("this is not a BEAM file: it has no Code chunk")


def _read_operand(code: Iterator[int]) -> int:
    """Consumes one operand in the compact encoding of `beam_asm`. Returns its value if it is a plain number."""
    first = next(code)
    if not first & 0b1000:
        value = first >> 4
    elif not first & 0b10000:
        value = (first >> 5) << 8 | next(code)
    else:
        length = (first >> 5) + 2 if first >> 5 < 7 else _read_operand(code) + 9
        value = int.from_bytes(next(code) for _ in range(length))
    if first & 0b111 == _EXTENDED_TAG:
        if value in (_LIST, _ALLOCATION_LIST):
            parts = _read_operand(code) * (1 if value == _LIST else 2)
        else:
            parts = {_FLOAT_REGISTER: 1, _LITERAL: 1, _TYPED_REGISTER: 2}[value]
        for _ in range(parts):
            _read_operand(code)
    return value
