"""Names in OTP's `global` registry, from both sides."""

import dataclasses

import pytest

from bridge import Atom, CallError, ConfigError
from tests.support import Hop, eventually

ECHO = (Atom("echo"), 1)


def test_global_names_of_any_term_work_both_ways(ddbridge_cluster):
    beam, python = ddbridge_cluster.beam(watch=False), ddbridge_cluster.python()
    with pytest.raises(ConfigError, match=r"call Node\.connect first"):
        python.start(Hop(), ("global", "early"))
    python.run(python.node.connect(beam.name))

    for name in (Atom("atom"), b"binary", (Atom("shard"), 1), [1, {2: 3}], None):
        pid = python.start(Hop(), ("global", name))
        assert beam.eval("gen_server:call({global, N}, {echo, 1})", N=name) == python.call(("global", name), ECHO) == 1
        with pytest.raises(ConfigError, match="is taken"):
            python.start(Hop(), ("global", name))
        python.run(python.node.stop(("global", name)))
        eventually(lambda name=name: beam.eval("global:whereis_name(N)", N=name) is None)

        pid = beam.eval("puppet:start({global, N})", N=name)
        assert python.call(("global", name), ECHO) == 1
        python.cast(("global", name), (Atom("do"), beam.eval("fun() -> exit(normal) end")))
        eventually(lambda pid=pid: not beam.eval("is_process_alive(P)", P=pid))

    with pytest.raises(CallError) as caught:
        python.call(("global", "nobody"), 1)
    assert ("EXIT", caught.value.reason) == beam.eval("catch gen_server:call({global, nobody}, 1)")
    python.start(Hop(), ("global", "me"))
    with pytest.raises(CallError) as caught:
        python.call(("global", "me"), (Atom("hop"), [(Atom("global"), Atom("me"))], 1000))
    assert caught.value.why == ("calling_self", ("gen_server", "call", [("global", "me"), ("hop", [], 1000), 1000]))


def test_global_names_come_back_by_themselves_after_the_beam_node_restarts(ddbridge_cluster):
    beam = ddbridge_cluster.beam(watch=False)
    holder, asker = ddbridge_cluster.python("holder"), ddbridge_cluster.python("asker")
    for python in (holder, asker):
        python.run(python.node.connect(beam.name))
    pid = holder.start(Hop(), ("global", "pricing"))
    beam.restart()
    eventually(lambda: beam.eval("global:whereis_name(pricing)") == pid)
    assert asker.call(("global", "pricing"), ECHO) == 1

    other = ddbridge_cluster.beam("other", watch=False)
    other.eval("pong = net_adm:ping(N), global:sync()", N=beam.name)
    assert other.eval("gen_server:call({global, pricing}, {echo, 1})") == 1


def test_a_global_name_comes_back_on_a_node_that_dropped_its_connection(ddbridge_cluster):
    first, second, late = (ddbridge_cluster.beam(name, watch=False) for name in ("first", "second", "late"))
    first.eval("pong = net_adm:ping(N), global:sync()", N=second.name)
    python = ddbridge_cluster.python()
    python.run(python.node.connect(first.name))
    pid = python.start(Hop(), ("global", "pricing"))
    for node in (second, second, first):
        eventually(lambda node=node: node.name in python.node.nodes)
        assert node.eval("disconnect_node(node(P))", P=pid)
        eventually(
            lambda node=node: (
                node.eval("{nodes(hidden) -- [node(P)] /= nodes(hidden), global:whereis_name(pricing)}", P=pid)
                == (True, pid)
            )
        )
    late.eval("pong = net_adm:ping(N), global:sync()", N=second.name)
    assert late.eval("gen_server:call({global, pricing}, {echo, 1})") == 1


def test_a_global_name_reaches_a_node_that_cannot_dial_us(ddbridge_cluster):
    first, second = (ddbridge_cluster.beam(name, watch=False) for name in ("first", "second"))
    first.eval("pong = net_adm:ping(N), global:sync()", N=second.name)
    unlisted = dataclasses.replace(ddbridge_cluster.network, listen="127.0.0.2")
    python = ddbridge_cluster.python(network=unlisted, watch=False)
    python.run(python.node.connect(first.name))
    python.start(Hop(), ("global", "pricing"))
    eventually(lambda: second.eval("catch gen_server:call({global, pricing}, {echo, 1})") == 1)
