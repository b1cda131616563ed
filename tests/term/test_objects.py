"""Python's own kinds of value, the two dialects, and the place of a value that cannot be sent."""

import enum
import random
import subprocess
import sys
from dataclasses import dataclass, field

import numpy
import pytest

from bridge import NO_REPLY, Exit
from bridge.term import Atom, ImproperList, Map, TermError, decode, encode, format_term
from bridge.term.decoder import UnknownTerm, decode_at
from bridge.term.dialect import ELIXIR, ERLANG
from bridge.term.encoder import encode_after
from tests.term.samples import same


@dataclass(frozen=True, slots=True)
class Label:
    name: object
    note: object = None


@dataclass
class Unfinished:
    later: int = field(init=False)


class Colour(enum.Enum):
    DARK_RED = enum.auto()
    OTHER = Atom("Elixir.Other")


class Mode(enum.Flag):
    READ = enum.auto()
    WRITE = enum.auto()


@pytest.mark.parametrize(
    ("value", "arrives"),
    [
        (Label(Label("cat")), {Atom("name"): {Atom("name"): b"cat", Atom("note"): None}, Atom("note"): None}),
        ([Colour.DARK_RED, Colour.OTHER], [Atom("dark_red"), Atom("Elixir.Other")]),
        ([Mode.READ | Mode.WRITE, Mode.READ, Mode(0)], [[Atom("read"), Atom("write")], [Atom("read")], []]),
        (enum.StrEnum("Size", "BIG").BIG, b"big"),
        ([numpy.int8(-3), numpy.uint64(2**63), numpy.bool_(True), numpy.str_("a")], [-3, 2**63, True, b"a"]),
        ([kind(0.5) for kind in (numpy.float16, numpy.float32, numpy.float64, numpy.longdouble)], [0.5] * 4),
        (numpy.arange(4).reshape(2, 2).T, [[0, 2], [1, 3]]),
        ([numpy.array(7), numpy.zeros(0), numpy.ones(1, numpy.longdouble)], [7, [], [1.0]]),
        (numpy.array([(1, 0.5)], dtype="i4,f4"), [(1, 0.5)]),
        ({numpy.int64(1): 1, numpy.int64(2): 2}, {1: 1, 2: 2}),
    ],
)
def test_dataclasses_enums_and_numpy_are_sent(value, arrives):
    assert same(decode(encode(value)), arrives)


def test_numpy_is_not_imported():
    code = "import sys, bridge.term as t\ntry: t.encode(object())\nexcept t.TermError: print('numpy' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout == "False\n"


@pytest.mark.parametrize(
    ("value", "message"),
    [
        (object(), "a value of type object has no Erlang form"),
        ((1, {"scores": [0, Label({2})]}), "a value of type set has no Erlang form, at [1]['scores'][1].name"),
        ({Atom("p"): numpy.array([[0.0, numpy.nan]])}, "Erlang has no float nan, at ['p'][0][1]"),
        ([numpy.datetime64(1, "ns")], "numpy's datetime64[ns] has no Erlang form, at [0]"),
        ([numpy.clongdouble(1)], f"numpy's {numpy.dtype('G')} has no Erlang form, at [0]"),
        ([{frozenset(): 1}], "a value of type frozenset has no Erlang form, at [0].keys()"),
        ([{Colour.DARK_RED: 1, Atom("dark_red"): 2}], "two keys of a map are the same Erlang term, at [0]"),
        ([{Label("a"): 1, Label(b"a"): 2}], "two keys of a map are the same Erlang term, at [0]"),
        (ImproperList([1], Map([([], Label)])), "a value of type type has no Erlang form, at .tail[[]]"),
        ([NO_REPLY], "a value of type _NoReply has no Erlang form, at [0]"),
        ([Unfinished()], "a field of a dataclass is not set: 'Unfinished' object has no attribute 'later', at [0]"),
    ],
)
def test_an_error_gives_the_type_and_its_place(value, message):
    with pytest.raises(TermError) as caught:
        encode(value)
    assert str(caught.value) == message


def test_the_place_leads_to_the_bad_value():
    chance = random.Random(1)
    wrappers = [lambda v: [1, [2], v], lambda v: (v, object()), lambda v: {"a": (), "b": v}, lambda v: Label(1, v)]
    for _ in range(200):
        value = bad = object()
        for _ in range(chance.randrange(1, 12)):
            value = chance.choice(wrappers)(value)
        with pytest.raises(TermError) as caught:
            encode(value)
        assert eval("value" + str(caught.value).partition(", at ")[2]) is bad


def test_a_deep_place_is_cut_and_a_dataclass_may_not_contain_itself():
    value = object()
    for _ in range(5000):
        value = [value]
    with pytest.raises(TermError, match=r"at (\[0\]){11} \.\.\. \[0\]$"):
        encode(value)
    looped = Label([])
    looped.name.append(looped)
    with pytest.raises(TermError, match="contains itself"):
        encode(looped)


@pytest.mark.parametrize(("dialect", "none", "other"), [(ERLANG, "undefined", "nil"), (ELIXIR, "nil", "undefined")])
def test_each_dialect_has_one_atom_for_none(dialect, none, other):
    wire = encode_after(b"", [Atom(none), Atom(other)])
    assert encode_after(b"", [None, Atom(other)], dialect) == wire
    assert same(decode_at(wire, 0, dialect=dialect)[0], [None, Atom(other)])
    assert decode_at(b"d" + len(none).to_bytes(2) + none.encode(), 0, dialect=dialect)[0] is None
    with pytest.raises(TermError, match="same Erlang term"):
        encode_after(b"", {None: 1, Atom(none): 2}, dialect)


def test_an_atom_decodes_bytes():
    assert [Atom(b"ok"), Atom(bytearray("é".encode())), Atom(b"\xe9", "latin-1")] == ["ok", "é", "é"]
    with pytest.raises(TermError, match="valid UTF-8"):
        Atom(b"\xff")


def test_an_exit_shows_charlists_as_text():
    reason = [(Atom("file"), list(map(ord, "/srv/модель/model.py"))), [1, 2], [1000, 2000], [], [104, True]]
    assert str(Exit(reason)) == '[{file,"/srv/модель/model.py"},[1,2],[1000,2000],[],[104,true]]'
    assert format_term([104, 105]) == "[104,105]"


def test_an_unknown_term_leaves_the_elements_before_it():
    for term, before in [
        ((1, 2, [3, (Atom("X"),)]), (1, 2)),
        ((1, Atom("X")), (1,)),
        ([1, Atom("X")], ()),
        (Atom("X"), ()),
    ]:
        with pytest.raises(UnknownTerm) as caught:
            decode(encode(term).replace(b"w\1X", b"\xff"))
        assert (caught.value.tag, caught.value.before) == (255, before)
