"""Waits for `rpc` and `erpc`. Each runs in a worker of its own, which the caller monitors."""

from __future__ import annotations

from bridge.model.facts import Glance, Unread
from bridge.model.waits import Blocked
from bridge.rules import slots
from bridge.rules.evidence import Evidence, Signs
from bridge.rules.kind import Family, Kind
from bridge.rules.requests import UNKNOWN_LAYOUT, await_all, await_one, guessed, top_slots, worker_debts
from bridge.rules.responses import read_collection

_CURE = "Do not let the function of an rpc call back into the process that waits for it; pass it the data instead."


def _read_rpc(evidence: Evidence, glance: Glance) -> Blocked | None:
    return await_one("rpc", evidence, glance, glance.posture.monitors)


def _read_response(evidence: Evidence, glance: Glance) -> Blocked | None:
    return (_read_rpc if glance.posture.function.arity == 2 else read_collection)(evidence, glance)


def _read_multicall(evidence: Evidence, glance: Glance) -> Blocked | None:
    top = top_slots(evidence, glance)
    if top is None:
        return None
    if isinstance(top, Unread) or not slots.refs(top):
        return guessed("multi_rpc", glance, glance.posture.monitors, top if isinstance(top, Unread) else UNKNOWN_LAYOUT)
    return await_all("multi_rpc", evidence, glance, glance.posture.monitors, slots.refs(top), slots.timeout_in(top))


_SENTENCE = "waits for the result of an rpc, which runs in {next}"
FAMILY = Family(
    kinds=(
        Kind(
            name="rpc", sentence=_SENTENCE, functions=(("erpc", "call"),), read=_read_rpc, synchronous=True, cure=_CURE
        ),
        Kind(
            name="rpc",
            sentence=_SENTENCE,
            functions=(("erpc", "receive_response"), ("erpc", "wait_response")),
            read=_read_response,
        ),
        Kind(
            name="multi_rpc",
            sentence="waits for the results of a multicall, one of which runs in {next}",
            functions=(("erpc", "mcall_receive_replies"),),
            read=_read_multicall,
            cure=_CURE,
        ),
    ),
    signs=Signs(lambda frames: worker_debts(frames, "erpc", "execute_call")),
)
