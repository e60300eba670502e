"""`run`, `coordinator`, `agent`, `keys` and `init`, as real processes on loopback."""

import json
import os
import signal
import stat

import pytest

from commands import COST, PRICES, RUN_FILE, invoke, refused, solved, until


def is_gone(pid):
    try:
        os.kill(pid, 0)
    except ProcessLookupError:
        return True
    return False


def test_run_gives_each_block_a_process_and_leaves_none(site):
    result = site.start("run", "run.toml", "--json").json()
    assert result["prices"]["power"] == pytest.approx(PRICES, rel=1e-5)
    assert result["objective"] == pytest.approx(COST, rel=1e-5)
    assert site.pid("a") != site.pid("b")
    assert is_gone(site.pid("a")) and is_gone(site.pid("b"))


@pytest.mark.parametrize(
    ("fault", "cause"), [("1 / 0", "ZeroDivisionError"), ("v * np.nan", "NaN"), ("v[:1]", "shape")]
)
def test_a_failing_agent_ends_the_run_with_its_name_and_the_cause(site, fault, cause):
    site.touch("fault", fault)
    result = site.start("run", "run.toml", "--json").json(5)
    assert result["status"] == "agent-failed"
    assert "'b'" in result["message"] and cause in result["message"]
    assert is_gone(site.pid("a")) and is_gone(site.pid("b"))


def test_ctrl_c_during_an_endless_solve_leaves_nothing_behind(site):
    site.touch("hold")
    run = site.start("run", "run.toml", "--json")
    site.wait_for("a.solving")
    run.send_signal(signal.SIGINT)
    assert run.json(130)["status"] == "interrupted"
    assert is_gone(site.pid("a")) and is_gone(site.pid("b"))


def test_agents_may_start_first_and_each_gets_its_own_solution(site):
    agents = [site.agent("a", "--out", "out", "--reveal-cost"), site.agent("b", "--out", "out")]
    site.wait_for("a.pid")
    result = site.coordinator().json()
    assert result["objective"] is None
    for agent, name, share in zip(agents, "ab", ([2, 4], [3, 5]), strict=True):
        agent.ends()
        (own,) = json.loads((site.folder / "out" / f"{name}.json").read_text())["blocks"].values()
        assert own["solution"]["x"] == pytest.approx(share, rel=1e-5)
        assert own["prices"]["power"] == pytest.approx(PRICES, rel=1e-5)


def test_strangers_are_refused_with_the_reason_and_the_run_goes_on(site):
    invoke("keys", site.run_file)
    site.start("keys", "--name", "stranger").ends()
    theirs = json.loads((site.folder / "keys" / "a.secret").read_text())["coordinator"]
    coordinator = site.coordinator()
    first = site.agent("a", "--key", "keys/a.secret", "--reveal-cost")
    until(lambda: "'a' joined" in coordinator.errors())
    attempts = {
        "not in its run file": ("b", "--key", "stranger.secret", "--coordinator-key", theirs),
        "binds that name to another key": ("b", "--key", "keys/a.secret"),
        "already running": ("a", "--key", "keys/a.secret"),
        "needs a key": ("b",),
        "another public key": ("b", "--key", "keys/b.secret", "--coordinator-key", "ab" * 32),
    }
    for reason, agent in [(reason, site.agent(*flags)) for reason, flags in attempts.items()]:
        assert reason in agent.ends(5).errors()
    site.agent("b", "--key", "keys/b.secret", "--reveal-cost").ends()
    assert coordinator.json()["objective"] == pytest.approx(COST, rel=1e-5)
    first.ends()
    for reason in ("is not in the run file", "another key", "already running", "wrong public key"):
        assert reason in coordinator.errors()


@pytest.mark.parametrize("host", ["0.0.0.0", "*", "[::]"])
def test_listening_beyond_loopback_needs_keys(site, host):
    assert "--insecure" in refused("coordinator", site.run_file, "--listen", f"tcp://{host}:5555")


def test_keys_are_private_kept_and_written_into_the_run_file(site):
    invoke("keys", site.run_file)
    keyed, secrets = site.run_file.read_text(), list((site.folder / "keys").iterdir())
    assert "# a comment that must survive" in keyed
    assert [stat.S_IMODE(path.stat().st_mode) for path in secrets] == [0o600] * 3
    for fields in (json.loads(path.read_text()) for path in secrets):
        assert fields["public"] in keyed and fields["secret"] not in keyed
    invoke("keys", site.run_file)
    assert site.run_file.read_text() == keyed
    listen = "coordinator", site.run_file, "--listen", site.address
    assert "not the coordinator_key" in refused(
        *listen, "--key", site.folder / "keys/a.secret", code=5
    )
    site.run_file.write_text(keyed + "[agents.c]\n")
    assert "no key for agent 'c'" in refused(*listen)
    site.run_file.write_text(RUN_FILE)
    assert "exists" in refused("keys", site.run_file)


def test_init_writes_a_run_that_works(tmp_path):
    invoke("init", tmp_path)
    result = solved("run", tmp_path / "run.toml", "--agents", 0)
    assert result["prices"]["power"] == pytest.approx([4, 8, 12], rel=1e-5)
    assert "exists already" in refused("init", tmp_path)


@pytest.mark.parametrize(
    ("old", "new", "complaint"),
    [
        ("equals", "equal", "Did you mean 'equals'"),
        ("# a", "max_round = 5\n# a", "Did you mean 'max_rounds'"),
        ("equals", "rho = 1\nequals", "move it above"),
        ("# a", "rho = -1\n# a", "rho must be a positive"),
        ("# a", "version = 2\n# a", "later coblock"),
        ("5.0", '"5"', "must be a number"),
        ("5.0", "nan", "NaN in row 0"),
        ('"party.py:a"', "“party.py:a”", "straight quotes"),
        ("party.py:a", "part.py:a", "There is no file"),
        ("party.py:a", "party.py:aa", "Did you mean 'a'"),
    ],
)
def test_a_mistake_in_a_run_file(site, old, new, complaint):
    site.run_file.write_text(RUN_FILE.replace(old, new), encoding="utf-8")
    assert complaint in refused("run", site.run_file, "--agents", 0)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_run_file_as_windows_saves_it(site, encoding):
    text = "# Zürich\nMax-Rounds = 99\n" + RUN_FILE
    site.run_file.write_text(text, encoding=encoding, newline="\r\n")
    assert solved("run", site.run_file, "--agents", 0)["objective"] == pytest.approx(COST, rel=1e-5)
