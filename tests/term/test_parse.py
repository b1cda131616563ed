"""The text reader, alone and against `file:consult/1` on a real node."""

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from bridge.term import Atom, BitString, ImproperList, format_term
from bridge.term.encoder import identity
from bridge.term.parse import MAX_NESTING, MAX_VALUES, ParseError, declares_latin_1, parse_terms

QUICK = settings(max_examples=150, derandomize=True, deadline=None, suppress_health_check=list(HealthCheck))

WELL_FORMED = r"""
{a, 'B c', 'it\'s', été, a@b_C9, true, undefined, '', 'let'}.
[0, -1, +2, - 3, 1_000, 16#fF, 2#1_01, 36#z, 007, 123456789012345678901234567890, -(4), (5)].
[1.5, -0.25, 1.0e3, 1.0E-3, 1_0.2_5e+1_0, 1.0e-400].
[$a, $ , $\n, $\s, $\\, $%, $", $', $., $\101, $\x41, $\x{3B1}, $\^a, $\q, $é, -$a].
["", "a" "b", "% no comment", "\b\d\e\f\n\r\s\t\v\"\0\18\777", "λ\x{1F600}"].
[[], [a|b], [1|[2|[3|[]]]], [1|[2|x]], [1|"ab"], [1|([2|c])], [[]|[]], [[1]|{}]].
[#{}, #{a => 1, a => 2}, #{1 => a, 1.0 => b, [x] => #{{} => c}}, # {true => 1, 1 => 2}].
[<<>>, <<1, 256, -1>>, <<"abc", "é"/utf8, $a>>, <<258:16, 258:16/little, -2:12/little-signed>>, <<1:3>>, <<"ab":16>>].
[<<1.5/float, 1:32/float-little, 0.5:16/float>>, <<945/utf16, 945/utf32-little>>, <<1:2/unit:8>>, <<1:0>>].
[<<<<1,2>>/binary, <<3,4>>:1/binary, <<5:3>>/bits, <<255>>:2/bitstring>>].
fun lists:map/2.
{1, % A comment. With "quotes'.
 2}.%And one right after the stop.
"""

MALFORMED = [
    *("a", "{a.", "{a,}.", "[a,].", "[|a].", "[a|b,c].", "[a|].", "a b.", "a.b.", "A.", "_.", "let.", "'a.", '"a.'),
    *("1 + 2.", "- a.", "- -1.", "1.e3.", "1e3.", ".5.", "1.0e.", "1.0e999.", "1__0.", "1_.", "1#0.", "37#1.", "2#2."),
    *("16#.", "16#0x1.", "0#1.", "#{a}.", "#{a := 1}.", "#r{}.", "<<a>>.", "<<1.5>>.", "<<1,>>.", "<<1/binary>>."),
    *("<<1:8/utf8>>.", "<<1/big-little>>.", "<<1:7/float>>.", "<<55296/utf8>>.", "<<<<1>>>>.", "<<<<1>>:2/binary>>."),
    *(r'"\x{110000}".', r'"\x{D800}".', r'"\xZ".', "$", "fun a/1.", "().", "λ.", "'" + "a" * 256 + "'.", "."),
]

_atoms = st.text(max_size=5).filter(lambda text: not {"\ufffe", "\uffff"} & set(text)).map(Atom)
_leaves = st.one_of(
    _atoms,
    st.integers(),
    st.floats(allow_nan=False, allow_infinity=False).filter(bool),
    st.binary(max_size=4),
    st.builds(BitString, st.binary(min_size=1, max_size=2), st.integers(1, 7)),
)
TERMS = st.recursive(
    _leaves,
    lambda inner: st.one_of(
        st.lists(inner, max_size=3),
        st.lists(inner, max_size=3).map(tuple),
        st.builds(ImproperList, st.lists(inner, min_size=1, max_size=2), _leaves),
        st.dictionaries(_atoms, inner, max_size=2),
    ),
    max_leaves=10,
)
# The string has a space after it, because OTP 27 and later refuse two that touch.
_PIECES = [*"{}[],|-.1 a'$%\n\\_", "#{", "=>", "<<", ">>", ":", "16#", "2.5", '"x" ', "/utf8", "e"]


def ours(text):
    try:
        return identity([term.value for term in parse_terms(text)])
    except ParseError:
        return None


@pytest.fixture
def consult(beam_node, tmp_path):
    def theirs(text):
        (tmp_path / "terms").write_text(text, encoding="utf-8")
        outcome, terms = beam_node.rpc("file", "consult", str(tmp_path / "terms"))
        return identity(terms) if outcome == "ok" else None

    return theirs


@pytest.mark.ddbridge(sources=[], watch=False)
def test_it_agrees_with_a_real_node(consult):
    for text in [*WELL_FORMED.split("\n")[1:-3], WELL_FORMED]:
        assert ours(text) == consult(text) is not None, text
    for text in MALFORMED:
        assert ours(text) is None and consult(text) is None, text

    @QUICK
    @given(TERMS)
    def printed_terms(term):
        text = format_term(term) + "."
        assert ours(text) == consult(text) == identity([term])

    @settings(QUICK, max_examples=600)
    @given(st.lists(st.sampled_from(_PIECES), max_size=6), st.sampled_from(["{}", "[]", "  ", ("<<", ">>")]))
    def jumbles(pieces, around):
        text = around[0] + "".join(pieces) + around[1] + ".\n"
        assert ours(text) == consult(text)

    printed_terms()
    jumbles()


def test_parts_know_their_place():
    text = "% one\n{a,\n  [10, b | c]}."
    [term] = parse_terms(text)
    assert [text[part.at] for part in (term, *term.parts, *term.parts[1].parts)] == list("{a[1bc")


@pytest.mark.parametrize(
    ("text", "line", "column", "message"),
    [
        ("{a,\n  b c}.", 2, 5, "expected ',' or '}', found 'c'"),
        ("[1, 2", 1, 6, "expected ',', '|' or ']', found the end of the file"),
        ("{a}\n{b}.", 2, 1, "expected a full stop"),
        ("{let, x}.", 1, 2, "write it as 'let'"),
        ("\n {Name}.", 2, 3, "expected a term, found 'Name'"),
        ('{a, "b}.', 1, 5, 'expected a closing "'),
        ("{\x1b\x7f}.", 1, 3, r"found '\x7f'"),
    ],
)
def test_errors_say_where_and_what(text, line, column, message):
    with pytest.raises(ParseError) as caught:
        parse_terms(text)
    assert (caught.value.line, caught.value.column) == (line, column)
    assert message in str(caught.value)


@pytest.mark.parametrize("opening", ["{", "[", "(", "#{a=>", "<<", "-("])
def test_nesting_has_a_limit_and_no_recursion(opening):
    with pytest.raises(ParseError, match="nested deeper than the limit"):
        parse_terms(opening * 100_000)


def test_the_deepest_term_and_a_long_chain_of_tails_are_read():
    assert format_term(parse_terms("{" * MAX_NESTING + "}" * MAX_NESTING + ".")[0].value).count("{") == MAX_NESTING
    assert parse_terms("[1|" * 5000 + "[]" + "]" * 5000 + ".")[0].value == [1] * 5000


@pytest.mark.parametrize(
    "text", ['"' + "a" * MAX_VALUES + '".', "<<0:4000000/unit:256>>.", "<<0:99999999999>>.", "9" * 5000 + "."], ids=len
)
def test_small_texts_cannot_make_large_terms(text):
    with pytest.raises(ParseError, match=r"limit|at most"):
        parse_terms(text)


def test_a_coding_comment_counts_on_the_first_two_lines():
    assert declares_latin_1("%% coding: latin-1\n") and declares_latin_1("\n% -*- coding: Latin-1 -*-")
    assert not declares_latin_1("\n\n%% coding: latin-1") and not declares_latin_1("%% coding: utf-8")
