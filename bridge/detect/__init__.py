"""Finds deadlocks among known waits, has them confirmed, and publishes the events that result.

algorithm.py finds cycles with probes, and reduction.py finds knots. observer.py makes every decision without I/O,
confirm.py judges what the nodes attest, and detector.py runs all of it on asyncio.
"""
