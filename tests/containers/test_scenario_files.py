"""DDBRIDGE_SCENARIO runs a user's file over the shop's nodes, and gives the status of `ddbridge run`."""

import pytest

from tests.containers.cluster import NODES, events_in
from tests.support import cycle_names, cycles

pytestmark = [pytest.mark.containers, pytest.mark.timeout(400, func_only=True)]


@pytest.fixture
def setting(tmp_path):
    def write(text):
        path = tmp_path / "my scenario.conf"
        path.write_text(text)
        path.chmod(0o644)  # The container's user is not ours.
        return {"DDBRIDGE_SCENARIO": str(path), "DDBRIDGE_SCENARIO_OPTIONS": "--format json --seed 1"}

    return write


def test_a_ring_crosses_every_node_and_fails_the_one_command(project, setting):
    ring = setting("{sessions, [{lap, {0, [1, 2, 3, 0]}}]}.")
    assert project.compose("up", "--exit-code-from", "scenario", env=ring, check=False).returncode == 1
    (report,) = cycles(project.events("scenario"))
    assert (report["event"], cycle_names(report)) == ("deadlock", {"0", "1", "2", "3"})
    assert {member["node"] for member in report["cycle"]} == {f"{node}@{node}" for node in NODES}
    assert project.events("scenario")[-1]["verdict"] == "deadlock"


def test_files_that_finish_or_are_wrong_leave_the_shop_as_it_was(shop, setting):
    chain = shop.drive(env=setting("{sessions, [{chain, {0, [1, 2, 3]}}]}."))
    assert events_in(chain.stdout)[-1]["verdict"] == "terminated"

    broken = shop.drive(env=setting("{sessions, [{chain, {0, [1, 2"), check=False)
    assert broken.returncode == 2
    assert "scenario.conf" in broken.stderr

    shop.drive("--healthy")
    assert shop.cycles() == {}
