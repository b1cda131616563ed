"""Programs' own protocols and rings of state machines are suspected. A process that merely monitors others is not."""

import pytest

from bridge.beam.agent import AgentConnection
from bridge.survey import survey
from tests.beam.staging import assert_found, assert_no_cycle, member_of, stage, two_nodes
from tests.support import eventually
from tests.support.watching import watching


def test_each_suspicion_gives_its_true_reason(cluster):
    staged, reports = assert_found(cluster, two_nodes(cluster), "protocols", "suspected")
    reasons = {"own_call": "receive of its own", "exit": "exit signal", "postponed": "has postponed"}
    for scene, (first, *_) in staged.items():
        assert reasons[first.waits] in reports[scene].reason
    assert member_of(reports["own_calls"], staged["own_calls"][0]).request == "{request,_,_,_}"
    assert member_of(reports["postponing_pair"], staged["postponing_pair"][0]).request == "{lease,_}"


@pytest.mark.parametrize("group", ["healthy", "quiet"])
def test_monitors_alone_are_no_cycle(cluster, group):
    assert_no_cycle(cluster, two_nodes(cluster), "protocols", group)


def test_idle_processes_that_monitor_each_other_are_not_read_again(cluster, monkeypatch):
    nodes, reads, passes = two_nodes(cluster), [], []
    read, update = AgentConnection.read, survey.Survey.update

    def noting_reads(agent, questions):
        reads.extend(question.arguments[0] for question in questions if question.name in ("frames", "mailbox"))
        return read(agent, questions)

    monkeypatch.setattr(AgentConnection, "read", noting_reads)
    monkeypatch.setattr(survey.Survey, "update", lambda self: passes.append(len(reads)) or update(self))
    monkeypatch.setattr(survey, "_MAX_RETRY_SECONDS", 0.5)
    staged = stage(nodes, "protocols", ["watchful_machines", "keeper_with_stray_mail", "keeper_of_clients"])
    with watching(cluster, nodes[0]):
        eventually(lambda: staged["watchful_machines"][0].pid in reads)
        eventually(lambda: len(passes) > 6 and passes[-6] == len(reads))
    assert staged["keeper_of_clients"][0].pid not in reads
