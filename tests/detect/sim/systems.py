"""The systems that are explored in full, and the generator of larger ones."""

import random

from tests.detect.sim.model import ALL, ANY, FAULTS, POOL, System


def ring(name, homes, observers, calls=None, **options):
    """Each service may call the next."""
    size = len(homes)
    choices = tuple(((((who + 1) % size,), ALL),) for who in range(size))
    return System(name, homes, tuple(observers.split()), calls or (1,) * size, choices, **options)


def mesh(name, homes, observers, calls=None, **options):
    """Each service may call any other."""
    everyone = range(len(homes))
    choices = tuple(tuple(((other,), ALL) for other in everyone if other != who) for who in everyone)
    return System(name, homes, tuple(observers.split()), calls or (1,) * len(homes), choices, **options)


def joins(name, homes, observers, groups, **options):
    """Each service may wait once for its group. In "12 0 0", service 0 waits for both 1 and 2.

    With "any:12" it waits for the reply of either, and with "pool:12" for either of two holders.
    """
    parts = (group.rpartition(":") for group in groups.split())
    choices = tuple(((tuple(map(int, group)), needs or ALL),) for needs, _, group in parts)
    return System(name, homes, tuple(observers.split()), (1,) * len(homes), choices, **options)


QUICK = [
    ring("pair, eager", "AB", "A B"),
    ring("pair, 2 calls each", "AB", "A B", (2, 2)),
    ring("pair, delayed", "AB", "A B", delayed=True),
    ring("pair, a timeout", "AB", "A B", faults={"timeout": 1}),
    ring("pair, a crash", "AB", "A B", faults={"crash": 1}),
    ring("pair, late attachment", "AB", "A B", late=(0, 1)),
    ring("pair, a restarted monitor", "AB", "A B", faults={"restart": 1}),
    ring("pair, 2 lost messages", "AB", "A B", faults={"lose": 2}),
    ring("pair, a deferred reply", "AB", "A B", faults={"defer": 1}),
    ring("ring of 3, an early reply", "ABC", "ABC", faults={"early": 1}),
    ring("pair, lagging view, a timeout", "AB", "AB", polled=(0,), faults={"timeout": 1}),
    ring("pair, 2 observers of a node, a timeout", "AA", "A A", polled=(1,), faults={"timeout": 1}),
    mesh("3 on one node, a timeout", "AAA", "A", faults={"timeout": 1}),
    ring("ring of 3, 2 nodes", "AAB", "A B"),
    ring("ring of 3, a second call", "AAA", "A", (2, 1, 1)),
    joins("AND, 2 cycles, a timeout", "AAA", "A", "12 0 0", faults={"timeout": 1}),
    joins("AND, an ambiguous wait", "AAA", "A", "12 0 0", faults={"ambiguous": 1}),
    joins("AND, a deferred reply", "AAA", "A", "12 02 1", faults={"defer": 1}, salt=2),
    joins("AND, 2 tied pairs", "AAAA", "A", "1 02 3 20"),
    ring("pair, an unread callee, a deferred reply", "AB", "AB", unread=(0,), faults={"defer": 1}),
    joins("any one, a timeout", "AAA", "A", "any:12 0 0", faults={"timeout": 1}),
    joins("any one, a deferred reply, by name", "AAA", "A", "any:12 0 0", faults={"defer": 1}, named=True),
    joins("any one, changing", "AAA", "A", "any:01 0 0", faults={"alter": 1}),
    joins("any one, growing from one", "AA", "A", "any:1 0", faults={"alter": 1}),
    joins("any one, changing, lagging view", "AB", "AB", "any:1 0", faults={"alter": 1}, polled=(0,)),
    joins("pool, nested checkouts, a crash", "AAA", "A", "pool:012 pool:012 pool:012", faults={"crash": 1}),
    joins("pool, 3 nodes", "ABC", "ABC", "pool:12 0 1"),
    joins("pool, delayed, changing holders", "AA", "A", "pool:01 0", delayed=True, faults={"alter": 1}),
    joins("any one and AND, a timeout", "AAA", "A", "any:01 02 1", faults={"timeout": 1}),
    joins("any one and AND, a deferred reply", "AAA", "A", "any:01 02 1", faults={"defer": 1}),
]

DEEP = [
    ring("ring of 3, 3 nodes", "ABC", "A B C"),
    ring("ring of 4, 2 nodes", "ABAB", "A B"),
    mesh("3 on 2 nodes, a timeout", "AAB", "A B", faults={"timeout": 1}),
    ring("ring of 3, delayed, a timeout", "AAB", "A B", delayed=True, faults={"timeout": 1}),
    ring("ring of 3, late attachment, by name", "AAB", "A B", late=(0, 1), named=True),
    ring("ring of 3, early and deferred", "ABC", "ABC", faults={"early": 1, "defer": 1}),
    ring("ring of 4, a crash", "AABB", "AB", faults={"crash": 1}),
    ring("pair, 2 calls and a timeout", "AB", "A B", (2, 1), faults={"timeout": 1}),
    ring("pair, lagging view, 2 calls, a timeout", "AB", "AB", (2, 1), polled=(0,), faults={"timeout": 1}),
    ring("pair, a restart and a timeout", "AB", "A B", faults={"restart": 1, "timeout": 1}),
    ring("pair, a timer at any moment", "AB", "A B", faults={"timer": 1}),
    ring("pair, notices that expire", "AB", "A B", faults={"expire": 2}),
    ring("pair, batched inputs, a timeout", "AB", "A B", batched=True, faults={"timeout": 1}),
    ring("ring of 3, overlapping observers", "ABC", "AB BC"),
    ring("pair, 2 observers of both nodes, a timeout", "AB", "AB AB", polled=(1,), faults={"timeout": 1}),
    joins("AND, 2 nodes", "AAB", "A B", "12 0 0"),
    joins("AND, 2 nodes, delayed, a crash", "AAB", "A B", "12 0 0", delayed=True, faults={"crash": 1}),
    joins("AND, 2 tied pairs, a timeout", "AAAA", "A", "1 02 3 20", faults={"timeout": 1}),
    ring("ring of 3, an unread callee, early and deferred", "AAB", "AB", unread=(0,), faults={"early": 1, "defer": 1}),
    joins("any one, 2 nodes, an early reply", "AAB", "AB", "any:12 0 0", faults={"early": 1}),
    joins("any one, 2 nodes, 2 changes, lagging view", "AB", "AB", "any:01 0", faults={"alter": 2}, polled=(0,)),
    joins("any one, 2 observers, changing", "AA", "A A", "any:1 0", faults={"alter": 2}, polled=(1,)),
    joins("any one, a restart, batched inputs", "AAA", "A", "any:12 0 0", batched=True, faults={"restart": 1}),
    joins("pool, 2 nodes, changing holders", "ABB", "AB", "pool:12 0 0", faults={"alter": 1}),
    joins("pool, lagging view, a timeout", "AAA", "A", "pool:12 0 0", polled=(0,), faults={"timeout": 1}),
    joins("2 pools and AND, a timeout", "AAAA", "A", "pool:01 02 pool:23 20", faults={"timeout": 1}),
    joins("a knot and a cycle that leaves its node", "AAB", "A B", "any:01 02 1"),
]


def generate(seed):
    """3 to 12 services on up to 4 nodes, with a random mix of observers and faults."""
    rng = random.Random(seed)
    size = rng.randint(3, 12)
    homes = "".join(rng.choices("ABCD"[: rng.randint(1, 4)], k=size))
    nodes, widest = sorted(set(homes)), rng.choice((1, 1, 2, 3))
    needs = rng.choice(([ALL], [ALL, ALL, ANY, POOL], [ALL, ANY, POOL]))

    def choice():
        need = rng.choice(needs)
        return tuple(rng.sample(range(size), rng.randint(1, widest if need == ALL else 3))), need

    choices = tuple((choice(), choice()) for _ in range(size))
    basics = {"homes": homes, "calls": tuple(rng.choices((1, 2, 4), k=size)), "choices": choices, "salt": seed}
    if rng.random() < 0.15:
        return System(f"random {seed}", observers=tuple(nodes), **basics)
    observers = ["".join(sorted(rng.sample(nodes, rng.randint(1, len(nodes))))) for _ in range(rng.randint(0, 2))]
    observers += [node for node in nodes if node not in "".join(observers) or rng.random() < 0.3]
    return System(
        f"random {seed}",
        observers=tuple(observers),
        faults={fault: rng.randint(1, 6) for fault in FAULTS if rng.random() < 0.5},
        delayed=rng.random() < 0.5,
        polled=tuple(at for at in range(len(observers)) if rng.random() < 0.4),
        late=tuple(at for at in range(len(observers)) if rng.random() < 0.3),
        batched=rng.random() < 0.5,
        named=rng.random() < 0.3,
        unread=tuple(who for who in range(size) if rng.random() < 0.03),
        **basics,
    )
