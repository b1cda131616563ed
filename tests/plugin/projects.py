"""Runs pytest on a user's project. The variable PLUGIN_PYTHON chooses another Python, to try another pytest."""

import os
import subprocess
import sys


def start(project, source, env=os.environ, prelude=""):
    """Starts pytest on one test module. `prelude` runs before pytest loads any plugin."""
    (project / "test_mine.py").write_text(source)
    script = f"import pytest, sys\n{prelude}\nsys.exit(pytest.main(['-p', 'no:cacheprovider', '-rA']))"
    command = [os.environ.get("PLUGIN_PYTHON", sys.executable), "-c", script]
    return subprocess.Popen(
        command, cwd=project, env={**env, "TMPDIR": str(project)}, stdout=subprocess.PIPE, text=True
    )


def outcomes(process):
    """Returns the outcome of each test, such as `PASSED ERROR` for one whose teardown failed, and the output."""
    try:
        output = process.communicate(timeout=120)[0]
    finally:
        process.kill()
    found = {}
    for line in output.splitlines():
        if " test_mine.py::" in line:
            outcome, test = line.split()[:2]
            found.setdefault(test.rpartition("::")[2], []).append(outcome)
    return {test: " ".join(each) for test, each in found.items()}, output
