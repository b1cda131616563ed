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


def is_cycle(calls):
    closed = all(call.callee == onward.caller for call, onward in zip(calls, (*calls[1:], calls[0]), strict=True))
    return closed and len({call.caller for call in calls}) == len(calls)


def check_alarm(world, cycle):
    if not (is_cycle(cycle) and binding(world).issuperset(cycle)):
        raise Violation("false alarm", cycle)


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
        for other in standing(world):
            rival = other.kind == "deadlock" and other.observer == report.observer
            if rival and {call.caller for call in other.cycle} & {call.caller for call in report.cycle}:
                raise Violation("reported twice", (other, report))


def standing(world):
    over = {report[:2] for report in world.reports if report.kind == "resolved"}
    return [report for report in world.reports if report[:2] not in over]


def outstanding(world):
    """What the observers still owe, if nothing else happens: a `Violation`, or None."""
    system, blocked, reports = world.system, waits(world), standing(world)
    for report in reports:
        if not blocked.issuperset(report.cycle):
            return Violation("never resolved", report)
    firm = binding(world)
    for knot in knots(blocked):
        told = [report for report in reports if knot.issuperset(report.cycle)]
        if knot <= firm:
            told = [report for report in told if report.kind == "deadlock"]
        nodes = {system.homes[call.caller] for call in knot}
        simple = len({call.caller for call in knot}) == len(knot)
        # Of a knot that spans observers, each sees a part, and the cycle that is found need not touch every part.
        obliged = [
            observer
            for observer, covered in enumerate(system.observers)
            if (nodes.intersection(covered) if simple else nodes.issubset(covered))
        ]
        if not told or not {report.observer for report in told}.issuperset(obliged):
            return Violation("missed", sorted(knot))
    return None
