"""Builds the images once, and gives each test a cluster of its own."""

import shutil

import pytest

from tests.containers.cluster import Cluster, docker


@pytest.fixture(scope="session")
def images():
    """Fails rather than skips: whoever asks for these tests must learn that they did not run."""
    if not shutil.which("docker") or docker("info", check=False).returncode:
        pytest.fail("these tests need a running Docker engine, with Compose 2", pytrace=False)
    Cluster().compose("build", timeout=1800)


@pytest.fixture
def project(images):
    """A cluster of which nothing has been started."""
    with Cluster.throwaway() as cluster:
        yield cluster


@pytest.fixture
def shop(project):
    project.up()
    return project
