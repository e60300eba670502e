"""Either side of an earlier release works with the other side of today."""

import subprocess
from pathlib import Path

import pytest

from coblock.runfile import read_run_file
from commands import COST, PARTY, RUN_FILE, invoke, until

FIRST_RELEASE, SECOND_RELEASE = "90444e7", "6b0b2e9"
second = pytest.mark.parametrize("old", [SECOND_RELEASE], indirect=True)


@pytest.fixture
def old(tmp_path, request):
    """The prefix of a command that runs the first release, or the one that is asked for."""
    archive = ["git", "-C", Path(__file__).parents[3], "archive"]
    archive.append(getattr(request, "param", FIRST_RELEASE))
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


@second
def test_masked_runs_mix_the_releases_and_the_newer_side_warns(site, old):
    site.run_file.write_text(f'privacy = "masked"\n{RUN_FILE}[agents.c]\n')
    invoke("keys", site.run_file)
    flags = {n: ("--stay", "--key", f"keys/{n}.secret", "--peers", "run.toml") for n in "abc"}
    a, _ = (site.agent(name, *flags[name], "--out", "mine") for name in "ab")
    site.agent("c", *flags["c"], block="party.py:a", prefix=old)
    for prefix, centre in ((), 2.0), (old, 5.0), (old, 3.5):
        site.touch("party.py", PARTY.replace('make("b", 2.0)', f'make("b", {centre})'))
        coordinator = site.coordinator(prefix=prefix)
        prices = [2 * (demand - 2 - centre) / 3 for demand in (5, 9)]
        assert coordinator.json()["prices"]["power"] == pytest.approx(prices, rel=1e-5)
        assert prefix or "Agent 'c' has a coblock before 0.3.0" in coordinator.errors()
    assert a.errors().count("has a coblock before 0.3.0") == 3


@second
@pytest.mark.slow
@pytest.mark.parametrize("sample", ["air-v1", "air-v2", "clustering-v1"])
@pytest.mark.parametrize("older", ["coordinator", "party"])
def test_the_applications_mix_the_releases(site, old, sample, older):
    folder = Path(__file__).parents[2] / "samples" / sample
    expected = site.start("run", folder / "run.toml", "--json").json()["objective"]
    site.run_file.write_text((folder / "run.toml").read_text())
    coordinator = site.coordinator(prefix=old * (older == "coordinator"))
    for number, (name, entry) in enumerate(read_run_file(site.run_file).agents.items()):
        prefix = old * (older == "party" and not number)
        site.agent(name, "--reveal-cost", block=folder / entry.block, prefix=prefix)
    assert coordinator.json()["objective"] == pytest.approx(expected, rel=1e-6)
