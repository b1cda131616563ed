"""Software that we did not write: a busy RabbitMQ must stay silent, and a deadlock planted in it be found.

It needs Debian's rabbitmq-server, and pika from PyPI. The broker runs on loopback, in a temporary folder.
RABBITMQ_SERVER may name the start script of a package that is only unpacked.
"""

import contextlib
import os
import signal
import socket
import subprocess
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pika

from bridge import Atom
from tests.benchmarks import new_cluster, show
from tests.support import cycle_names, eventually
from tests.support.commands import attached, ddbridge
from tests.support.watching import traces

SERVER = os.environ.get("RABBITMQ_SERVER", "/usr/lib/rabbitmq/bin/rabbitmq-server")
NODE = "rabbit@localhost"
SECONDS = 60


def main():
    with new_cluster() as cluster, broker(cluster) as port:
        node = cluster.attach(NODE, cookie=cluster.cookie, network=cluster.network)
        with (
            attached(cluster, NODE, "--probe-delay", "0", "--long-wait", "2") as command,
            ThreadPoolExecutor(4) as pool,
        ):
            clients = [pool.submit(client, port, number) for number in range(4)]
            checks = []
            while not all(each.done() for each in clients):
                checks.append(ddbridge(cluster, "check", NODE))
                time.sleep(3)
            show(f"messages published, confirmed and fetched in {SECONDS} s", sum(c.result() for c in clients), "{:,}")
            unclear = [done.stdout for done in checks if done.returncode or "no deadlock" not in done.stdout.lower()]
            show(f"checks whose verdict was not clear, of {len(checks)}", len(unclear), "{}")
            show("lines that a check printed", [len(done.stdout.splitlines()) for done in checks], "{:.0f}")
            print(*unclear[:1], end="")

            began = time.monotonic()
            plant(node)
            found = command.next("deadlock")
            show(f"seconds to report the planted cycle of {sorted(cycle_names(found))}", time.monotonic() - began)
            show("other events", len(command.seen) - 2, "{}")
            assert ddbridge(cluster, "check", NODE).returncode == 1
            assert traces(node)


def plant(node):
    """Two of the broker's own servers are made to ask each other for their state."""
    node.eval(
        """Ask = fun(Server, Then) -> fun(State) -> sys:replace_state(Server, Then, infinity), State end end,
        spawn(fun() -> (Ask(A, Ask(B, Ask(A, fun(State) -> State end))))(none) end)""",
        A=Atom("rabbit_node_monitor"),
        B=Atom("rabbit_disk_monitor"),
    )


def client(port, number):
    """Churns through connections and queues of both kinds, so that processes keep starting and stopping."""
    until, count = time.monotonic() + SECONDS, 0
    while time.monotonic() < until:
        with pika.BlockingConnection(pika.ConnectionParameters("127.0.0.1", port)) as connection:
            channel, queue = connection.channel(), f"q{number}-{count}"
            channel.confirm_delivery()
            channel.queue_declare(queue, durable=True, arguments={"x-queue-type": ("classic", "quorum")[number % 2]})
            for _ in range(100):
                channel.basic_publish("", queue, b"x" * 1000, pika.BasicProperties(delivery_mode=2))
                count += channel.basic_get(queue, auto_ack=True)[0] is not None
            channel.queue_delete(queue)
    return count


@contextlib.contextmanager
def broker(cluster):
    with socket.create_server(("127.0.0.1", 0)) as one, socket.create_server(("127.0.0.1", 0)) as two:
        port, dist_port = one.getsockname()[1], two.getsockname()[1]
    with tempfile.TemporaryDirectory() as folder:
        cookie = Path(folder, ".erlang.cookie")
        cookie.write_text(cluster.cookie)
        cookie.chmod(0o400)
        settings = {"NODENAME": NODE, "NODE_IP_ADDRESS": "127.0.0.1", "NODE_PORT": port, "DIST_PORT": dist_port}
        settings |= {name: f"{folder}/{name}" for name in ("MNESIA_BASE", "LOG_BASE", "ENABLED_PLUGINS_FILE")}
        settings["SERVER_ADDITIONAL_ERL_ARGS"] = "-start_epmd false -kernel inet_dist_use_interface {127,0,0,1}"
        env = {**cluster.env, "HOME": folder, "ERL_EPMD_ADDRESS": "127.0.0.1"}
        env |= {f"RABBITMQ_{name}": str(value) for name, value in settings.items()}
        server = subprocess.Popen([SERVER], env=env, cwd=folder, stdout=subprocess.DEVNULL, start_new_session=True)
        try:
            eventually(lambda: is_open(port), 120)
            yield port
        finally:
            os.killpg(server.pid, signal.SIGKILL)
            server.wait()


def is_open(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0
