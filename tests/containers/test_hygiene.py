"""The containers keep the cookie and their ports to themselves, and the slim image is what it claims."""

import json
import subprocess

import pytest

from tests.containers.cluster import MONITORS, NODES, Cluster, docker

pytestmark = [pytest.mark.containers, pytest.mark.timeout(400, func_only=True)]

SERVICES = ("cookie", *NODES, *MONITORS)


@pytest.fixture(scope="module")
def running(images):
    with Cluster.throwaway() as cluster:
        cluster.up()
        yield cluster


def places_with_the_cookie(cluster, texts):
    """No assertion is given the cookie or a text, since pytest would print them."""
    __tracebackhide__ = True
    cookie = cluster.exec("cookie", "cat", "/home/app/.erlang.cookie").stdout.strip()
    if len(cookie) < 32:
        pytest.fail("the cookie is short enough to guess", pytrace=False)
    return [place for place, text in texts.items() if cookie in text]


def test_no_process_runs_as_root(running):
    for service in SERVICES:
        _, *rows = docker("top", running.container(service), "-o", "pid,uid").stdout.splitlines()
        assert {row.split()[1] for row in rows} == {"10001"}, service


def test_the_cookie_is_in_no_command_line_environment_setting_or_log(running):
    texts = {"the cookie file": running.exec("stock", "cat", "/home/app/.erlang.cookie").stdout}
    for service in SERVICES:
        processes = running.exec(service, "sh", "-c", "cat /proc/[0-9]*/cmdline /proc/[0-9]*/environ", check=False)
        seen = "HOSTNAME=" in processes.stdout and (service not in ("stock", "orders") or "beam" in processes.stdout)
        assert seen, service
        logs = docker("logs", running.container(service))
        texts[f"the processes of {service}"] = processes.stdout
        texts[f"the settings of {service}"] = json.dumps(running.inspect(service))
        texts[f"the log of {service}"] = logs.stdout + logs.stderr
    places = places_with_the_cookie(running, texts)
    del texts
    assert places == ["the cookie file"]


def test_no_image_holds_a_cookie(running):
    for image in {running.inspect(service)["Config"]["Image"] for service in SERVICES}:
        search = (
            "--user",
            0,
            "--entrypoint",
            "find",
            image,
            "/",
            "-xdev",
            "-name",
            "*.cookie",
            "-o",
            "-name",
            "COOKIE",
        )
        assert docker("run", "--rm", "--network", "none", *search).stdout == ""
        history = docker("history", "--no-trunc", image).stdout
        assert "cookie" not in history.lower()


def test_each_cluster_makes_its_own_cookie(running, project):
    project.up("cookie")
    places = places_with_the_cookie(
        running, {"other": project.exec("cookie", "cat", "/home/app/.erlang.cookie").stdout}
    )
    assert places == []


def test_the_network_is_internal_and_no_port_is_published(running):
    assert json.loads(docker("network", "inspect", running.network).stdout)[0]["Internal"] is True
    for service in SERVICES:
        settings = running.inspect(service)
        assert settings["NetworkSettings"]["Networks"].keys() <= {running.network, "none"}
        assert not settings["HostConfig"]["PortBindings"]


def test_the_slim_image_is_the_command_and_has_no_erlang(images):
    run = ("run", "--rm", "--network", "none")
    assert docker(*run, "ddbridge", "--version").stdout.startswith("ddbridge, version ")
    tools = ("-name", "beam.smp", "-o", "-name", "erlc", "-o", "-name", "epmd", "-o", "-name", "pip")
    assert docker(*run, "--user", 0, "--entrypoint", "find", "ddbridge", "/", "-xdev", *tools).stdout == ""


def test_the_agent_in_the_slim_image_loads_into_the_erlang_of_this_host(running, tmp_path):
    """The image is built with a newer OTP than the oldest that it must watch."""
    where = "from bridge.beam.bytecode import APPLICATION; print(APPLICATION / 'ebin')"
    ebin = running.exec("stock-monitor", "python3", "-c", where).stdout.strip()
    docker("cp", f"{running.container('stock-monitor')}:{ebin}/.", tmp_path)
    modules = sorted(path.stem for path in tmp_path.glob("*.beam"))
    assert "ddbridge_guest" in modules
    load = f'io:format("~p", [code:ensure_modules_loaded([{", ".join(modules)}])]), halt().'
    done = subprocess.run(["erl", "-noshell", "-pa", tmp_path, "-eval", load], capture_output=True, timeout=60)
    assert done.stdout == b"ok"
