"""Checkouts from poolboy, NimblePool and DBConnection. The waiter needs any one of the holders to check in.

That holds only while the pool's manager is at rest with an empty mailbox, for then it has queued the request and has
nothing to hand out. Otherwise the wait is a call to the manager. erlang_src/agent/ddbridge_pools.erl reads the pools.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import compress
from typing import NamedTuple

from bridge.model.facts import Frame, Glance, Pairs, Posture, Ref, Shape, Unread
from bridge.model.waits import Blocked, Target, Wait, node_of
from bridge.rules import slots
from bridge.rules.calls import call_arguments
from bridge.rules.evidence import Evidence
from bridge.rules.holders import unknown_holders, unknown_leads, waits_on
from bridge.rules.kind import MUST_READ, Family, Kind, Leads, Name
from bridge.rules.requests import UNKNOWN_LAYOUT, UNREADABLE, guessed, tagged, top_slots
from bridge.rules.spelling import module_text, pid_text, shape_text
from bridge.term import Atom, Pid
from bridge.term.outline import outline

# A waiter may monitor other processes beside its pool. With more than this many, only its stack is used to tell which.
_MAX_MONITORS = 16
# Where the pool cannot tell whether a client on another node holds or waits, that client is read, up to this many.
_MAX_REMOTE_CLIENTS = 200
_PROXY = "Elixir.DBConnection.Ownership.Proxy"
_CURE = (
    "Do not check out again, or wait for a process that does, while holding a checkout of the same pool: "
    "pass on the one that is held. A larger pool only makes this rarer."
)


@dataclass(frozen=True)
class Library:
    name: str  # The `waits` value, and the agent's word for the library.
    unit: str  # What its pools hand out.
    function: Name  # A waiter sleeps in this function,
    under: Name  # with this one in its stack trace.
    managers: tuple[str, ...]  # The callback modules of the processes that take checkouts.

    def is_checkout(self, posture: Posture) -> bool:
        return posture.function[:2] == self.function and any(each.function[:2] == self.under for each in posture.stack)


_NIMBLE_CHECKOUT = ("Elixir.NimblePool", "checkout!")
_DB_CHECKOUT = ("Elixir.DBConnection.Holder", "checkout_call")
_DB_MANAGERS = ("Elixir.DBConnection.ConnectionPool", "Elixir.DBConnection.Ownership.Manager", _PROXY)
POOLBOY = Library("poolboy", "worker", ("gen", "do_call"), ("poolboy", "checkout"), ("poolboy",))
NIMBLE_POOL = Library("nimble_pool", "worker", _NIMBLE_CHECKOUT, _NIMBLE_CHECKOUT, ("Elixir.NimblePool",))
DB_CONNECTION = Library("db_connection", "connection", _DB_CHECKOUT, _DB_CHECKOUT, _DB_MANAGERS)


class Pool(NamedTuple):
    """With no `holders`, nothing shows that the pool is exhausted, and its clients wait for the manager."""

    resource: str
    holders: Sequence[Pid] = ()
    tenures: Shape = ()  # This changes when a worker changes hands.
    remote_waiters: Sequence[Glance] = ()  # These seem to wait, but a worker may be on its way to one of them.
    deadline_ms: int | None = None  # The time until the pool first takes a connection away from its holder.
    unread: Unread | None = None


def _read_pool(library: Library, evidence: Evidence, manager: Target, waiters_node: Atom) -> Pool:
    answer = evidence.ask(node_of(manager), "pool", manager, Atom(library.name))
    if answer is None or isinstance(answer, Unread):
        return Pool(f"pool {pid_text(manager) if isinstance(manager, Pid) else manager[0]}", unread=answer)
    pid, name, state = answer
    resource = _resource(library, evidence, pid, name)
    match state:
        case ("clients", list(holders), list(remote), int(waiting), out):
            # A request from another node may still be on its way, to a pool that has a worker to spare.
            is_exhausted = waiting > 0 or waiters_node == pid.node
            return _by_clients(library, evidence, Pool(resource, holders), remote, is_exhausted, out)
        case ("connections", list(connections)) if all(owner != pid for owner, _, _ in connections):
            tenures = sorted((owner.wire, lock.words if lock else ()) for owner, lock, _ in connections)
            deadline = min(slots.integers(left for _, _, left in connections), default=None)
            return Pool(resource, _in_order(owner for owner, _, _ in connections), tenures, deadline_ms=deadline)
    return Pool(resource)


def _in_order(pids: Iterable[Pid]) -> list[Pid]:
    return sorted(pids, key=lambda pid: pid.wire)


def _resource(library: Library, evidence: Evidence, manager: Pid, name: Shape) -> str:
    if isinstance(name, Atom):
        return f"pool {module_text(name)}"
    if library is DB_CONNECTION and _callback_module(evidence, manager) == _PROXY:
        return f"sandbox {pid_text(manager)}"
    names = evidence.rows(manager.node, "global_pid_names", manager)
    return f"pool {pid_text(manager) if isinstance(names, Unread) or not names else shape_text(names[0][1])}"


def _by_clients(
    library: Library, evidence: Evidence, pool: Pool, remote: list[Pid], is_exhausted: bool, out: Shape
) -> Pool:
    """Completes the holders with those of the `remote` clients that do not wait. `out` is their number, if known."""
    if len(remote) > _MAX_REMOTE_CLIENTS:
        return Pool(pool.resource, unread=Unread("shows too many clients on other nodes to read them all"))
    glances = [glance for glance in evidence.each(evidence.glance, _in_order(remote)) if glance]
    in_checkout = [glance for glance in glances if library.is_checkout(glance.posture)]
    managers = evidence.each(lambda glance: _managers(library, evidence, glance.posture), in_checkout)
    waiters = [glance for glance, theirs in zip(in_checkout, managers, strict=True) if len(theirs) == 1]
    holders = _in_order([*pool.holders, *set(remote).difference(glance.pid for glance in waiters)])
    if not (is_exhausted or waiters) or (out is not None and len(holders) < out):
        return Pool(pool.resource)
    return Pool(pool.resource, holders, [holder.wire for holder in holders], () if len(holders) == out else waiters)


def _callback_module(evidence: Evidence, pid: Pid) -> str | None:
    match evidence.dictionary(pid, "$initial_call"):
        case (Atom() as module, _, _):
            return str(module)
    return None


def _managers(library: Library, evidence: Evidence, posture: Posture) -> list[Target]:
    """Those of the monitored processes that may be the pool."""
    targets = list(dict.fromkeys(posture.monitors))
    if not 1 < len(targets) <= _MAX_MONITORS:
        return targets

    def may_be_manager(target: Target) -> bool:
        if not isinstance(target, Pid) or target.node not in evidence.nodes:
            return True
        # The dictionary of a very large process is not read, and a manager with a long queue is very large.
        return _callback_module(evidence, target) in (*library.managers, None)

    possible = evidence.each(may_be_manager, targets)
    return list(compress(targets, possible)) or targets


def _leads(library: Library, evidence: Evidence, posture: Posture) -> Leads | None:
    managers = _managers(library, evidence, posture)
    if len(managers) != 1:
        return MUST_READ
    if node_of(managers[0]) not in evidence.nodes:
        return None
    pool = _read_pool(library, evidence, managers[0], posture.node)
    if pool.unread:
        return unknown_leads(pool.resource)
    holders = tuple(dict.fromkeys(pool.holders))
    return Leads(holders, exact=True, any_one=True, resource=pool.resource) if holders else None


def _manager_leads(library: Library, evidence: Evidence, posture: Posture) -> Leads:
    return Leads(_managers(library, evidence, posture), exact=True)


class Checkout(NamedTuple):
    manager: Target
    ref: Ref
    timeout_ms: int | None = None
    request: str | None = None
    queues: bool = True  # If not, the manager answers at once whether or not it has a worker.


def _named_manager(evidence: Evidence, glance: Glance, frames: Sequence[Frame], targets: list[Target]) -> list[Target]:
    """Those of `targets` that the innermost frames name. Each library keeps the pool there, for its error."""
    named = [slot for frame in frames[:2] for slot in frame.slots if isinstance(slot, Pid | tuple | Atom)]
    if found := [target for target in targets if target in named]:
        return found
    local = evidence.each(evidence.glance, [(slot, glance.pid.node) for slot in named if isinstance(slot, Atom)])
    return [each.pid for each in local if each and each.pid in targets]


def _read_checkout(library: Library, evidence: Evidence, glance: Glance) -> Checkout | Unread | None:
    """What the waiter's own stack shows. None if it has moved on."""
    frames = evidence.frames(glance.pid)
    if isinstance(frames, Unread):
        return frames
    if not frames or frames[0].function != glance.posture.function:
        return None
    top, managers = frames[0].slots, _managers(library, evidence, glance.posture)
    if len(managers) > 1:
        managers = _named_manager(evidence, glance, frames, managers)
    if len(refs := slots.refs(top)) != 1 or len(managers) != 1:
        # A process that is only entering or leaving its wait shows no reference either.
        return UNKNOWN_LAYOUT if evidence.info(glance.pid, "status") == "waiting" else None
    if library is DB_CONNECTION:  # Its waiters have no timeout of their own.
        return Checkout(managers[0], refs[0])
    checkout = Checkout(managers[0], refs[0], slots.timeout_in(top))
    if library is NIMBLE_POOL:
        return checkout
    match call_arguments(frames):
        case (_, tuple(["checkout", _, bool(blocks)]) as request):
            return checkout._replace(request=outline(request), queues=blocks)
    return UNKNOWN_LAYOUT


def _read_wait_for_holders(library: Library, evidence: Evidence, glance: Glance) -> Blocked | None:
    checkout = _read_checkout(library, evidence, glance)
    if isinstance(checkout, Unread):
        leads = _leads(library, evidence, glance.posture)
        if leads is None:
            return None
        return replace(guessed(library.name, glance, leads.targets, checkout), any_one=True, resource=leads.resource)
    if not (checkout and checkout.queues and node_of(checkout.manager) in evidence.nodes):
        return None
    pool = _read_pool(library, evidence, checkout.manager, glance.pid.node)
    if pool.unread:
        return unknown_holders(library.name, pool.resource, "the state of the pool", pool.unread)
    if not pool.holders:
        return None

    # A client that has been answered looks like a waiter until it runs. Those on other nodes are known by their
    # requests, so that one which gets a worker and comes back for another changes the id.
    others = evidence.each(lambda other: top_slots(evidence, other), pool.remote_waiters)
    mail = evidence.mailbox(glance.pid, checkout.ref)
    if mail and not isinstance(mail, Unread):
        return Blocked(kind=library.name, resource=pool.resource, routine=True)
    requests = [slots.refs(top) for top in others if isinstance(top, tuple)]
    blocked = Blocked(
        kind=library.name,
        waits=waits_on(glance.pid, pool.holders, "pool", (pool.tenures, requests), checkout.ref),
        any_one=True,
        resource=pool.resource,
        request=checkout.request,
        timeout_ms=checkout.timeout_ms,
    )
    if any(isinstance(each, Unread) for each in (mail, *others)):
        guesses = tuple(wait._replace(call=UNREADABLE) for wait in blocked.waits)
        unread = "the mailbox of {caller}, or the stack of another client of its pool, could not be read"
        return replace(blocked, waits=guesses, unread=unread)
    return _with_pool_timeout(evidence, blocked, checkout.manager, pool) if library is DB_CONNECTION else blocked


def _with_pool_timeout(evidence: Evidence, blocked: Blocked, manager: Target, pool: Pool) -> Blocked:
    """DBConnection ends a wait by dropping it from the queue, or by closing a connection at its holder's deadline.

    The time of the first is known only roughly, so no claim is made that it comes before another member's timeout.
    """
    frames = evidence.frames(manager) if isinstance(manager, Pid) else ()
    state = [] if isinstance(frames, Unread) else slots.within(slots.slots_of(frames, "gen_server"))
    bounds = [pool.deadline_ms, *(_longest_in_queue(part) for part in state if isinstance(part, Pairs))]
    timeout_ms = min(slots.integers(bounds), default=None)
    return replace(blocked, timeout_ms=timeout_ms, timeout_is_left=True, timeout_read=False)


def _longest_in_queue(settings: Pairs) -> int | None:
    """A pool needs up to three intervals to find that its queue stands still. A sandbox drops at the next interval."""
    match settings.get("interval"), settings.get("target"), settings.get("timeout"):
        case int(interval), int(target), _:
            return 2 * target + 3 * interval
        case int(interval), _, int(timeout):
            return timeout + interval
    return None


def _read_wait_for_manager(library: Library, evidence: Evidence, glance: Glance) -> Blocked | None:
    """Only the manager answers a checkout, so the wait is proved also when the request has left its mailbox."""
    checkout = _read_checkout(library, evidence, glance)
    if isinstance(checkout, Unread):
        return guessed("call", glance, _managers(library, evidence, glance.posture), checkout)
    if checkout is None:
        return None
    wait = Wait(glance.pid, tagged("checkout", [checkout.ref]), checkout.manager)
    return Blocked(kind="call", waits=(wait,), request=checkout.request, timeout_ms=checkout.timeout_ms)


def _kinds(library: Library) -> tuple[Kind, Kind]:
    for_holders = Kind(
        name=library.name,
        sentence=f"waits for a {library.unit} of {{resource}}, and {{next}} holds one",
        functions=(library.function,),
        under=() if library.under == library.function else (library.under,),
        read=partial(_read_wait_for_holders, library),
        leads=partial(_leads, library),
        shared=True,
        holding=f"a {library.unit} of {{resource}}",
        worth_showing=True,
        cure=_CURE,
    )
    # This kind is shared too, so that the pool is looked at again when its manager has come to rest.
    for_manager = replace(
        for_holders,
        name="call",
        sentence="waits for the reply to its call to {next}",
        read=partial(_read_wait_for_manager, library),
        leads=partial(_manager_leads, library),
        on_holders=False,
        worth_showing=False,
        cure=None,
    )
    return for_holders, for_manager


FAMILY = Family(kinds=tuple(kind for library in (POOLBOY, NIMBLE_POOL, DB_CONNECTION) for kind in _kinds(library)))
