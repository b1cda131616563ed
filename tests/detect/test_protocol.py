"""What monitors and hosts exchange survives the wire, and answers are judged rightly."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from bridge.detect import confirm, protocol
from bridge.detect.algorithm import Hop, Probe
from bridge.model.errors import ProtocolError
from bridge.model.events import Member
from bridge.model.waits import Wait
from bridge.term import Atom, Pid, decode, encode
from tests.detect.support import cycle, pid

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


def test_routes_keep_to_the_connections_of_the_cycle():
    ring = cycle(*(pid(0, node) for node in "ABCDE"))
    routes = {node: (site, "".join(route)) for node, (site, route) in confirm.routes(ring, {"A": 1, "Z": 2}).items()}
    assert routes == {"A": (1, ""), "B": (1, "B"), "C": (1, "BC"), "D": (1, "ED"), "E": (1, "E")}


PAIR = cycle(pid(0, "A"), pid(1, "B"))


def says(proof):
    return (Atom("ok"), [(Atom(proof), protocol.member_term(Member(node="B", pid="<0.1.0>")))])


def verdict_on(*answers):
    return confirm.judge(PAIR, list(zip(confirm.questions(PAIR).values(), answers, strict=True)))


def test_each_wait_is_put_to_the_host_of_its_callee():
    assert confirm.questions(PAIR) == {("B", "A"): [PAIR], ("A", "B"): [PAIR[::-1]]}


def test_a_cycle_is_proved_when_every_wait_is():
    verdict = verdict_on(says("proved"), says("proved"))
    assert (len(verdict.members), verdict.doubt, verdict.ended) == (2, None, None)


@pytest.mark.parametrize(
    ("answer", "doubt"),
    [
        (says("unproved"), "deferred"),
        (says("ambiguous"), "one of several"),
        (says("something_new"), "could not be read"),
        ((Atom("error"), Atom("timeout")), "could not attest"),
        ((Atom("ok"), []), "could not attest"),
    ],
)
def test_any_other_answer_leaves_a_doubt(answer, doubt):
    verdict = verdict_on(says("proved"), answer)
    assert doubt in verdict.doubt
    assert verdict.unproved == {PAIR[1]}


def test_an_ended_wait_outweighs_a_doubt():
    assert verdict_on((Atom("error"), Atom("timeout")), (Atom("ended"), PAIR[0])).ended == PAIR[0]
