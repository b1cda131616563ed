"""Tells which timeout of a deadlock comes first, where that can be known.

A stack shows a timeout as it was given, but not when the wait began. So the order is known only from bounds on how
long each member has waited, or because one wait caused another and so began before it.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

_MAX_HEADS = 8  # Trying one costs a walk over all the members, and a cycle has one chain of causes as a rule.


class Deadline(NamedTuple):
    """A timeout as it was given, if that is known, and the least and the most that can be left, in milliseconds."""

    given: int | None
    soonest: int
    latest: int


def first_to_time_out(deadlines: Sequence[Deadline | None], caused: Sequence[bool]) -> int | None:
    """Returns the position of the member whose timeout is certain to be the first, if there is one.

    The members of the cycle come first. `caused[i]` says that the wait of member i began before that of the next.
    """
    timed = {at: deadline for at, deadline in enumerate(deadlines) if deadline}
    if not timed:
        return None
    # The winner has the least time left at the latest, or else heads a chain of causes.
    heads = [at for at in timed if at < len(caused) and not (caused[at - 1] and (at - 1) % len(caused) in timed)]
    likeliest = [min(timed, key=lambda at: timed[at].latest), *heads[:_MAX_HEADS]]
    return next((at for at in likeliest if _precedes_all(at, timed, caused)), None)


def _precedes_all(first: int, timed: dict[int, Deadline], caused: Sequence[bool]) -> bool:
    began_later, at = set(), first
    while at < len(caused) and caused[at] and (at := (at + 1) % len(caused)) != first:
        began_later.add(at)
    mine = timed[first]

    def precedes(at: int, other: Deadline) -> bool:
        is_no_longer = mine.given is not None and other.given is not None and mine.given <= other.given
        return mine.latest < other.soonest or (at in began_later and is_no_longer)

    return all(precedes(at, other) for at, other in timed.items() if at != first)
