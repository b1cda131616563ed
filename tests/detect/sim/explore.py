"""Runs a system: every interleaving of it, or one chosen by a seed."""

import random
from collections import Counter

from tests.detect.sim.model import FAULTS, Violation
from tests.detect.sim.services import Services
from tests.detect.sim.stores import Live, Shared
from tests.detect.sim.world import World

_DEPTH = 2000  # Services make a few dozen moves at most, so a longer run is one of probes that never die.


def states(start):
    """Yields each reachable state once, with the moves that are due in it. Fails if any run is endless."""
    path = [(start.key(), start, iter(start.due() + start.optional()))]
    on_path, trail = {path[0][0]: True}, []
    try:
        yield start, start.due(), trail
        while path:
            key, world, moves = path[-1]
            if (move := next(moves, None)) is None:
                on_path[key] = False
                del path[-1], trail[-1:]
                continue
            trail.append(move)
            after = world.copy()
            after.apply(move)
            key = after.key()
            if (looped := on_path.get(key)) is False:
                trail.pop()
                continue
            if looped or len(path) > _DEPTH:
                raise Violation("probes live on", "a run can go on for ever")
            on_path[key], due = True, after.due()
            path.append((key, after, iter(due + after.optional())))
            yield after, due, trail
    except Violation as violation:
        raise violation.after(start.system, trail) from None


def exhaust(system):
    """Checks every interleaving. Counts the states, those at rest, and those at rest with each kind of report."""
    counts, seen_by_services = Counter(), set()
    for world, due, trail in states(World(system, Shared())):
        counts["states"] += 1
        seen_by_services.add(_as_services_see(world))
        if not due:
            rested = world.copy()
            try:
                rested.check_at_rest()
            except Violation as violation:
                raise violation.after(system, trail) from None
            counts.update({"at rest", *(report.kind for report in rested.reports)})
    if seen_by_services != {_as_services_see(world) for world, _, _ in states(Services(system))}:
        raise Violation("not transparent", f"the services of {system.name} reach other states without monitors")
    return counts


def _as_services_see(world):
    theirs = [(link, message) for link, queue in world.channels.items() for message in queue if _for_service(message)]
    return world.services, tuple(sorted(theirs, key=lambda each: each[0]))


def _for_service(message):
    return message[0] in ("request", "reply")


def wander(system, seed):
    """Checks one run, and that the same run without monitors gives the services the same. Counts what happened."""
    rng, world, bare = random.Random(seed), World(system, Live()), Services(system)
    world.received, bare.received, trail = [], [], []
    pace = {}  # Each kind of move has its own speed in each run, so that some runs starve one part or another.

    def play(move):
        trail.append(move)
        if _for_service(world.channels[move[1]][0]) if move[0] == "deliver" else hasattr(bare, move[0]):
            bare.apply(move)
        world.apply(move)

    try:
        while moves := (due := world.due()) + world.optional():
            if len(trail) > 50 * _DEPTH:
                raise Violation("probes live on", "the run does not end")
            if not due and rng.random() < 0.1:
                trail.append(("check_at_rest",))
                world.check_at_rest()
                continue
            kinds = [move if move[0] == "deliver" else move[0] for move in moves]
            for kind in kinds:
                if kind not in pace:
                    pace[kind] = 10 ** rng.uniform(-2, 0) * (0.03 if kind in _RARE else 1)
            play(rng.choices(moves, [pace[kind] for kind in kinds])[0])
        world.check_at_rest()
        if (world.received, world.services) != (bare.received, bare.services):
            raise Violation("not transparent", "the services received something else without monitors")
    except Violation as violation:
        raise violation.after(f"{system} with seed {seed}", trail) from None
    return Counter(report.kind for report in world.reports) + Counter(runs=1, moves=len(trail))


_RARE = set(FAULTS) - {"early", "defer", "ambiguous"}  # Or they would be spent before any cycle forms.
