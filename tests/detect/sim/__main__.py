"""The deep run: `python -m tests.detect.sim` prints the table of docs/exactness.md."""

import argparse
import gc
from collections import Counter

from tests.detect.sim.explore import exhaust, wander
from tests.detect.sim.systems import DEEP, QUICK, generate


def main():
    parser = argparse.ArgumentParser(description="Checks bridge.detect against the oracle; fails on any violation.")
    parser.add_argument("--only", default="", metavar="TEXT", help="explore only the systems with this in their name")
    parser.add_argument("--runs", type=int, default=2000, help="how many random runs (default: %(default)s)")
    parser.add_argument("--seed", type=int, default=0, help="the seed of the first random run")
    options = parser.parse_args()

    print("| System | Nodes | Observers | States | At rest | With a deadlock |\n|---|---|---|--:|--:|--:|")
    total = Counter()
    for system in QUICK + DEEP:
        if options.only in system.name:
            gc.disable()  # It would scan the visited states again and again, and free none.
            total += (counts := exhaust(system))
            gc.enable()
            print(f"| {system.name} | {system.homes} | {', '.join(system.observers)} | {_cells(counts)} |", flush=True)
    print(f"| total | | | {_cells(total)} |\n", flush=True)

    seeds = range(options.seed, options.seed + options.runs)
    runs = sum((wander(generate(seed), seed) for seed in seeds), Counter())
    columns = ("runs", "moves", "deadlock", "suspected", "resolved")
    print("Random:", ", ".join(f"{runs[column]:,} {column}" for column in columns))


def _cells(counts):
    return " | ".join(f"{counts[column]:,}" for column in ("states", "at rest", "deadlock"))


if __name__ == "__main__":
    main()
