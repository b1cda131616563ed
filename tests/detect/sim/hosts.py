"""What the host of a node says of its own processes. It sees no more than the agent on a BEAM node can."""


def owes(world, call):
    """The request is queued or on the handler's stack. It is still there after an early reply."""
    callee = world.services[call.callee]
    return call in callee.mailbox or call == callee.handling


def ended(world, calls):
    return next((call for call in calls if call not in world.services[call.caller].waits), None)


def last_look(world, calls, proofs):
    """The answer to an `attest`, once its question has reached the callers' node."""
    if over := ended(world, calls):
        return ("ended", over)
    ambiguous = [world.services[call.caller].any_of for call in calls]
    return ("ok", tuple("ambiguous" if vague else proof for vague, proof in zip(ambiguous, proofs, strict=True)))
