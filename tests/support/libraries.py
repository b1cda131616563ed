"""Finds the Erlang libraries of other projects that tests stage their hangs in.

`make test` installs poolboy and p1_utils. Debian ships rabbit_common only inside the broker's package, and installing
that would start the broker, so the package is downloaded and unpacked into a cache.
"""

import functools
import os
import shutil
import subprocess
import tempfile
from pathlib import Path

PACKAGES = {"poolboy": "erlang-poolboy", "p1_utils": "erlang-p1-utils", "rabbit_common": "rabbitmq-server"}
INSTALLED = Path("/usr/lib/erlang/lib")


@functools.cache
def ebins(name):
    """The code path of "poolboy", "p1_utils" or "rabbit_common", as a list for `code_paths`.

    A folder in ERL_LIBS is preferred, which serves where there is no apt. The bytecode is that of the system's OTP,
    and a much later release may refuse some of its modules.
    """
    cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "ddbridge" / "libraries"
    roots = [*(Path(root) for root in os.environ.get("ERL_LIBS", "").split(os.pathsep) if root), INSTALLED, cache]
    for root in roots:
        if found := [*root.glob(f"{name}/ebin"), *root.glob(f"{name}-*/ebin")]:
            return found[:1]
    unpack(name, cache)
    return [cache / name / "ebin"]


def unpack(name, cache):
    """Puts the library in `cache`. Nothing is installed, and none of the package's scripts runs."""
    assert shutil.which("apt-get"), f"the tests need {name}: build it, and put its parent folder in ERL_LIBS"
    cache.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=cache) as folder:
        done = subprocess.run(["apt-get", "download", PACKAGES[name]], cwd=folder, capture_output=True, text=True)
        assert done.returncode == 0, f"could not download {PACKAGES[name]}; try `apt-get update`: {done.stderr}"
        subprocess.run(["dpkg-deb", "--extract", next(Path(folder).glob("*.deb")), folder], check=True)
        try:
            next(Path(folder).glob(f"usr/lib/**/{name}-*/ebin")).parent.rename(cache / name)
        except OSError:
            if not (cache / name).is_dir():  # Otherwise another run of the tests was quicker.
                raise
