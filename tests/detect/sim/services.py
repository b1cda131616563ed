"""Services that call and answer each other across nodes. They know nothing of monitors."""

import copy

from tests.detect.sim.model import ALL, AMBIGUOUS, ANY, FAULTS, POOL, Call, Service


class Services:
    """A move is the name of a method and its arguments. Fields are replaced, never changed, so copies are cheap."""

    def __init__(self, system):
        self.system = system
        self.services = (Service(),) * len(system.homes)
        self.channels = {}  # (from, to): messages in flight, first in first out.
        self.budget = tuple(system.faults.get(fault, 0) for fault in FAULTS)
        self.received = None  # A list here gets every message that a service receives.

    def copy(self):
        twin = object.__new__(type(self))
        twin.__dict__ = copy.copy(self.__dict__)
        return twin

    def key(self):
        return self.services, frozenset(self.channels.items()), self.budget

    def apply(self, move):
        getattr(self, move[0])(*move[1:])

    def due(self):
        """The moves that must happen sooner or later."""
        return [("deliver", link) for link in self.channels]

    def optional(self):
        """The moves that may never happen: a service can take as long as it likes."""
        moves = []
        for who, service in enumerate(self.services):
            moves += [("release", call) for call in service.deferred]
            if not service.alive:
                continue
            held = self.waits_for_holder(who)
            if self.may("crash") and (service.waits or service.mailbox or service.handling or held):
                moves.append(("crash", who))
            if service.waits:
                moves += [("timeout", call) for call in service.waits if self.may("timeout")]
                if service.any_one and self.may("alter"):
                    moves += [("alter", who, other) for other in self._alterable(service)]
                continue
            moves += [("answer", call) for call in held if not self.is_given_back(call)]
            if service.made < self.system.calls[who]:
                for group, needs in self.system.choices[who]:
                    moves.append(("call", who, group, needs))
                    if needs == ALL and len(group) > 1 and self.may("ambiguous"):
                        moves.append(("call", who, group, AMBIGUOUS))
            if service.handling:
                moves.append(("finish", who))
                moves += [(fault, who) for fault in ("early", "defer") if not service.replied and self.may(fault)]
            elif service.mailbox:
                moves.append(("take", who))
        return moves

    def _alterable(self, service):
        """Who may join or leave the alternatives. One stays, and a request that was added later stays too.

        The alternatives therefore never return to an earlier state, which no observer could notice.
        """
        staying = [call for call in service.waits if len(service.waits) == 1 or (call.version and not call.pooled)]
        return [other for other in range(len(self.services)) if all(call.callee != other for call in staying)]

    def waits_for_holder(self, who):
        pools = (service for service in self.services if service.needs == POOL)
        return [call for service in pools for call in service.waits if call.callee == who]

    def is_given_back(self, call):
        replies = (message[1] for queue in self.channels.values() for message in queue if message[0] == "reply")
        return any(reply[:3] == call[:3] for reply in replies)

    def may(self, fault):
        return self.budget[FAULTS.index(fault)] > 0

    def spend(self, fault):
        at = FAULTS.index(fault)
        self.budget = (*self.budget[:at], self.budget[at] - 1, *self.budget[at + 1 :])

    # Moves

    def call(self, who, group, needs=ALL):
        number = self.services[who].made
        waits = tuple(Call(who, number, callee, pooled=needs == POOL) for callee in group)
        if needs == AMBIGUOUS:
            self.spend("ambiguous")
        self.change(who, made=number + 1, waits=waits, needs=needs)
        for call in waits:
            self._begin(call)
        self.waits_changed(who)

    def alter(self, who, other):
        """`other` joins the alternatives of `who`, or leaves them. The id of a wait for a pool stands for all holders."""
        self.spend("alter")
        self.before_unblocking()
        service = self.services[who]
        version = service.changes + 1
        kept = [call if service.needs == ANY else call._replace(version=version) for call in service.waits]
        kept = [call for call in kept if call.callee != other]
        joins = len(kept) == len(service.waits)
        added = [service.waits[0]._replace(callee=other, version=version)] if joins else []
        self.change(who, waits=(*kept, *added), changes=version)
        for call in added:
            self._begin(call)
        self.waits_changed(who)

    def _begin(self, call):
        if not call.pooled:
            self.send(call.caller, call.callee, ("request", call))
        elif not self.services[call.callee].alive:
            self.answer(call)

    def take(self, who):
        first, *rest = self.services[who].mailbox
        self.change(who, handling=first, mailbox=tuple(rest))

    def finish(self, who):
        if not self.services[who].replied:
            self.answer(self.services[who].handling)
        self.change(who, handling=None, replied=False)

    def early(self, who):
        self.spend("early")
        self.answer(self.services[who].handling)
        self.change(who, replied=True)

    def defer(self, who):
        self.spend("defer")
        service = self.services[who]
        self.change(who, handling=None, deferred=(*service.deferred, service.handling))

    def release(self, call):
        """A helper process sends a deferred reply, even while the callee is blocked."""
        self.change(call.callee, deferred=tuple(each for each in self.services[call.callee].deferred if each != call))
        self.answer(call)

    def timeout(self, call):
        self.spend("timeout")
        self.unblock(call)

    def crash(self, who):
        self.spend("crash")
        self.before_unblocking()
        was = self.services[who]
        self.change(who, **Service(alive=False)._asdict())
        self.waits_changed(who)
        for call in (*was.mailbox, *was.deferred, *filter(None, [was.handling]), *self.waits_for_holder(who)):
            self.answer(call)  # A DOWN message unblocks as a reply does.

    def deliver(self, link):
        first, *rest = self.channels[link]
        self.set_channel(link, tuple(rest))
        self.arrive(link[1], first)

    # Messages

    def answer(self, call):
        self.send(call.callee, call.caller, ("reply", call))

    def send(self, sender, receiver, message):
        here, there = self.system.homes[sender], self.system.homes[receiver]
        if here == there:
            self.arrive(there, message)
        else:
            self.post(here, there, message)

    def post(self, here, there, message):
        self.set_channel((here, there), (*self.channels.get((here, there), ()), message))

    def set_channel(self, link, messages):
        self.channels = {**self.channels, link: messages}
        if not messages:
            del self.channels[link]

    def arrive(self, node, message):
        kind, call = message
        if self.received is not None:
            self.received.append(message)
        if kind == "reply":
            self.unblock(call)
        elif self.services[call.callee].alive:
            self.change(call.callee, mailbox=(*self.services[call.callee].mailbox, call))
        else:
            self.answer(call)

    def unblock(self, call):
        service = self.services[call.caller]
        if call in service.waits or (call.pooled and any(each[:3] == call[:3] for each in service.waits)):
            self.before_unblocking()
            left = tuple(each for each in service.waits if each != call) if service.needs == ALL else ()
            self.change(call.caller, waits=left, needs=ALL, changes=0)
            self.waits_changed(call.caller)

    def change(self, who, **fields):
        self.services = (*self.services[:who], self.services[who]._replace(**fields), *self.services[who + 1 :])

    def before_unblocking(self):
        """Tells a subclass that a wait is about to end, or to get other alternatives."""

    def waits_changed(self, who):
        """Tells a subclass that `who` waits for something else now."""
