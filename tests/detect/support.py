"""Small wait graphs for the unit tests. A process is a number, and lives on node A unless it is given another."""

from bridge.detect.monitors import Monitors
from bridge.model.waits import Wait
from bridge.term import Pid


def pid(number, node="A"):
    return Pid(node, number, 0, 1)


def wait(caller, callee, call=0):
    caller, callee = (pid(each) if isinstance(each, int) else each for each in (caller, callee))
    return Wait(caller, (call,), callee)


def cycle(*members, call=0):
    return tuple(wait(caller, callee, call) for caller, callee in zip(members, (*members[1:], members[0]), strict=True))


def monitors_of(graph):
    """Monitors that cover node A and know `graph`, which maps each caller to its callees."""
    monitors = Monitors({"A"}.__contains__)
    for caller, callees in graph.items():
        monitors.set_waits(pid(caller), frozenset(wait(caller, callee) for callee in callees))
    return monitors


class Timer:
    def __init__(self, clock, when, callback, argument):
        self.clock, self.when, self.callback, self.argument = clock, when, callback, argument

    def cancel(self):
        self.clock.timers.remove(self)


class Clock:
    """The time and the timers of an event loop, moved by hand."""

    def __init__(self):
        self.now, self.timers = 0.0, []

    def time(self):
        return self.now

    def call_at(self, when, callback, argument):
        self.timers.append(Timer(self, when, callback, argument))
        return self.timers[-1]

    def advance(self, seconds):
        self.now += seconds
        for timer in [timer for timer in self.timers if timer.when <= self.now]:
            timer.cancel()
            timer.callback(timer.argument)
