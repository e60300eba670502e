"""Either side of the first release works with the other side of today."""

import subprocess
from pathlib import Path

import pytest

from commands import COST, until

FIRST_RELEASE = "90444e7"


@pytest.fixture
def old(tmp_path):
    """The prefix of a command that runs the first release."""
    archive = ["git", "-C", Path(__file__).parents[3], "archive", FIRST_RELEASE]
    try:
        tar = subprocess.run(archive, capture_output=True, check=True).stdout
    except (OSError, subprocess.CalledProcessError):
        pytest.skip("needs the repository's history")
    (folder := tmp_path / "old").mkdir()
    subprocess.run(["tar", "-x", "-C", folder], input=tar, check=True)
    return "env", f"PYTHONPATH={folder}"


def test_an_old_agent_joins_and_waits_for_a_run_to_be_resumed(site, old):
    site.touch("fault", "1 / 0")
    first, a = (
        site.coordinator("--checkpoint", "state"),
        site.agent("a", "--reveal-cost", prefix=old),
    )
    site.agent("b").ends(5), first.ends(5)
    (site.folder / "fault").unlink()
    site.agent("b", "--reveal-cost")
    result = site.coordinator("--checkpoint", "state").json()
    assert result["objective"] == pytest.approx(COST, rel=1e-5)
    assert "Dialling" not in a.ends().errors()  # it really is the old one


def test_new_agents_serve_an_old_coordinator_run_after_run(site, old):
    agents = [site.agent(name, "--reveal-cost", "--stay") for name in "ab"]
    for _ in range(2):
        result = site.coordinator(prefix=old).json()
        assert result["objective"] == pytest.approx(COST, rel=1e-5) and "run_id" not in result
    until(lambda: all(agent.errors().count("ended as optimal") == 2 for agent in agents))


def test_an_old_agent_is_told_why_it_cannot_join_a_masked_run(site, old):
    sample = Path(__file__).parents[2] / "samples" / "clustering-v1"
    site.run_file.write_text((sample / "run.toml").read_text())
    site.coordinator()
    refusal = site.agent("a", block=sample / "a.json", prefix=old).ends(5).errors()
    assert "the run is masked, which needs a later coblock" in refusal
