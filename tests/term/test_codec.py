"""The codec on its own: fixed vectors, Python's extra types, damage and limits."""

import collections
import enum
import zlib

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from bridge.term import Atom, BitString, Export, ImproperList, Map, Pid, Port, Reference, TermError, decode, encode
from bridge.term.types import MAX_DEPTH
from tests.term.samples import KNOWN, same, seeded, terms


def compressed(plain, size=None):
    return b"\x83P" + (len(plain) if size is None else size).to_bytes(4) + zlib.compress(plain)


@pytest.mark.parametrize(
    ("data", "term"),
    [
        ("83 73 01 e9", Atom("é")),
        ("83 67 640001 61 00000001 00000002 03", Pid("a", 1, 2, 3)),
        ("83 66 640001 61 00000001 03", Port("a", 1, 3)),
        ("83 65 640001 61 00000001 03", Reference("a", 3, (1,))),
        ("83 72 0002 640001 61 03 00000001 00000002", Reference("a", 3, (1, 2))),
        ("83 4d 00000001 08 ff", b"\xff"),
        ("83 6c 00000001 6101 6c 00000001 6102 6b 0001 03", [1, 2, 3]),
        ("83 6c 00000000 6101", 1),
        ("83 69 00000000", ()),
    ],
)
def test_old_and_roundabout_forms_are_read(data, term):
    assert same(decode(bytes.fromhex(data)), term)


@settings(seeded, max_examples=100)
@given(terms)
def test_a_term_comes_back_whole_and_no_prefix_of_it_is_a_term(term):
    data = encode(term)
    assert same(decode(data), term)
    for end in range(len(data)):
        with pytest.raises(TermError):
            decode(data[:end])
    with pytest.raises(TermError, match="1 bytes follow"):
        decode(data + b"j")


def test_every_kind_is_refused_when_cut_at_any_byte():
    small = [term for term in KNOWN.values() if len(encode(term)) < 300]
    plain = encode([*small, Pid("a@b", 1, 2, 3), Port("a@b", 1 << 40, 3), Reference("a@b", 3, (1, 2, 3))])
    for data in (plain, compressed(plain[1:])):
        assert len(decode(data)) == len(small) + 3
        for end in range(len(data)):
            with pytest.raises(TermError):
                decode(data[:end])


@settings(seeded, max_examples=100)
@given(terms, st.integers(0), st.integers(0, 255))
def test_a_damaged_byte_gives_a_term_or_our_error(term, at, byte):
    data = bytearray(encode(term))
    data[at % len(data)] = byte
    try:
        again = encode(decode(data))
    except TermError:
        return
    assert encode(decode(again)) == again


@pytest.mark.parametrize(
    ("data", "complaint"),
    [
        ("61 01", "starts with the byte 131"),
        ("83 ff", "unknown term tag 255"),
        ("83 52 00", "unknown term tag 82"),
        ("83 46 7ff8000000000000", "no NaN"),
        ("83 77 01 ff", "not valid UTF-8"),
        ("83 76 0100" + "61" * 256, "longer than 255"),
        ("83 6c ffffffff 6a", "cut short"),
        ("83 74 7fffffff", "cut short"),
        ("83 6d ffffffff 00", "cut short"),
        ("83 4d 00000001 09 ff", "1 to 7 bits"),
        ("83 5a 0006 770161" + "00" * 28, "1 to 5 words"),
        ("83 58 6101", "expected an atom"),
        ("83 50 00000001 0000", "damaged"),
    ],
)
def test_malformed_bytes_are_named(data, complaint):
    with pytest.raises(TermError, match=complaint):
        decode(bytes.fromhex(data))


def test_subclasses_and_buffers_take_the_form_of_their_base():
    level = enum.IntEnum("Level", {"HIGH": 3})
    point = collections.namedtuple("Point", "x y")
    value = [level.HIGH, point(1, 2), bytearray(b"a"), memoryview(b"b"), "é", collections.OrderedDict(k=1)]
    assert same(decode(encode(value)), [3, (1, 2), b"a", b"b", b"\xc3\xa9", {b"k": 1}])


@pytest.mark.parametrize(
    ("value", "complaint"),
    [
        ({1}, "a value of type set has no Erlang form"),
        (float("inf"), "no float inf"),
        (Atom("a" * 256), "at most 255"),
        (Atom("\ud800"), "valid Unicode"),
        ("\ud800", "lone surrogate"),
        ({"a": 1, b"a": 2}, "same Erlang term"),
        ({("a",): 1, (b"a",): 2}, "same Erlang term"),
        ({True: 1, Atom("true"): 2}, "same Erlang term"),
        (Map([([], 1), ([], 2)]), "same Erlang term"),
        (Export("m", "f", 256), "no Erlang form"),
    ],
    ids=lambda value: ascii(value)[:20],
)
def test_a_value_that_a_node_would_hang_up_on_is_refused(value, complaint):
    with pytest.raises(TermError, match=complaint):
        encode([value])


def test_identifiers_and_bitstrings_check_their_fields():
    for make in (lambda: Pid("a@b", -1, 0, 0), lambda: Reference("a@b", 1, ()), lambda: BitString(b"", 1)):
        with pytest.raises(TermError):
            make()


def test_a_value_that_contains_itself_is_refused_but_a_shared_one_is_not():
    loop = {"children": []}
    loop["children"].append(ImproperList([loop], 1))
    with pytest.raises(TermError, match="contains itself"):
        encode(loop)
    shared = [[1]]
    deep = [shared, [shared], shared]
    for _ in range(200):
        deep = [shared, deep, shared]
    assert decode(encode(deep)) == deep


def test_nesting_is_limited_by_a_number_and_not_by_the_stack():
    deep = b"\x83" + b"h\1" * 100_000 + b"j"
    assert encode(decode(deep)) == deep
    with pytest.raises(TermError, match="nested more than 1,000,000 deep"):
        decode(b"\x83" + b"h\1" * (MAX_DEPTH + 1) + b"j")


def test_a_deep_key_is_not_hashed():
    data = b"\x83t\0\0\0\1" + b"h\1" * 100_000 + b"a\1a\2"
    assert type(decode(data)) is Map and encode(decode(data)) == data


@pytest.mark.parametrize(
    "data",
    [encode([[]] * 101), encode(((1,) * 50,) * 2), encode(dict.fromkeys(range(51))), b"\x83k\0\x65" + bytes(101)],
    ids=["list", "tuples", "map", "string"],
)
def test_the_number_of_values_is_limited(data):
    assert decode(data, max_values=102)
    with pytest.raises(TermError, match="more than 100 values"):
        decode(data, max_values=100)


def test_the_inflated_size_is_limited_whatever_the_term_states():
    plain = encode(bytes(1000))[1:]
    assert decode(compressed(plain), max_inflated=1005) == bytes(1000)
    with pytest.raises(TermError, match="would inflate to 1,005 bytes; the limit is 1,004"):
        decode(compressed(plain), max_inflated=1004)
    with pytest.raises(TermError, match="size that it states"):
        decode(compressed(plain, size=10))
