"""The truth about a simulated system, from its whole wait graph. It uses nothing of `bridge`.

A set of calls is *closed* if each callee is among the callers, and each caller that waits for any one of several has
all of its alternatives in the set. If every call of such a set is binding, none of its callers can ever go on. A
cycle of waits for all is the simplest closed set, and a knot is one that needs a wait for any one.
"""

from functools import lru_cache

from tests.detect.sim.model import AMBIGUOUS, Violation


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
    calls = (call for service in world.services if service.needs != AMBIGUOUS for call in service.waits)
    return frozenset(call for call in calls if (not world.is_given_back(call) if call.pooled else call in unanswered))


def alternatives(world):
    """The calls of each service that waits for any one of several."""
    return frozenset(frozenset(each.waits) for each in world.services if each.any_one and len(each.waits) > 1)


def waits_for_all(world):
    return waits(world).difference(*alternatives(world))


def callers(calls):
    return {call.caller for call in calls}


def nodes(world, calls):
    return {world.system.homes[who] for who in callers(calls)}


@lru_cache(maxsize=1 << 16)
def closed_part(calls, choices):
    """The largest closed subset of `calls`. `choices` are the sets of alternatives."""
    members = callers(calls)
    kept = frozenset(call for call in calls if call.callee in members)
    kept = kept.difference(*(choice for choice in choices if not choice <= kept))
    return calls if kept == calls else closed_part(kept, choices)


@lru_cache(maxsize=1 << 16)
def groups(calls):
    """The strongly connected parts of the graph that have a cycle, each as its set of calls."""
    reach = {}
    for call in calls:
        reach.setdefault(call.caller, set()).add(call.callee)
    for middle in reach:  # This is Warshall's closure, which is slow and plainly right.
        for reached in reach.values():
            if middle in reached:
                reached |= reach[middle]
    found = {}
    for call in calls:
        if call.caller in reach.get(call.callee, ()):
            least = min(other for other in reach[call.caller] if call.caller in reach.get(other, ()))
            found.setdefault(least, set()).add(call)
    return tuple(frozenset(found[least]) for least in sorted(found))


def reportable(world):
    """What may be reported of this moment: a kind of report, a group of calls, and the alternatives that touch it."""
    loose = groups(waits(world))
    if not loose:
        return frozenset()
    choices = alternatives(world)
    return frozenset(
        (kind, group, frozenset(choice for choice in choices if choice & group))
        for kind, found in (("suspected", loose), ("deadlock", groups(binding(world))))
        for group in found
    )


def is_round_trip(calls):
    return all(call.callee == onward.caller for call, onward in zip(calls, (*calls[1:], calls[0]), strict=True))


def check_alarm(world, walk):
    """An alarm may pass twice through a service that waits for several others. Each of its waits must bind."""
    if not (is_round_trip(walk) and binding(world).issuperset(walk)):
        raise Violation("false alarm", walk)


def _stands(world, report):
    return report.calls <= waits(world) and closed_part(report.calls, alternatives(world)) == report.calls


def check_report(world, report):
    """A report is in flight for a while, so its deadlock may be over by now. It must have been whole at one moment."""
    earlier = {each.kind for each in world.reports if each[:2] == report[:2]}
    calls = report.calls
    if report.kind == "resolved":
        if not earlier or "resolved" in earlier:
            raise Violation("resolved what did not stand", report)
        if _stands(world, report):
            raise Violation("resolved too soon", report)
        return
    was_whole = any(
        kind == report.kind and calls <= group and closed_part(calls, choices) == calls
        for kind, group, choices in world.past | reportable(world)
    )
    is_cycle = is_round_trip(report.cycle) and len(callers(report.cycle)) == len(report.cycle)
    if not (was_whole and is_cycle and groups(calls) == (calls,)):
        raise Violation(f"false {report.kind}", report)
    if earlier - {"suspected"} or report.kind in earlier:
        raise Violation("reported twice", report)
    for other in world.reports:
        if (other.calls == calls) != (other.id == report.id):
            raise Violation("ids disagree", (other, report))
    if report.kind == "deadlock":
        _check_once_a_group(world, report)


def _check_once_a_group(world, report):
    members = callers(report.calls)
    if not world.system.delayed and report.observer not in world.system.polled:  # Its view is up to date.
        for group in groups(waits_for_all(world)):
            if report.calls <= group and nodes(world, group).issubset(world.covered[report.observer]):
                members = callers(group)
    for other in standing(world):
        if other.kind == "deadlock" and other.observer == report.observer and members & callers(other.calls):
            raise Violation("reported twice", (other, report))


def standing(world):
    over = {report[:2] for report in world.reports if report.kind == "resolved"}
    return [report for report in world.reports if report[:2] not in over]


def outstanding(world):
    """What the observers still owe, if nothing else happens: a `Violation`, or None."""
    reports = standing(world)
    for report in reports:
        if not _stands(world, report):
            return Violation("never resolved", report)
    provable = frozenset(call for call in binding(world) if call.pooled or call.callee not in world.system.unread)
    return _missed_cycle(world, reports, provable) or _missed_knot(world, reports, provable)


def _missed_cycle(world, reports, provable):
    for group in groups(waits_for_all(world)):
        # A knot that shares a member with the group speaks for it.
        told = [each for each in reports if each.calls <= group or (each.knot and callers(each.calls) & callers(group))]
        proved = [report for report in told if report.kind == "deadlock"]
        if not (proved if group <= provable else told):
            return Violation("missed", sorted(group))
        # Of a group that spans observers, each sees a part, and the cycle that is found need not touch every part.
        is_lone_cycle = len(callers(group)) == len(group) and not any(report.knot for report in told)
        for observer, covered in enumerate(world.system.observers):
            seen = nodes(world, group).intersection(covered)
            obliged = seen if is_lone_cycle else seen == nodes(world, group)
            if obliged and all(each.observer != observer for each in (proved if groups(group & provable) else told)):
                return Violation("missed", f"observer {observer}: {sorted(group)}")
    return None


def _missed_knot(world, reports, provable):
    if not (choices := alternatives(world)):
        return None
    for observer, covered in enumerate(world.system.observers):
        # Those on cycles that leave the observer's nodes are left to `_missed_cycle`.
        leaving = [group for group in groups(waits_for_all(world)) if not nodes(world, group).issubset(covered)]
        seen = frozenset(call for call in waits(world) if world.system.homes[call.caller] in covered)
        for group in groups(closed_part(seen, choices)):
            if any(callers(group) & callers(other) for other in leaving):
                continue
            kinds = {each.kind for each in reports if each.observer == observer and each.calls & group}
            if closed_part(group & provable, choices) and "deadlock" not in kinds:
                return Violation("missed", f"observer {observer} has not proved {sorted(group)}")
            if closed_part(group, choices) and not kinds:
                return Violation("missed", f"observer {observer}: {sorted(group)}")
    return None
