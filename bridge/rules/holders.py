"""What the waits for a pool or a lock have in common: they are waits on its holders, who may change."""

from __future__ import annotations

import hashlib
from collections.abc import Iterable

from bridge.model.facts import Ref, Shape, Unread
from bridge.model.waits import Blocked, Target, Wait
from bridge.rules.kind import Leads
from bridge.term import Atom, Pid


def waits_on(
    caller: Pid, holders: Iterable[Target], tag: str, state: Shape, ref: Ref | None = None
) -> tuple[Wait, ...]:
    """The waits of `caller` on `holders`. Their id changes with `ref`, the reference of its request, and with `state`.

    Confirmation compares ids. So `state` must tell one tenure of a holder from the next, in an order that is the same
    for every observer.
    """
    digest = hashlib.blake2b(repr(state).encode(), digest_size=7).digest()
    call = (Atom(tag), *(ref.words if ref else ()), int.from_bytes(digest))
    return tuple(Wait(caller, call, holder) for holder in dict.fromkeys(holders))


def unknown_holders(kind: str, resource: str | None, what: str, why: Unread) -> Blocked:
    """A wait that cannot be followed, because `what` could not be read."""
    return Blocked(kind=kind, resource=resource, unread=f"{what} {why.reason}", timeout_read=False)


def unknown_leads(resource: str | None = None) -> Leads:
    """The leads of such a wait. Reading the waiters would show no more, so that is left until they are reported."""
    return Leads((), exact=False, resource=resource)
