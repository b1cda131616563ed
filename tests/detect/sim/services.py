"""Services that call and answer each other across nodes. They know nothing of monitors."""

import copy

from tests.detect.sim.model import FAULTS, Call, Service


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
            if self.may("crash") and (service.waits or service.mailbox or service.handling):
                moves.append(("crash", who))
            if service.waits:
                moves += [("timeout", call) for call in service.waits if self.may("timeout")]
                continue
            if service.made < self.system.calls[who]:
                for group in self.system.choices[who]:
                    moves.append(("call", who, group, False))
                    if len(group) > 1 and self.may("any_of"):
                        moves.append(("call", who, group, True))
            if service.handling:
                moves.append(("finish", who))
                moves += [(fault, who) for fault in ("early", "defer") if not service.replied and self.may(fault)]
            elif service.mailbox:
                moves.append(("take", who))
        return moves

    def may(self, fault):
        return self.budget[FAULTS.index(fault)] > 0

    def spend(self, fault):
        at = FAULTS.index(fault)
        self.budget = (*self.budget[:at], self.budget[at] - 1, *self.budget[at + 1 :])

    # Moves

    def call(self, who, group, any_of):
        number = self.services[who].made
        waits = tuple(Call(who, number, callee) for callee in group)
        if any_of:
            self.spend("any_of")
        self.change(who, made=number + 1, waits=waits, any_of=any_of)
        for call in waits:
            self.send(who, call.callee, ("request", call))
        self.waits_changed(who)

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
        for call in (*was.mailbox, *was.deferred, *([was.handling] if was.handling else [])):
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
        if call in service.waits:
            self.before_unblocking()
            left = () if service.any_of else tuple(each for each in service.waits if each != call)
            self.change(call.caller, waits=left, any_of=False)
            self.waits_changed(call.caller)

    def change(self, who, **fields):
        self.services = (*self.services[:who], self.services[who]._replace(**fields), *self.services[who + 1 :])

    def before_unblocking(self):
        """For a subclass: a wait is about to end."""

    def waits_changed(self, who):
        """For a subclass: `who` waits for something else now."""
