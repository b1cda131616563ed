"""What `ddbridge exec` adds to a command, and how long a deadlock must stand before `halt` to be reported.

With DDBRIDGE_BENCH_PROJECT set to the folder of a Mix project, its `mix test` is measured too.
"""

import os
import resource
import subprocess
import tempfile
import time
from pathlib import Path

from bridge.beam.toolchain import compile_sources, find_tool
from tests.benchmarks import HERE, show
from tests.support.commands import DDBRIDGE
from tests.support.executions import RING, write_files

EXEC = [*DDBRIDGE, "exec", "--"]
PAIRS = 9
MIX = 'defmodule Busy.MixProject do\n use Mix.Project\n def project, do: [app: :busy, version: "0.1.0"]\nend\n'
# This suite never sleeps, so that all that the watch costs shows in its time.
BUSY = """
for module <- 1..20 do
  defmodule Module.concat(BusyTest, "M#{module}") do
    use ExUnit.Case, async: true
    for number <- 1..20 do
      test "case #{number}" do
        agents = for id <- 1..20, do: start_supervised!({Agent, fn -> %{} end}, id: id)
        fill = fn agent -> for key <- 1..150, do: Agent.update(agent, &Map.put(&1, key, "#{key}")) end
        assert agents |> Task.async_stream(fill, timeout: :infinity) |> Enum.count() == 20
      end
    end
  end
end
"""


def timed(command, folder):
    """The wall-clock and CPU seconds of a command, with all that it starts."""
    before, began = resource.getrusage(resource.RUSAGE_CHILDREN), time.monotonic()
    subprocess.run(command, cwd=folder, stdin=subprocess.DEVNULL, capture_output=True)
    wall, after = time.monotonic() - began, resource.getrusage(resource.RUSAGE_CHILDREN)
    return wall, after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime


def pairs(command, folder):
    """Times without and with `exec`. The two take turns to go first, so that a drift in the load cancels out."""
    # The first run compiles the project and our own bytecode, and shows that the command works.
    subprocess.run([*EXEC, *command], cwd=folder, stdin=subprocess.DEVNULL, capture_output=True, check=True)
    for number in range(PAIRS):
        step = -1 if number % 2 else 1
        yield [timed(each, folder) for each in [command, [*EXEC, *command]][::step]][::step]


def fixed_cost(what, command, folder):
    show(f"seconds added to {what}", [under[0] - plain[0] for plain, under in pairs(command, folder)])


def own_share(command, folder):
    """The percent of a core that ddbridge's own process takes while the command runs. Load hardly disturbs this."""
    own_times = "cut -d ' ' -f 14,15 /proc/$PPID/stat"
    script = f'{own_times}; "$@" >/dev/null; {own_times}'
    began = time.monotonic()
    ticks = subprocess.check_output([*EXEC, "sh", "-c", script, "sh", *command], cwd=folder, stdin=subprocess.DEVNULL)
    before, after = (sum(map(int, line.split())) for line in ticks.splitlines())
    return 100 * (after - before) / os.sysconf("SC_CLK_TCK") / (time.monotonic() - began)


def running_cost(what, folder):
    """The cost at the start and the end is that of a run of the same project that loads no test."""
    empty = list(pairs(["mix", "test", "test/test_helper.exs"], folder))
    full = list(pairs(["mix", "test", "--seed", "1"], folder))
    show(f"{what}: seconds without exec", [plain[0] for plain, _ in full])
    for at, clock in enumerate(("wall-clock", "CPU")):
        added = sorted(under[at] - plain[at] for plain, under in empty)
        show(f"{what}: {clock} seconds added with no test to run", added)
        shares = [100 * ((under[at] - added[PAIRS // 2]) / plain[at] - 1) for plain, under in full]
        show(f"{what}: percent of {clock} time added beyond that", shares, "{:.1f}")
    show(
        f"{what}: percent of a core that ddbridge takes",
        [own_share(["mix", "test"], folder) for _ in range(3)],
        "{:.1f}",
    )


def main():
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        compile_sources([HERE.parent / "support/puppet.erl"], folder)
        erl = [find_tool("erl"), "-noshell", "-pa", name, "-eval"]
        fixed_cost("an erl that halts at once", [*erl, "halt()."], folder)
        for ms in (100, 200, 300, 400, 600):
            scenes = (f"timer:sleep({500 + 23 * phase}), {RING}, timer:sleep({ms}), halt()." for phase in range(10))
            found = sum(subprocess.run([*EXEC, *erl, scene], capture_output=True).returncode for scene in scenes)
            show(f"deadlocks reported, of 10 that stood for {ms} ms before halt", found, "{:.0f}")
        write_files(folder, {"mix.exs": MIX, "test/test_helper.exs": "ExUnit.start()", "test/busy_test.exs": BUSY})
        running_cost("busy suite", folder)
    if project := os.environ.get("DDBRIDGE_BENCH_PROJECT"):
        running_cost(Path(project).name, project)
