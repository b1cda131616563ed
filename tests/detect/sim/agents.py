"""What the agent of a node says of its own processes. It sees no more than the agent on a BEAM node can."""

from tests.detect.sim.model import ALL, AMBIGUOUS


def proof(world, call):
    """What the callee's side shows. A request is still on the handler's stack after an early reply."""
    callee = world.services[call.callee]
    if call.pooled:
        return "proved"
    if call.callee in world.system.unread:
        return "callee_unread"
    return "handling" if call == callee.handling else "proved" if call in callee.mailbox else "unproved"


def ended(world, calls):
    return next((call for call in calls if call not in world.services[call.caller].waits), None)


def last_look(world, calls, proofs):
    """The answer to an `attest`, once its question has reached the callers' node."""
    if over := ended(world, calls):
        return ("ended", over)
    return ("ok", tuple(_row(world.services[call.caller], each) for call, each in zip(calls, proofs, strict=True)))


def _row(caller, callees_proof):
    """The proof of one wait, the number of its caller's alternatives, and whether the wait is synchronous."""
    alternatives = len(caller.waits) if caller.any_one else 0
    return "ambiguous" if caller.needs == AMBIGUOUS else callees_proof, alternatives, caller.needs == ALL
