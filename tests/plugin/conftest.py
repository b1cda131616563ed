import shutil
from pathlib import Path

import pytest


@pytest.fixture
def project(tmp_path):
    """The folder of a user's project that has one Erlang module."""
    shutil.copy(Path(__file__).parents[1] / "support/puppet.erl", tmp_path)
    (tmp_path / "pytest.ini").write_text("[pytest]\nddbridge_sources = *.erl\n")
    return tmp_path
