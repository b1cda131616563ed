"""Runs docker/compose.yaml under a project name of its own, and looks into its containers."""

import contextlib
import json
import os
import secrets
import subprocess
from pathlib import Path

from tests.support import cycles, eventually

ROOT = Path(__file__).parents[2]
MONITORS = ("orders-monitor", "stock-monitor")
NODES = ("orders", "stock", "pricing", "loyalty")
CYCLE = {"Elixir.Orders", "stock", "pricing", "loyalty"}


def docker(*args, check=True, timeout=180, **options):
    command = ["docker", *map(str, args)]
    done = subprocess.run(command, capture_output=True, text=True, timeout=timeout, **{"input": "", **options})
    assert not check or done.returncode == 0, f"{command} failed:\n{done.stdout[-4000:]}\n{done.stderr[-4000:]}"
    return done


# Each look into a container starts a process, so the looks are spaced widely.
def until(probe, seconds=60):
    return eventually(probe, seconds, pause=0.25)


def events_in(text):
    return [json.loads(line) for line in text.splitlines() if line.startswith("{")]


class Cluster:
    def __init__(self):
        self.project = f"ddbridge-test-{secrets.token_hex(4)}"
        self.network = f"{self.project}_default"
        kept = ("DDBRIDGE_BUILD_NETWORK", "DDBRIDGE_BASE_IMAGE")
        self.env = {k: v for k, v in os.environ.items() if k in kept or not k.startswith(("DDBRIDGE_", "COMPOSE_"))}
        self.env["DDBRIDGE_LOG_FORMAT"] = "json"

    @classmethod
    @contextlib.contextmanager
    def throwaway(cls):
        cluster = cls()
        try:
            yield cluster
        finally:
            logs = cluster.compose("logs", "--no-color", "--tail", 40, *NODES, *MONITORS, "lab", check=False)
            print(logs.stdout)  # pytest shows it after a failure.
            cluster.compose("--profile", "lab", "down", "--volumes", "--remove-orphans", "--timeout", 0)

    def compose(self, *args, env=None, **options):
        files = ("-f", ROOT / "docker/compose.yaml", "-f", ROOT / "tests/containers/compose.yaml")
        return docker("compose", "-p", self.project, *files, *args, env={**self.env, **(env or {})}, **options)

    def up(self, *services):
        """Returns once `services`, by default all but the scenario, are healthy."""
        self.compose("up", "--wait", "--no-recreate", *(services or MONITORS))

    def container(self, service):
        return f"{self.project}-{service}-1"

    def inspect(self, service):
        return json.loads(docker("container", "inspect", self.container(service)).stdout)[0]

    def exec(self, service, *command, **options):
        return docker("exec", "-i", self.container(service), *command, **options)

    def erlang(self, service, code):
        """The value of Erlang expressions on a BEAM node, as text."""
        answer = self.exec(service, "erl_call", "-sname", service, "-R", "-e", input=f"{code}.\n").stdout.strip()
        assert answer.startswith("{ok, "), answer
        return answer.removeprefix("{ok, ").removesuffix("}")

    def drive(self, *args, **options):
        """Runs the service `scenario` against the cluster as it is."""
        return self.compose("run", "--rm", "--no-deps", "-T", "scenario", *args, **options)

    def check(self, *nodes, beside="loyalty"):
        """The status and the events of `ddbridge check`, without the verdict that ends them."""
        names = [f"{node}@{node}" for node in nodes or NODES]
        done = self.exec(beside, "ddbridge", "check", *names, "--format", "json", check=False)
        assert done.returncode in (0, 1), done.stderr
        *events, last = events_in(done.stdout)
        assert (last["event"], last["verdict"] == "deadlock") == ("checked", done.returncode == 1)
        return done.returncode, events

    def events(self, service, kind=None):
        """All that a monitor or a Python node has reported, in this run of it and in earlier ones."""
        events = events_in(docker("logs", self.container(service)).stdout)
        return [event for event in events if kind in (None, event["event"])]

    def cycles(self):
        """The deadlocks and suspicions of each container that reports any."""
        found = {service: cycles(self.events(service)) for service in (*MONITORS, "pricing", "loyalty")}
        return {service: events for service, events in found.items() if events}

    def disconnect(self, service):
        docker("network", "disconnect", self.network, self.container(service))

    def reconnect(self, service):
        docker("network", "connect", "--alias", service, self.network, self.container(service))
