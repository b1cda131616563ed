"""The codec and the printer, with a real node as the judge."""

from hypothesis import given, settings

from bridge import GenServer
from bridge.term import Atom, Fun, Pid, Port, Reference, decode, encode, format_term
from tests.support import Hop
from tests.term.samples import KNOWN, readable_terms, same, seeded, terms


def test_each_kind_has_its_python_value_and_goes_back_unchanged(ddbridge_cluster):
    beam = ddbridge_cluster.beam(watch=False)
    for source, expected in KNOWN.items():
        value = beam.eval(source)
        assert type(value) is type(expected) and value == expected and same(value, expected), source
        assert beam.eval(f"Ours =:= ({source})", Ours=expected) is True, source
        for options in ("[]", "[compressed]", "[{minor_version, 0}]", "[{minor_version, 2}]"):
            assert same(decode(beam.eval(f"term_to_binary({source}, {options})")), expected), (source, options)


def test_opaque_large_and_deep_terms_survive_a_python_service(ddbridge_cluster):
    beam, python = ddbridge_cluster.beam(watch=False), ddbridge_cluster.python()
    changed = beam.eval(
        """
        Deep = fun(Wrap) -> lists:foldl(fun(_, T) -> Wrap(T) end, x, lists:seq(1, 5000)) end,
        Terms = [self(), make_ref(), alias(), hd(erlang:ports()), Deep, -0.0, 1 bsl 100000,
                 binary:copy(<<1>>, 20000000), #{self() => 1, make_ref() => 2, Deep => 3},
                 Deep(fun(T) -> {T} end), Deep(fun(T) -> [T] end), Deep(fun(T) -> [T | t] end),
                 Deep(fun(T) -> #{k => T} end), Deep(fun(T) -> #{T => v} end),
                 #{Deep(fun(T) -> {T} end) => 1, other => 2}],
        [N || {N, T} <- lists:zip(lists:seq(1, length(Terms)), Terms), gen_server:call(Echo, {echo, T}, 30000) =/= T]
        """,
        Echo=python.start(Hop()),
    )
    assert changed == []

    pid, ref, port, fun = beam.eval("N = 41, {self(), make_ref(), hd(erlang:ports()), fun(X) -> X + N end}")
    assert [type(each) for each in (pid, ref, port, fun)] == [Pid, Reference, Port, Fun]
    assert pid.node == ref.node == port.node == beam.name
    assert bytes(beam.eval("pid_to_list(P)", P=pid)).decode() == f"<0.{pid.id}.{pid.serial}>"
    assert (fun.arity, beam.eval("F(1)", F=fun)) == (1, 42)
    assert decode(beam.eval("term_to_binary(T)", T=(pid, ref, port))) == (pid, ref, port)


def test_text_is_a_binary_and_a_list_stays_a_list(ddbridge_cluster):
    class Typed(GenServer):
        async def handle_call(self, request, caller):
            return (Atom(type(request).__name__), "é")

    beam, python = ddbridge_cluster.beam(watch=False), ddbridge_cluster.python()
    assert beam.eval('gen_server:call(S, "abc") =:= {list, <<233/utf8>>}', S=python.start(Typed())) is True


def test_our_codec_agrees_with_erlangs(ddbridge_cluster):
    beam = ddbridge_cluster.beam(watch=False)

    @settings(seeded, max_examples=150)
    @given(terms)
    def agrees(term):
        assert same(beam.rpc("erlang", "binary_to_term", encode(term)), term)
        assert same(decode(beam.rpc("erlang", "term_to_binary", term)), term)

    agrees()


def test_erlang_reads_back_what_we_print(ddbridge_cluster):
    beam = ddbridge_cluster.beam(watch=False)

    def read(term):
        _, tokens, _ = beam.rpc("erl_scan", "string", [*map(ord, format_term(term) + " .")])
        return beam.rpc("erl_parse", "parse_term", tokens)

    @settings(seeded, max_examples=150)
    @given(readable_terms)
    def reads_back(term):
        assert same(read(term), (Atom("ok"), term))

    reads_back()
    assert read(-(2**20000)) == ("ok", -(2**20000))
