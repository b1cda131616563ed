"""Two ways to keep stations: changed in place for one run, or numbered and shared among all runs of a system."""

from collections import Counter, OrderedDict, deque
from types import BuiltinMethodType, MethodType

from bridge.detect.cases import Case, Cases
from bridge.detect.delay import Delay
from bridge.detect.monitors import Monitors
from bridge.detect.observer import Observer
from bridge.model.events import Cycle
from bridge.survey.tracker import Tracker, _View
from tests.detect.sim.station import Station
from tests.detect.support import Clock, Timer


class Live:
    """Feeds stations in place, for a single run."""

    def new(self, system, nodes):
        return Station(system, nodes)

    def feed(self, station, event):
        return station, *station.feed(event)


class Shared:
    """Numbers the distinct states of stations, and runs the real code once for each state and input."""

    def __init__(self):
        self._stations, self._numbers, self._results = [], {}, {}

    def new(self, system, nodes):
        return self._number(Station(system, nodes))

    def feed(self, number, event):
        if (number, event) not in self._results:
            station = _clone(self._stations[number], {})
            result = station.feed(event)
            self._results[number, event] = (self._number(station), *result)
        return self._results[number, event]

    def _number(self, station):
        number = self._numbers.setdefault(_freeze(station), len(self._stations))
        if number == len(self._stations):
            self._stations.append(station)
        return number


# These two walk whatever fields the real classes have, so a field that is added later becomes part of the state.

_OBJECTS = {Station, Tracker, _View, Delay, Clock, Timer, Observer, Monitors, Cases, Case}
# These fields are constants, counters, or second ways to an object that is walked anyway.
_NOT_STATE = {"system", "sent", "_covers", "_detector", "clock", "_given_clock"}


def _clone(value, done):
    kind = type(value)
    if id(value) in done:
        return done[id(value)]
    if kind in _OBJECTS:
        twin = done[id(value)] = object.__new__(kind)
        twin.__dict__ = {name: _clone(each, done) for name, each in vars(value).items()}
    elif kind in (dict, OrderedDict):
        twin = kind((_clone(key, done), _clone(each, done)) for key, each in value.items())
    elif kind is list:
        twin = [_clone(each, done) for each in value]
    elif kind in (set, deque, Counter):
        twin = value.copy()
    elif kind is MethodType:
        twin = MethodType(value.__func__, _clone(value.__self__, done))
    elif kind is BuiltinMethodType:
        twin = getattr(_clone(value.__self__, done), value.__name__)
    else:
        return value
    done[id(value)] = twin
    return twin


def _freeze(value):
    """Times are left out. Only their order matters, and whether a timer will find anything due."""
    kind = type(value)
    if kind is Delay:
        return tuple(value.held)
    if kind is Timer:
        return value.when == value.argument.delay.next_due()
    if kind in _OBJECTS:
        return tuple(_freeze(each) for name, each in vars(value).items() if name not in _NOT_STATE)
    if kind is dict:
        return tuple((_freeze(key), _freeze(each)) for key, each in value.items())
    if kind in (list, deque):
        return tuple(map(_freeze, value))
    if kind is set:
        return frozenset(value)
    return (value.event, value.cycle) if isinstance(value, Cycle) else value  # An event carries the time of day.
