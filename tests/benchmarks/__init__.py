"""Measurements, kept apart from the tests: `python -m tests.benchmarks [NAME...]`."""

import contextlib
import os
import statistics
import tempfile
from pathlib import Path

from bridge.beam.bytecode import APPLICATION
from bridge.beam.toolchain import compile_sources
from bridge.testing import Cluster
from bridge.testing.tripwire import Tripwire

HERE = Path(__file__).parent
SOURCES = [HERE.parent / "support", HERE / "traffic.erl", APPLICATION / "src/ddbridge.erl"]


@contextlib.contextmanager
def new_cluster():
    with tempfile.TemporaryDirectory() as folder:
        paths = compile_sources(SOURCES, Path(folder))
        with contextlib.closing(Cluster(Tripwire(), lambda *_: paths, SOURCES, watch=False)) as cluster:
            yield cluster


def cpu_seconds(os_pid):
    user, system = Path(f"/proc/{os_pid}/stat").read_text().rpartition(")")[2].split()[11:13]
    return (int(user) + int(system)) / os.sysconf("SC_CLK_TCK")


def megabytes(os_pid="self"):
    return int(Path(f"/proc/{os_pid}/statm").read_text().split()[1]) * os.sysconf("SC_PAGE_SIZE") / 1e6


def show(what, values, form="{:.2f}"):
    """One line: the median, and the range if there are several values."""
    values = sorted(values) if isinstance(values, list) else [values]
    spread = f"  ({form.format(values[0])} to {form.format(values[-1])}, n={len(values)})" if len(values) > 1 else ""
    print(f"  {what:<66} {form.format(statistics.median(values))}{spread}", flush=True)
