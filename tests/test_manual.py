"""The README's and the tutorial's examples do what those pages say, and every link leads somewhere."""

import contextlib
import os
import re
import select
import signal
import subprocess
import sys
from pathlib import Path

import pytest

from tests.dump.dumping import dumped
from tests.support import eventually
from tests.support.executions import write_files

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
MIX_PROJECT = {
    "mix.exs": 'defmodule Shop.MixProject do\n use Mix.Project\n def project, do: [app: :shop, version: "0.1.0"]\nend',
    "test/test_helper.exs": """
        [a, b] = for _ <- 1..2, do: elem(Agent.start(fn -> 0 end), 1)
        Agent.get(a, fn _ -> Agent.get(b, fn _ -> Agent.get(a, & &1, :infinity) end, :infinity) end, :infinity)""",
    "test/shop_test.exs": "",
}
pytestmark = pytest.mark.ddbridge(watch=False)


def blocks(page):
    return re.findall(r"^```(\w+)\n(.*?)^```", (ROOT / page).read_text(), re.M | re.S)


class Terminal:
    """One command, whose output must come to show the lines of a transcript; `...` stands for anything."""

    def __init__(self, command, folder, env):
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
        self.process = subprocess.Popen(command, shell=True, cwd=folder, env=env, start_new_session=True, **pipes)
        self.screen = ""

    def type(self, line):
        self.screen = ""
        os.write(self.process.stdin.fileno(), line.encode() + b"\n")

    def shows(self, lines):
        pattern = r"\s*".join(re.escape(line.strip()).replace(r"\.\.\.", ".*?") for line in lines)

        def read_on():
            if select.select([self.process.stdout], [], [], 0)[0]:
                self.screen += os.read(self.process.stdout.fileno(), 1 << 16).decode()
            return re.search(pattern, self.screen, re.S)

        try:
            eventually(read_on, 40)
        except AssertionError:
            pytest.fail(f"expected {lines}, and the terminal shows:\n{self.screen}")

    def close(self):
        with contextlib.suppress(ProcessLookupError):
            os.killpg(self.process.pid, signal.SIGKILL)
        self.process.communicate()


@pytest.fixture
def env(ddbridge_cluster, tmp_path):
    """A newcomer's shell, but for an EPMD port of its own."""
    shell = {**ddbridge_cluster.env, "HOME": str(tmp_path), "ERL": "", "DDBRIDGE_COOKIE": ""}
    shell["PATH"] = f"{Path(sys.executable).parent}{os.pathsep}{shell['PATH']}"
    return {**shell, "ERL_FLAGS": "-start_epmd false -kernel inet_dist_use_interface {127,0,0,1}"}


def follow(page, folder, env):
    """Saves each file of a page, and plays each of its transcripts. Returns how many steps there were."""
    steps = []
    for language, text in blocks(page):
        if named := re.match(r"(?:%%|#) (\w+\.\w+)\n", text):
            (folder / named[1]).write_text(text)
        elif language == "console":
            steps += re.findall(r"^(\$|\d+>) (.*)\n((?:(?!\$ |\d+> ).*\n)*)", text, re.M)
    with contextlib.ExitStack() as stack:
        terminals = []
        for prompt, typed, shown in steps:
            if prompt == "$":
                terminals.append(stack.enter_context(contextlib.closing(Terminal(typed, folder, env))))
            else:
                terminals[0].type(typed)
            terminals[-1 if prompt == "$" else 0].shows(shown.splitlines())
    return len(steps)


def test_the_tutorial(tmp_path, env):
    assert follow("docs/tutorial.md", tmp_path, env) == 7
    assert "pricing" in (tmp_path / "hang.html").read_text()


def test_the_readmes_transcripts(tmp_path, env):
    assert follow("README.md", tmp_path, env) == 1


def test_the_readmes_commands(with_elixir, ddbridge_cluster, tmp_path, env):
    shop, depot = ddbridge_cluster.beam("shop"), ddbridge_cluster.beam("depot")
    for node in (shop, depot):
        node.eval("puppet:ring([puppet:start(orders), puppet:start(stock)]), timer:sleep(100)")
    dumped(tmp_path, depot)[0].rename(tmp_path / "erl_crash.dump")
    write_files(tmp_path, MIX_PROJECT)
    env |= {"DDBRIDGE_COOKIE": ddbridge_cluster.cookie}
    lines = [line for language, text in blocks("README.md") if language == "sh" for line in text.splitlines()]
    commands = [line.replace("shop@db1", shop.name) for line in lines if line.startswith("ddbridge ")]
    assert len(commands) >= 5
    for command in commands:
        with contextlib.closing(Terminal(command, tmp_path, env)) as terminal:
            terminal.shows(["... -> ..."])


@pytest.mark.parametrize("page", [*PAGES, ROOT / "CONTRIBUTING.md"], ids=lambda page: page.name)
def test_links(page):
    def exists(link):
        path, _, anchor = link.partition("#")
        target = page.parent / path if path else page
        headings = re.findall(r"^#+ (.*)", target.read_text(), re.M) if anchor and target.exists() else []
        return target.exists() and (
            not anchor or anchor in [re.sub(r"[^\w-]", "", h.lower().replace(" ", "-")) for h in headings]
        )

    links = re.findall(r"\]\((?!https?:)([^)\s]+)\)", re.sub(r"```.*?```", "", page.read_text(), flags=re.S))
    assert [link for link in links if not exists(link)] == []


def test_the_readme_lists_every_page():
    assert [page.name for page in PAGES[1:] if f"(docs/{page.name})" not in PAGES[0].read_text()] == []
