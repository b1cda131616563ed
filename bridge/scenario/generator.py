"""Generates systems in the manner of the paper's evaluation.

About sqrt(n) groups each hold a few concurrent chains of calls. Each chain runs into the head of the next,
and in some systems one group's last runs into its first, which closes a ring. One tree of calls crosses
all groups. Every other call goes to a higher number, so a system with no ring cannot deadlock.
"""

from __future__ import annotations

import itertools
import math
import random

from bridge.scenario.model import NOTHING, Action, Call, Scenario, Sleep

RING_SHARE = 0.3
"""This share of the systems has a ring. Nearly every ring deadlocks."""
# Groups start at random times within a window of this much for each service. If all started at once, a large system
# would saturate its one Python process, and every wait would last as long as that backlog.
_SPREAD_MS = 0.6
_MOST_CHAINS = 4
_PAUSES_IN_A_CHAIN = 3


def generate(size: int, seed: int, pace_ms: int = 100, ring_share: float = RING_SHARE) -> Scenario:
    """A system of `size` services. Each chain sleeps for about `pace_ms` in all."""
    chance, scenario = random.Random(f"{size} {seed}"), Scenario()
    services = [scenario.service(number) for number in range(size)]
    groups = math.isqrt(size)
    ringed = chance.randrange(groups) if chance.random() < ring_share else None
    for group in range(groups):
        members = services[size * group // groups : size * (group + 1) // groups]
        count = chance.randint(2, min(_MOST_CHAINS, len(members)))
        cuts = [0, *sorted(chance.sample(range(1, len(members)), count - 1)), len(members)]
        chains = [members[begin:end] for begin, end in itertools.pairwise(cuts)]
        last_goes_to = chains[0][:1] if group == ringed else []
        start = chance.randint(0, int(size * _SPREAD_MS))
        for number, chain in enumerate(chains):
            onward = chains[number + 1][:1] if number + 1 < count else last_goes_to
            _session(
                scenario, f"g{group}c{number}", Sleep(start, start), _chain(scenario, chain, onward, chance, pace_ms)
            )
    _session(scenario, "tree", _tree(scenario, services, chance))
    return scenario


def _session(scenario: Scenario, name: str, *actions: Action) -> None:
    scenario.sessions[scenario.actor(name)] = scenario.script(*actions)


def _chain(scenario: Scenario, chain: list[int], onward: list[int], chance: random.Random, pace_ms: int) -> Call:
    # The first service always sleeps, so that each chain occupies it before the previous chain calls it.
    pauses = [chain[0], *chance.choices(chain, k=_PAUSES_IN_A_CHAIN - 1)]
    mean = pace_ms // _PAUSES_IN_A_CHAIN
    calls = [Call((service,), NOTHING) for service in onward]
    for service in reversed(chain):
        sleeps = [Sleep(mean // 4, mean * 7 // 4)] * pauses.count(service)
        calls = [Call((service,), scenario.script(*sleeps, *calls))]
    return calls[0]


def _tree(scenario: Scenario, services: list[int], chance: random.Random) -> Call:
    scripts = [scenario.script() for _ in services]
    for position in range(1, len(services)):
        scenario.scripts[scripts[chance.randrange(position)]].append(Call((services[position],), scripts[position]))
    return Call((services[0],), scripts[0])
