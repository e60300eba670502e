"""Real processes, killed."""

import os
import signal
import time

import pytest

from coblock.apps.scopf import export_scopf
from commands import COST, until

SLOWLY = "--method", "variable-splitting"


def test_a_long_solve_is_not_mistaken_for_a_dead_agent(site):
    site.touch("hold")
    run = site.start("run", "run.toml", "--json", "--patience", 2)
    site.wait_for("a.solving")
    time.sleep(5)
    (site.folder / "hold").unlink()
    assert run.json()["status"] == "optimal"


def test_the_local_launcher_restarts_a_killed_agent(site):
    site.touch("slow")
    run = site.start("run", "run.toml", "--json", *SLOWLY)
    site.wait_for("b.solving")
    os.kill(first := site.pid("b"), signal.SIGKILL)
    assert run.json()["objective"] == pytest.approx(COST, rel=1e-5)
    assert site.pid("b") != first


def test_sigterm_to_every_process_restarts_nobody(site):
    """As systemd stops a service, and here the agents get it first."""
    site.touch("slow")
    run = site.start("run", "run.toml", "--json", *SLOWLY)
    until(lambda: "round 2" in run.errors())
    for name in "ab":
        os.kill(site.pid(name), signal.SIGTERM)
    time.sleep(0.1)
    run.terminate()
    assert run.json(130)["status"] == "interrupted"
    assert "restarting" not in run.errors()


def test_killed_parties_are_restarted_and_the_run_resumes(site):
    site.touch("slow")
    flags = *SLOWLY, "--checkpoint", "state"
    coordinator = site.coordinator(*flags)
    a, b = (site.agent(name, "--reveal-cost") for name in "ab")
    site.wait_for("state")
    b.kill()
    b = site.agent("b", "--reveal-cost")
    until(lambda: "'b' rejoined" in coordinator.errors())
    coordinator.kill()
    coordinator.wait()
    resumed = site.coordinator(*flags)
    assert resumed.json()["objective"] == pytest.approx(COST, rel=1e-5)
    assert "Resuming from round" in resumed.errors()
    a.ends(), b.ends()


def test_ctrl_c_saves_and_the_agents_wait(site):
    site.touch("slow")
    flags = *SLOWLY, "--checkpoint", "state"
    coordinator, agents = site.coordinator(*flags), [site.agent(name) for name in "ab"]
    until(lambda: "round 5" in coordinator.errors())
    coordinator.send_signal(signal.SIGINT)
    stopped = coordinator.json(130)
    resumed = site.coordinator(*flags)
    assert resumed.json()["status"] == "optimal"
    assert f"Resuming from round {stopped['rounds']} " in resumed.errors()
    for agent in agents:
        agent.ends()


def test_a_frozen_agent_fails_the_run_by_name_with_its_state_saved(site):
    site.touch("slow")
    coordinator = site.coordinator(*SLOWLY, "--checkpoint", "state", "--patience", 3)
    a, b = (site.agent(name) for name in "ab")
    site.wait_for("state")
    b.send_signal(signal.SIGSTOP)
    result = coordinator.json(5)
    assert result["status"] == "agent-failed"
    assert "agent 'b' for 3 s" in result["message"] and "saved in state" in result["message"]
    until(lambda: "for it to be resumed" in a.errors())
    b.send_signal(signal.SIGCONT)
    assert site.coordinator(*SLOWLY, "--checkpoint", "state").json()["status"] == "optimal"
    a.ends(), b.ends()


def test_a_frozen_coordinator_blames_nobody_when_it_wakes(site):
    site.touch("hold")
    coordinator, agents = site.coordinator("--patience", 4), [site.agent(name) for name in "ab"]
    site.wait_for("a.solving")
    coordinator.send_signal(signal.SIGSTOP)
    (site.folder / "hold").unlink()
    time.sleep(7)  # past its patience, and past the agents' redial
    coordinator.send_signal(signal.SIGCONT)
    assert coordinator.json()["status"] == "optimal"
    for agent in agents:
        agent.ends()


def test_an_agent_whose_coordinator_is_gone_exits(site):
    site.touch("hold")
    coordinator, agents = site.coordinator(), [site.agent(name, "--patience", 2) for name in "ab"]
    site.wait_for("a.solving")
    coordinator.kill()
    for agent in agents:
        assert "No word from the coordinator" in agent.ends(5).errors()


def test_cuts_resume_from_a_checkpoint_with_new_agents(site):
    site.run_file.unlink()
    export_scopf(site.folder, "case118_ieee", overload_price=1000, agents=2)
    for flags, code in ((("--max-rounds", 4), 4), ((), 0)):
        coordinator = site.coordinator("--checkpoint", "state", *flags)
        agents = [site.agent(n, "--reveal-cost", block=f"{n}.json") for n in ("base", "outages-1")]
        result = coordinator.json(code)
        for agent in agents:
            agent.kill()
    assert "Resuming from round 4" in coordinator.errors()
    assert result["objective"] == pytest.approx(172543.9673, rel=2e-6)
    assert result["lower_bound"] is None
