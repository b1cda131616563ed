"""Pyrlang's forms of terms."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from bridge import term as wire
from bridge.pyrlang import Atom, BitString, ImproperList, Pid
from bridge.pyrlang.term import from_erlang, list_to_str, list_to_unicode_str, to_erlang


def as_erlang(value):
    return wire.format_term(wire.decode(wire.encode(to_erlang(value))))


class Point:
    def __init__(self):
        self.x, self.itself, self._hidden, self.method = 1, self, 2, print


class Custom:
    def __etf__(self):
        return (Atom("custom"), "a")


@pytest.mark.parametrize(
    ("value", "erlang"),
    [
        ("hi", [104, 105]),
        ("é€", [233, 8364]),
        ("", []),
        (b"hi", b"hi"),
        ({"k": Atom("v")}, wire.Map([([107], Atom("v"))])),
        (ImproperList([1], 0), wire.ImproperList([1], 0)),
        (ImproperList([1, 2, "a"]), [1, 2, 97]),
        (BitString(b"\xa0", 3), wire.BitString(b"\xa0", 3)),
        (BitString(b"a", 8), b"a"),
        (Custom(), (Atom("custom"), [97])),
        (Point(), (b"Point", {b"x": 1, b"itself": None})),
    ],
)
def test_what_is_sent(value, erlang):
    assert as_erlang(value) == wire.format_term(erlang)


@pytest.mark.parametrize(
    ("erlang", "value"),
    [
        ([104, 233], "hé"),
        ([], []),
        ([104, 256], [104, 256]),
        ([True, False], [True, False]),
        ([1] * 65535, "\1" * 65535),
        ([1] * 65536, [1] * 65536),
        (wire.Map([([107], [118])]), {"k": "v"}),
        (wire.Map([(1, [97]), (1.0, 2)]), wire.Map([(1, "a"), (1.0, 2)])),
        (wire.ImproperList([[97]], 2), ImproperList(["a", 2])),
        (wire.BitString(b"\xa0", 3), (b"\xa0", 3)),
    ],
    ids=range(10),
)
def test_what_arrives(erlang, value):
    assert (type(from_erlang(erlang)), from_erlang(erlang)) == (type(value), value)


def test_a_pid_has_pyrlangs_fields_and_equals_ours():
    ours = wire.Pid("a@b", 1, 2, 3)
    pid = from_erlang(ours)
    assert isinstance(pid, Pid)
    assert (pid.node_name_, pid.id_, pid.serial_, pid.creation_, {ours: True}[pid]) == ("a@b", 1, 2, 3, True)


def test_the_helpers_for_text():
    assert (list_to_str([195, 169]), list_to_unicode_str([233, 8364])) == ("é", "é€")


def test_endless_nesting_is_a_term_error():
    endless = []
    endless.append(endless)
    for convert in (to_erlang, from_erlang):
        with pytest.raises(wire.TermError, match="recursion limit"):
            convert(endless)


TERMS = st.recursive(
    st.integers(-1, 300)
    | st.binary(max_size=2)
    | st.sampled_from([Atom("a"), None, True, 1.0, wire.Pid("a@b", 1, 2, 3)]),
    lambda inner: (
        st.lists(inner, max_size=3)
        | st.lists(inner, max_size=3).map(tuple)
        | st.builds(wire.ImproperList, st.lists(inner, min_size=1, max_size=2), st.integers())
        | st.lists(st.tuples(inner, inner), max_size=3, unique_by=lambda pair: repr(pair[0])).map(wire.Map)
    ),
    max_leaves=12,
)


@settings(derandomize=True, deadline=None, max_examples=200)
@given(TERMS)
def test_a_term_goes_back_unchanged(term):
    decoded = wire.decode(wire.encode(term))
    assert as_erlang(from_erlang(decoded)) == wire.format_term(decoded)
