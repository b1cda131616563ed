"""The truth about a simulated system, from its whole wait graph. It uses nothing of `bridge`."""

from functools import lru_cache

from tests.detect.sim.model import Violation


def waits(world):
    """Every call on which a service is blocked, even if its answer is on the way."""
    return frozenset(call for service in world.services for call in service.waits)


def binding(world):
    """The waits that cannot end, short of a fault, until their callee moves."""
    unanswered = {message[1] for queue in world.channels.values() for message in queue if message[0] == "request"}
    for service in world.services:
        unanswered.update(service.mailbox)
        if not service.replied:
            unanswered.add(service.handling)
    return frozenset(
        call for service in world.services if not service.any_of for call in service.waits if call in unanswered
    )


@lru_cache(maxsize=1 << 16)
def knots(calls):
    """The strongly connected parts of the graph that have a cycle, each as its set of calls."""
    reach = {}
    for call in calls:
        reach.setdefault(call.caller, set()).add(call.callee)
    for middle in reach:  # Warshall's closure: slow, and plainly right.
        for reached in reach.values():
            if middle in reached:
                reached |= reach[middle]
    found = {}
    for call in calls:
        if call.caller in reach.get(call.callee, ()):
            least = min(other for other in reach[call.caller] if call.caller in reach.get(other, ()))
            found.setdefault(least, set()).add(call)
    return tuple(frozenset(found[least]) for least in sorted(found))


def tangles(world):
    """The knots of this moment, each with the report that its cycles deserve."""
    loose = knots(waits(world))
    if not loose:
        return frozenset()
    return frozenset([*(("suspected", k) for k in loose), *(("deadlock", k) for k in knots(binding(world)))])


def is_closed(calls):
    return all(call.callee == onward.caller for call, onward in zip(calls, (*calls[1:], calls[0]), strict=True))


def is_cycle(calls):
    return is_closed(calls) and len(callers(calls)) == len(calls)


def callers(calls):
    return {call.caller for call in calls}


def nodes(world, calls):
    return {world.system.homes[who] for who in callers(calls)}


def check_alarm(world, walk):
    """An alarm may pass twice through a service that waits for several others. Each of its waits must bind."""
    if not (is_closed(walk) and binding(world).issuperset(walk)):
        raise Violation("false alarm", walk)


def check_report(world, report):
    """A report is in flight for a while, so its cycle may be over by now. It must have been whole at one moment."""
    earlier = {each.kind for each in world.reports if each[:2] == report[:2]}
    if report.kind == "resolved":
        if not earlier or "resolved" in earlier:
            raise Violation("resolved what did not stand", report)
        if waits(world).issuperset(report.cycle):
            raise Violation("resolved too soon", report)
        return
    real = any(kind == report.kind and knot.issuperset(report.cycle) for kind, knot in world.past | tangles(world))
    if not (real and is_cycle(report.cycle)):
        raise Violation(f"false {report.kind}", report)
    if earlier - {"suspected"} or report.kind in earlier:
        raise Violation("reported twice", report)
    for other in world.reports:
        if (set(other.cycle) == set(report.cycle)) != (other.id == report.id):
            raise Violation("ids disagree", (other, report))
    if report.kind == "deadlock":
        _check_once_a_knot(world, report)


def _check_once_a_knot(world, report):
    members = callers(report.cycle)
    if not world.system.delayed and report.observer not in world.system.polled:  # Its view is up to date.
        for knot in knots(waits(world)):
            if knot.issuperset(report.cycle) and nodes(world, knot).issubset(world.covered[report.observer]):
                members = callers(knot)
    for other in standing(world):
        if other.kind == "deadlock" and other.observer == report.observer and members & callers(other.cycle):
            raise Violation("reported twice", (other, report))


def standing(world):
    over = {report[:2] for report in world.reports if report.kind == "resolved"}
    return [report for report in world.reports if report[:2] not in over]


def outstanding(world):
    """What the observers still owe, if nothing else happens: a `Violation`, or None."""
    blocked, firm, reports = waits(world), binding(world), standing(world)
    for report in reports:
        if not blocked.issuperset(report.cycle):
            return Violation("never resolved", report)
    for knot in knots(blocked):
        told = [report for report in reports if knot.issuperset(report.cycle)]
        proved = [report for report in told if report.kind == "deadlock"]
        if not (proved if knot <= firm else told):
            return Violation("missed", sorted(knot))
        # Of a knot that spans observers, each sees a part, and the cycle that is found need not touch every part.
        for observer, covered in enumerate(world.system.observers):
            seen = nodes(world, knot).intersection(covered)
            obliged = seen if len(callers(knot)) == len(knot) else seen == nodes(world, knot)
            if obliged and all(report.observer != observer for report in (proved if knots(knot & firm) else told)):
                return Violation("missed", f"observer {observer}: {sorted(knot)}")
    return None
