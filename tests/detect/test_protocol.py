"""What monitors and agents exchange survives the wire."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from bridge.detect import protocol
from bridge.detect.algorithm import Hop, Probe
from bridge.model.errors import ProtocolError
from bridge.model.events import Member
from bridge.model.waits import Wait
from bridge.term import Atom, Pid, decode, encode
from tests.detect.support import pid

quick = settings(max_examples=40, derandomize=True, deadline=None, database=None)

words, marks, texts = st.integers(0, 2**32 - 1), st.integers(0, 2**64 - 1), st.text(max_size=8)
atoms = st.sampled_from(["a@host", "start", "Elixir.Shop", "räksmörgås", ""]).map(Atom)
pids = st.builds(Pid, atoms, words, words, words)
waits = st.builds(Wait, pids, st.lists(words | atoms, max_size=3).map(tuple), pids | st.tuples(atoms, atoms))
members = st.builds(
    Member,
    node=texts,
    pid=texts,
    name=st.none() | texts,
    timeout_ms=st.none() | words,
    stack=st.lists(texts, max_size=3).map(tuple),
)


def over_the_wire(term):
    return decode(encode(term))


@quick
@given(waits)
def test_a_wait_survives(wait):
    assert protocol.read_wait(over_the_wire(wait)) == wait


@quick
@given(st.tuples(words, marks), st.lists(st.tuples(waits, pids, marks), min_size=1, max_size=4))
def test_a_probe_survives(rank, hops):
    path = None
    for hop in hops:
        path = Hop(*hop, path)
    probe = Probe(rank, len(hops), path)
    tag, *fields = over_the_wire(protocol.probe_term(probe))
    arrived = protocol.read_probe(*fields)
    assert (tag, arrived[:2], arrived.path[:3]) == ("probe", probe[:2], path[:3])
    assert protocol.probe_term(arrived) == protocol.probe_term(probe)
    if len(hops) > 1:
        assert arrived.path.earlier.unfold_if_it_has(hops[0][2]) == path.earlier


@quick
@given(members)
def test_a_member_survives(member):
    assert protocol.read_member(over_the_wire(protocol.member_term(member))) == member


@pytest.mark.parametrize(
    "term", [7, (pid(0), (1,)), (pid(0), [1], pid(1)), (pid(0), ([],), pid(1)), (pid(0), (1,), [Atom("a"), Atom("b")])]
)
def test_a_malformed_wait_is_refused(term):
    with pytest.raises(ProtocolError):
        protocol.read_wait(term)


def test_a_route_is_unwrapped_in_order():
    assert protocol.routed([Atom("B"), Atom("C")], 1) == ("forward", "B", ("forward", "C", 1))
