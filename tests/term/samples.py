"""Terms of every kind: as Erlang source with their Python values, and as hypothesis strategies."""

from hypothesis import HealthCheck, settings
from hypothesis import strategies as st

from bridge.term import Atom, BitString, Export, ImproperList, Map, Pid, Port, Reference
from bridge.term.encoder import identity

KNOWN = {
    "ok": Atom("ok"),
    "''": Atom(""),
    "nil": Atom("nil"),
    "'Elixir.Shop'": Atom("Elixir.Shop"),
    "list_to_atom([233])": Atom("é"),
    "list_to_atom(lists:duplicate(255, 16#1F600))": Atom("\U0001f600" * 255),
    "true": True,
    "false": False,
    "undefined": None,
    "0": 0,
    "255": 255,
    "256": 256,
    "-1": -1,
    "2147483647": 2**31 - 1,
    "2147483648": 2**31,
    "-2147483648": -(2**31),
    "-2147483649": -(2**31) - 1,
    "1 bsl 2039": 2**2039,
    "-(1 bsl 2040)": -(2**2040),
    "1.5": 1.5,
    "1.0e308": 1e308,
    "5.0e-324": 5e-324,
    "<<>>": b"",
    '<<"text">>': b"text",
    "<<5:3>>": BitString(b"\xa0", 3),
    "<<1, 2, 1:1>>": BitString(b"\1\2\x80", 1),
    "[]": [],
    '"abc"': [97, 98, 99],
    "[1000, a]": [1000, Atom("a")],
    "lists:duplicate(70000, 7)": [7] * 70000,
    "[a | b]": ImproperList([Atom("a")], Atom("b")),
    "[1, 2 | <<>>]": ImproperList([1, 2], b""),
    "{}": (),
    "{a, {}, [[]]}": (Atom("a"), (), [[]]),
    "erlang:make_tuple(300, 1)": (1,) * 300,
    "#{}": {},
    "#{a => 1, {b, 2} => []}": {Atom("a"): 1, (Atom("b"), 2): []},
    '#{a => 1, <<"a">> => 2}': {Atom("a"): 1, b"a": 2},
    "maps:from_list([{N, N} || N <- lists:seq(1, 100)])": {n: n for n in range(1, 101)},
    "#{1 => a, 1.0 => b, true => c}": Map([(1, Atom("a")), (1.0, Atom("b")), (True, Atom("c"))]),
    "#{{0} => a, {false} => b}": Map([((0,), Atom("a")), ((False,), Atom("b"))]),
    "#{[1] => 2, #{a => [b]} => 3}": Map([([1], 2), ({Atom("a"): [Atom("b")]}, 3)]),
    "fun lists:sum/1": Export("lists", "sum", 1),
}

seeded = settings(derandomize=True, database=None, deadline=None, suppress_health_check=list(HealthCheck))

_word = st.integers(0, 2**32 - 1)
_creation = st.integers(4, 2**32 - 1)
_node = st.sampled_from(["a@b", "é@host"])
# Erlang's scanner refuses the two non-characters, even escaped.
_text = st.text(st.characters(codec="utf-8", exclude_characters="\ufffe\uffff"), max_size=8)
_atoms = (_text | st.sampled_from(["end", "maybe", "a@b", "A", "it's", "a\\b"])).map(Atom)

readable_leaves = st.one_of(
    _atoms.filter(lambda atom: atom not in ("true", "false", "undefined")),
    st.sampled_from([True, False, None]),
    st.integers(),
    st.integers(-(2**2100), 2**2100),
    st.floats(allow_nan=False, allow_infinity=False).map(lambda number: number + 0.0),  # OTP 25 has one zero.
    st.binary(max_size=8),
    _text.map(str.encode),
    st.builds(BitString, st.binary(min_size=1, max_size=3), st.integers(1, 7)),
    st.builds(Export, _atoms, _atoms, st.integers(0, 255)),
)
_identifiers = st.one_of(
    st.builds(Pid, _node, _word, _word, _creation),
    st.builds(Port, _node, st.integers(0, 2**64 - 1), _creation),
    st.builds(Reference, _node, _creation, st.tuples(st.integers(0, 2**18 - 1), _word, _word)),
)


def _nested(leaves):
    @st.composite
    def term(draw, depth):
        shape = draw(st.sampled_from(["leaf", "list", "tuple", "improper", "map"])) if depth else "leaf"
        if shape == "leaf":
            return draw(leaves)
        items = draw(st.lists(levels[depth - 1], min_size=int(shape == "improper"), max_size=3))
        if shape == "improper":
            return ImproperList(items, draw(leaves))
        if shape == "map":
            return Map({identity(key): (key, draw(levels[depth - 1])) for key in items}.values())
        return items if shape == "list" else tuple(items)

    levels = [term(depth) for depth in range(4)]
    return levels[-1]


readable_terms = _nested(readable_leaves)
terms = _nested(readable_leaves | _identifiers)


def same(one, other):
    """Erlang's `=:=`. Python's `==` takes 1 for 1.0 and True."""
    return identity(one) == identity(other)
