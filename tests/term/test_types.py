"""Terms as a program meets them: matching, comparing, looking up and printing."""

import copy
import doctest
import pickle

import pytest

from bridge.term import Atom, BitString, Export, ImproperList, Map, Pid, Port, Reference, decode, encode, format_term


def describe(term):
    match decode(encode(term)):
        case ("ok", bytes(data)):
            return data
        case Atom("stop"):
            return "stopped"
        case Atom(name):
            return name
        case Pid(node, number):
            return node, number
        case ImproperList(["alias"], Reference(node)):
            return node
        case {"size": size}:
            return size
        case None:
            return "nothing"
    return "other"


def test_terms_can_be_matched():
    assert describe((Atom("ok"), "text")) == b"text"
    assert describe(("ok", "text")) == "other"  # Text is sent as a binary, and is no atom.
    assert describe(Atom("stop")) == "stopped"
    assert type(describe(Atom("go"))) is str
    assert describe(Pid("a@b", 7, 0, 1)) == ("a@b", 7)
    assert describe(ImproperList([Atom("alias")], Reference("a@b", 1, (1,)))) == "a@b"
    assert describe({Atom("size"): 3}) == 3
    assert describe(Atom("undefined")) == "nothing"


def test_a_map_is_matched_by_atoms_as_a_dict_is():
    assert describe(Map([(Atom("size"), 3), ([], 4)])) == 3


def test_a_map_keeps_apart_the_keys_that_erlang_does():
    one = Map([(1, "int"), (1.0, "float"), (True, "atom"), ([1], "list"), ({1: 2, 3: 4}, "map")])
    assert [one[1], one[1.0], one[True], one[[1]], one[{3: 4, 1: 2}]] == list(one.values())
    assert len(one) == 5 and 2 not in one and object() not in one
    assert one == Map(reversed(one.pairs)) and one != Map(one.pairs[1:])
    assert Map([(1, 2)]) == {1: 2} and Map([(1, 2)]) != {1.0: 2} and Map([(1, 2)]) != {1: object()}


def test_identifiers_are_values():
    def make():
        return [Pid("a@b", 1, 2, 3), Port("a@b", 1 << 40, 3), Reference("a@b", 3, (4, 5)), Atom("a")]

    pid, port, ref, _ = make()
    assert len({*make(), *make()}) == 4 and pid != Pid("a@b", 1, 2, 4)
    assert pickle.loads(pickle.dumps(make())) == copy.deepcopy(make()) == make()
    assert (pid.id, pid.serial, pid.creation, port.id, ref.creation, ref.words) == (1, 2, 3, 1 << 40, 3, (4, 5))


@pytest.mark.parametrize(
    ("term", "text"),
    [
        ((Atom("ok"), [1, 2.0, None], {Atom("A"): True}), "{ok,[1,2.0,undefined],#{'A' => true}}"),
        ([104, 105], "[104,105]"),
        ("hé\n", '<<"hé\\n"/utf8>>'),
        (b"\x1b[0m", "<<27,91,48,109>>"),
        (Atom("a\x1b"), "'a\\x{1B}'"),
        (Atom("end"), "'end'"),
        (1e22, "1.0e22"),
        (ImproperList([1], 2), "[1|2]"),
        (BitString(b"\1\xff", 3), "<<1,7:3>>"),
        (Export("m", "f", 1), "fun m:f/1"),
        (Pid("a@b", 85, 0, 1), "<a@b.85.0>"),
        (Reference("a@b", 1, (1, 2, 3)), "#Ref<a@b.3.2.1>"),
        (object(), "#Python<object>"),
    ],
)
def test_terms_print_in_erlang_syntax(term, text):
    assert format_term(term) == text


def test_printing_stops_at_its_limit():
    loop = []
    loop.append(loop)
    assert format_term(loop, 5) == "[[[[[..."
    assert format_term(b"a" * 10**6, 6) == '<<"aaa...'
    assert format_term([1, 2], 5) == "[1,2]"
    assert (repr(Atom("A")), str(Atom("A"))) == ("'A'", "A")


def test_the_examples_in_the_reference_hold(request):
    results = doctest.testfile(str(request.config.rootpath / "docs/terms.md"), module_relative=False, encoding="utf-8")
    assert results.attempted and not results.failed
