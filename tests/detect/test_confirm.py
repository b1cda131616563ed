"""The questions that confirm a cycle or knot, and the verdict that each set of answers deserves."""

import asyncio

import pytest

from bridge.detect import confirm
from bridge.detect.protocol import member_term
from bridge.model.events import Member
from bridge.model.facts import Effort
from bridge.model.waits import Wait
from bridge.term import Atom
from tests.detect.support import cycle, pid, wait

A, B, C = pid(0, "A"), pid(1, "B"), pid(2, "C")
PAIR, RING = cycle(A, B), cycle(A, B, C)
# A waits for any one of B and C, and both wait for A.
KNOT = ((wait(A, C), wait(C, A)), (wait(C, A), PAIR[0]))
SILENT = (Atom("error"), Atom("timeout"))


def says(proof, name=None, timeout_ms=None, waited_ms=None, **sighting):
    member = Member(node="", pid="", name=name, timeout_ms=timeout_ms, waited_ms=waited_ms)
    return (Atom("ok"), [(Atom(proof), member_term(member, **sighting))])


def judge(waits, *answers, knot=()):
    return confirm.judge(waits, list(zip(confirm.questions(waits, knot).values(), answers, strict=True)), knot)


PROVED, CAUSED = says("proved"), says("handling", synchronous=True)
UNREAD = says("callee_unread", synchronous=True)


def test_routes_keep_to_the_connections_of_the_cycle():
    ring = cycle(*(pid(0, node) for node in "ABCDE"))
    routes = {node: (site, "".join(route)) for node, (site, route) in confirm.routes(ring, {"A": 1, "Z": 2}).items()}
    assert routes == {"A": (1, ""), "B": (1, "B"), "C": (1, "BC"), "D": (1, "ED"), "E": (1, "E")}


def test_each_wait_is_put_to_the_node_of_its_callee():
    assert confirm.questions(PAIR) == {("B", "A"): [PAIR], ("A", "B"): [PAIR[::-1]]}


def test_a_wait_for_a_pool_is_asked_about_once_for_each_node_of_its_holders():
    holders = [B, pid(3, "B"), C]
    for_holders = [(Wait(A, (Atom("pool"), 7), holder), wait(holder, A)) for holder in holders]
    groups = confirm.questions(for_holders[0], for_holders[1:])
    assert [asked for (_, waiter), asked in groups.items() if waiter == "A"] == [for_holders[:1], for_holders[2:]]


def test_a_cycle_is_proved_when_every_wait_is():
    verdict = judge(PAIR, PROVED, CAUSED)
    assert (len(verdict.members), verdict.doubt, verdict.ended) == (2, None, None)


@pytest.mark.parametrize(
    ("answer", "doubt", "blind", "unreachable"),
    [
        (says("unproved"), "deferred", False, False),
        (says("ambiguous"), "one of several", False, False),
        (says("callee_unread"), "too large", True, False),
        (says("something_new"), "could not be read", True, False),
        (SILENT, "A could not attest", True, True),
        ((Atom("ok"), []), "A could not attest", True, True),
    ],
)
def test_any_other_answer_leaves_a_doubt(answer, doubt, blind, unreachable):
    verdict = judge(PAIR, PROVED, answer)
    assert doubt in verdict.doubt
    assert (verdict.unproved, verdict.blind, verdict.unreachable) == ({PAIR[1]}, blind, unreachable)


def test_an_ended_wait_outweighs_a_doubt():
    assert judge(PAIR, SILENT, (Atom("ended"), PAIR[0])).ended == PAIR[0]


@pytest.mark.parametrize("proofs", [("unproved", "unreadable"), ("callee_unread", "unproved")])
def test_a_wait_that_was_read_and_is_unproved_outweighs_one_that_was_not_read(proofs):
    verdict = judge(PAIR, *map(says, proofs))
    assert ("deferred" in verdict.doubt, verdict.blind, verdict.unproved) == (True, False, set(PAIR))


def test_the_callers_own_doubt_is_given_and_names_are_not_taken_for_placeholders():
    doubt = says("unproved", name="{callee}", doubt="{caller} may give up on {callee}")
    assert judge(PAIR, doubt, says("proved", name="{caller}")).doubt == "{callee} may give up on {caller}"


@pytest.mark.parametrize("answers", [(UNREAD, CAUSED, CAUSED), (CAUSED, CAUSED, UNREAD), (UNREAD,)])
def test_the_last_request_of_a_chain_of_calls_must_be_queued(answers):
    assert judge(cycle(*(A, B, C)[: len(answers)]), *answers).doubt is None


@pytest.mark.parametrize(
    "answers",
    [
        pytest.param((CAUSED, says("proved", synchronous=True), UNREAD), id="another request is only queued"),
        pytest.param((CAUSED, says("handling"), UNREAD), id="another request was sent ahead of its wait"),
        pytest.param((CAUSED, CAUSED, says("callee_unread")), id="this request was sent ahead of its wait"),
        pytest.param((says("callee_unread"),), id="a request to itself was sent ahead of its wait"),
        pytest.param((CAUSED, UNREAD, UNREAD), id="two callees are unread"),
        pytest.param((CAUSED, CAUSED, says("unreadable", synchronous=True)), id="the caller is unread"),
    ],
)
def test_nothing_is_inferred_from_a_broken_chain(answers):
    assert judge(cycle(*(A, B, C)[: len(answers)]), *answers).blind


def test_a_member_gets_the_via_name_by_which_it_was_called():
    verdict = judge(PAIR, says("proved", callee_name=(b"cart", b"{via,gproc,cart}")), PROVED)
    assert [member.known_as for member in verdict.members] == [(), ("{via,gproc,cart}",)]


def test_a_knot_is_proved_with_its_members_after_those_of_the_cycle():
    either = says("proved", name="a", alternatives=2)
    verdict = judge(PAIR, either, says("proved", name="b"), either, says("proved", name="c"), knot=KNOT)
    assert ([member.name for member in verdict.members], verdict.doubt) == (["a", "b", "c"], None)


def test_a_doubt_beyond_the_cycle_is_a_doubt_of_the_knot():
    assert judge(PAIR, PROVED, PROVED, PROVED, says("unproved"), knot=KNOT).unproved == {wait(C, A)}


@pytest.mark.parametrize("counts", [(3, 2), (2, 3)])
@pytest.mark.parametrize("other", [PROVED, SILENT])
def test_a_further_alternative_in_any_look_refutes_a_knot(counts, other):
    first, second = (says("proved", alternatives=count) for count in counts)
    assert judge(PAIR, first, other, second, PROVED, knot=KNOT).ended.caller == A


def test_each_wait_keeps_the_doubt_of_its_own_look():
    doubted = says("unproved", doubt="it may be cancelled")
    assert judge(PAIR, doubted, PROVED, PROVED, PROVED, knot=KNOT).doubt == "it may be cancelled"


@pytest.mark.parametrize(("own", "start"), [((True, True, True), 0), ((False, False, True), 2), ((False,) * 3, 0)])
def test_the_cycle_starts_at_the_first_member_that_runs_the_programs_own_code(own, start):
    assert judge(RING, *(says("proved", is_own=each) for each in own)).start == start


@pytest.mark.parametrize(
    ("other", "is_first"),
    [
        ({}, True),
        ({"timeout_read": False}, False),
        ({"timeout_ms": 5000}, False),
        ({"timeout_ms": 5000, "waited_at_most_ms": 4100}, True),
        ({"timeout_ms": 5000, "waited_at_most_ms": 4300}, False),
        ({"timeout_ms": 900, "timeout_is_left": True}, True),
    ],
)
def test_a_timeout_is_named_first_only_if_the_others_are_known_to_be_later(other, is_first):
    verdict = judge(PAIR, says("proved", timeout_ms=1000, waited_ms=200), says("proved", **other))
    assert [member.times_out_first for member in verdict.members] == [is_first, False]


class Site:
    """Gives the answer for each effort, and notes the efforts that it was asked with."""

    def __init__(self, answers):
        self.answers, self.efforts = answers, []

    async def ask(self, route, request):
        self.efforts.append(Effort(request[-1]["effort"]))
        return self.answers[len(self.efforts) - 1]


@pytest.mark.parametrize(
    ("answers", "proved"),
    [
        ([PROVED], True),
        ([says("unreadable"), PROVED], True),
        ([says("unreadable"), says("unreadable")], False),
        ([says("unproved")], False),
        ([SILENT], False),
        ([(Atom("ok"), [7])], False),
    ],
)
def test_more_effort_is_spent_only_on_what_could_not_be_read(answers, proved):
    site = Site(answers)
    verdict = asyncio.run(confirm.confirm(cycle(A), {"A": site}, most=Effort.NORMAL))
    assert (site.efforts, verdict.doubt is None) == ([Effort.SAFE, Effort.NORMAL][: len(answers)], proved)


def test_members_that_no_site_leads_to_are_unreachable_and_still_named():
    verdict = asyncio.run(confirm.confirm(PAIR, {}))
    assert (verdict.unreachable, [member.node for member in verdict.members]) == (True, ["A", "B"])
