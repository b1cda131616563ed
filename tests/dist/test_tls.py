"""TLS distribution with a real node. Both sides verify the other's certificate."""

import dataclasses
import ssl
import subprocess

import pytest
import uvloop

from bridge import Atom, ConnectError, Tls
from bridge.dist import handshake
from bridge.dist.discovery import local_nodes
from bridge.dist.handshake import Identity
from tests.support.rig import Doer, both_loops, failure, port_of, rigged

HERE = "DNS:localhost,DNS:127.0.0.1,IP:127.0.0.1"


@pytest.fixture(autouse=True)
def erlang_with_ssl(monkeypatch):
    monkeypatch.delenv("ERL", raising=False)


@pytest.fixture(scope="module")
def certificates(tmp_path_factory):
    """`good` is right, `foreign` has another issuer, and `misnamed` is for another host. All trust one CA."""
    folder = tmp_path_factory.mktemp("tls")

    def make(name, *options):
        key = ("-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:prime256v1", "-nodes", "-keyout", f"{name}.key")
        command = ["openssl", "req", "-x509", *key, "-subj", f"/CN={name}", "-out", f"{name}.pem", *options]
        subprocess.run(command, cwd=folder, check=True, capture_output=True)
        return Tls(ca=folder / "ca.pem", cert=folder / f"{name}.pem", key=folder / f"{name}.key")

    def issue(name, ca, hosts):
        extensions = ("-addext", f"subjectAltName={hosts}", "-addext", "basicConstraints=CA:FALSE")
        return make(name, "-CA", f"{ca}.pem", "-CAkey", f"{ca}.key", *extensions)

    for ca in ("ca", "other_ca"):
        make(ca, "-addext", "keyUsage=keyCertSign")
    return {
        "good": issue("good", "ca", HERE),
        "foreign": issue("foreign", "other_ca", HERE),
        "misnamed": issue("misnamed", "ca", "DNS:elsewhere"),
    }


async def tls_beam(rig, tls, name="beam"):
    shared = (
        f'{{cacertfile, "{tls.ca}"}}, {{certfile, "{tls.cert}"}}, {{keyfile, "{tls.key}"}}, {{verify, verify_peer}}'
    )
    options = rig.sandbox.folder / "tls.conf"
    options.write_text(f"[{{server, [{shared}, {{fail_if_no_peer_cert, true}}]}}, {{client, [{shared}]}}].")
    args = ["-proto_dist", "inet_tls", "-ssl_dist_optfile", str(options)]
    return (await rig.sandbox.start_beam(name, args=args)).name


@pytest.mark.parametrize(
    ("host", "loop_factory"), [("127.0.0.1", None), ("localhost", uvloop.new_event_loop)], ids=["asyncio", "uvloop"]
)
@rigged
async def test_calls_go_both_ways(rig, certificates, host, loop_factory):
    beam = await tls_beam(rig, certificates["good"], f"beam@{host}")
    dials, accepts = [await rig.node(f"{name}@{host}", tls=certificates["good"]) for name in ("dials", "accepts")]
    echo, large = await accepts.start(Doer()), bytes(3_000_000)
    assert await dials.rpc(beam, "gen_server", "call", [echo, large, 20000], timeout=20) == large
    assert await dials.call(echo, large, timeout=20) == large


@rigged
async def test_a_local_node_is_found_over_tls_and_its_certificate_is_still_checked(rig, certificates):
    beam = await tls_beam(rig, certificates["good"])
    misnamed = (await rig.node("misnamed", tls=certificates["misnamed"])).name
    found = await local_nodes(dataclasses.replace(rig.network, tls=certificates["good"]))
    assert found.nodes == [beam, misnamed] and not found.failures
    node = await rig.node(tls=certificates["good"], local_peers=found.network.local_peers)
    assert await node.ping(beam) and "mismatch" in str(await failure(node.connect(misnamed)))
    failures = (await local_nodes(rig.network)).failures
    assert len(failures) == 3 and all("TLS?" in str(error) for error in failures.values())


@rigged
async def test_a_bad_certificate_or_a_plain_peer_is_refused_both_ways(rig, certificates):
    beam = await tls_beam(rig, certificates["good"])
    good, foreign, misnamed = [await rig.node(name, tls=tls) for name, tls in certificates.items()]
    plain = await rig.node("plain")
    foreign_beam = await tls_beam(rig, certificates["foreign"], "foreign_beam")
    for dialler, target, causes in [
        (foreign, beam, ["unknown ca", "trusts our certificate"]),
        (foreign, good.name, ["unknown ca", "trusts our certificate"]),
        (good, foreign_beam, ["unable to get local issuer"]),
        (good, misnamed.name, ["mismatch"]),
        (plain, beam, ["use TLS?"]),
        (plain, good.name, ["use TLS?"]),
        (good, plain.name, ["use TLS?"]),
    ]:
        error = await failure(dialler.connect(target))
        assert isinstance(error, ConnectError) and any(cause in str(error) for cause in causes), (target, str(error))
    for refused in (foreign, misnamed):
        assert await good.rpc(beam, "net_adm", "ping", [refused.name]) == "pang"
    assert (foreign.nodes, misnamed.nodes, good.nodes) == ([], [], [beam])


@rigged
async def test_a_beam_node_with_a_foreign_certificate_is_refused(rig, certificates, caplog):
    node = await rig.node(tls=certificates["good"])
    beam = await tls_beam(rig, certificates["foreign"])
    trusting = dataclasses.replace(certificates["good"], ca=certificates["good"].ca.with_name("other_ca.pem"))
    driver = await rig.node("driver", tls=trusting)
    assert await driver.rpc(beam, "net_adm", "ping", [node.name]) == Atom("pang")
    assert "certificate verify failed" in caplog.text and node.nodes == []


@both_loops
@rigged
async def test_a_client_without_a_certificate_or_without_a_word_is_dropped(rig, certificates, loop_factory):
    node = await rig.node(tls=certificates["good"], limits={"setup_seconds": 0.3, "handshakes": 2})
    for stranger in [await rig.stranger(port_of(node)) for _ in range(4)]:
        assert await stranger.dropped() == b""
    context = ssl.create_default_context(cafile=certificates["good"].ca)
    stranger = await rig.stranger(port_of(node))
    with pytest.raises((OSError, EOFError)):
        await stranger.writer.start_tls(context, server_hostname="localhost")
        stranger.write(next(handshake.initiate(Identity(Atom("a@b"), 7), node.name, rig.cookie, 1, None)), 4)
        await stranger.read(4)
    assert node.nodes == []
