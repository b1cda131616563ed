"""Records a choice of the scenes in tests/beam/waits for the tests in tests/rules. pytest runs it only by name:

    DDBRIDGE_RECORD=1 pytest tests/beam/record_waits.py

For another release of OTP, put its `erl` and its `elixir` first on PATH. The choice keeps the files small: it has one
scene for each layout that a rule reads, and the twins that come closest to a false alarm.
"""

import pytest

from tests.beam.staging import ERLANG, SCENES, stage
from tests.support import eventually
from tests.support.libraries import ebins
from tests.support.recording import record
from tests.support.watching import checked

# For each file: the module, and its deadlocks, its suspicions and its healthy scenes.
CHOICE = {
    "streams": (
        "Elixir.Streams",
        ["first_of_ordered", "not_linked", "timed_yield_many"],
        [],
        ["one_can_end", "later_of_ordered"],
    ),
    "collections": ("collections", ["kept_requests", "timed_workers"], ["one_deferred"], ["one_slow_server"]),
    "forks": (
        "forks",
        [("in_hand", "gen_fsm"), ("in_hand", "p1_server"), ("in_hand", "gen_server2"), ("one_child", "supervisor2")],
        [("queue_as_state", "p1_fsm"), ("from_as_state", "gen_server2")],
        [],
    ),
    "devices": (
        "devices",
        ["server_device", "plain_device", "second_to_load", "logging_server"],
        ["request_as_state"],
        ["other_on_load"],
    ),
    "protocols": ("protocols", [], ["own_call_in_hand", "exit_in_hand", "postponing_pair"], ["only_a_monitor"]),
    "wires": ("wires", [], [("both_send", "tls"), ("recv_and_call", "socket")], [("both_recv", "inet")]),
}


@pytest.mark.parametrize("name", CHOICE)
def test_record(with_elixir, cluster, name):
    module, stuck, suspected, healthy = CHOICE[name]
    sources = [*ERLANG, SCENES / "streams.ex"] if name == "streams" else ERLANG
    paths = [*ebins("p1_utils"), *ebins("rabbit_common")] if name == "forks" else []
    node = cluster.beam("n", sources=sources, code_paths=paths, watch=False)
    staged = stage([node], module, [*healthy, *suspected, *stuck])
    eventually(lambda: len(checked(cluster, node).deadlocks) == len(stuck))
    deadlocks, suspicions = ([[each.pid for each in staged[scene]] for scene in group] for group in (stuck, suspected))
    record(cluster, node, f"waits-{name}", deadlocks=deadlocks, suspicions=suspicions)
