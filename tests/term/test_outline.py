"""The outline of a request shows its tag and its size, and none of its data."""

import random

import pytest

from bridge.term import Atom, ImproperList, Pid
from bridge.term.outline import outline


@pytest.mark.parametrize(
    ("term", "text"),
    [
        ((Atom("reserve"), b"secret", 7), "{reserve,_,_}"),
        ((Atom("grant"), Atom("admin"), (Atom("user"), 1)), "{grant,_,_}"),
        (((Atom("inner"), 1), Atom("second")), "{_,_}"),
        (("text", 1), "{_,_}"),
        ((), "{}"),
        (Atom("status"), "status"),
        (Atom("Elixir.Shop\n"), "'Elixir.Shop\\n'"),
        ((True, None), "{true,_}"),
        ((Atom("wide"), *range(1000)), "{wide,_,_,_,_,_,_,_,_,_,_,_,...}"),
    ],
)
def test_only_the_tag_is_shown(term, text):
    assert outline(term) == text


def test_every_other_value_is_hidden():
    others = [
        "text",
        b"bytes",
        1,
        1.5,
        [Atom("a")],
        {Atom("a"): 1},
        ImproperList([1], 2),
        Pid("a@b", 1, 0, 4),
        object(),
    ]
    assert {outline(term) for term in others} == {"_"}


def test_an_outline_is_short_and_printable():
    chance = random.Random(1)
    for _ in range(300):
        tag = Atom("".join(chance.choices("a\x1b\n'é\u202e", k=chance.randrange(256))))
        text = outline((tag, *range(chance.randrange(40))))
        assert len(text) <= 100 and text.isprintable()
