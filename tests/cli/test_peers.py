"""`--peers`: the party's own run file decides."""

import json
import re

import pytest

from commands import RUN_FILE, invoke, refused, until

THREE = 'privacy = "masked"\n' + RUN_FILE + '[agents.c]\nblock = "party.py:a"\n'


@pytest.fixture
def keyed(site):
    site.run_file.write_text(THREE)
    said = invoke("keys", site.run_file).stdout
    assert "let each party make its own" in said and "--peers" in said
    return site


def flags(site, name, peers="run.toml"):
    return "--key", site.folder / "keys" / f"{name}.secret", "--peers", site.folder / peers


@pytest.mark.parametrize(
    ("edit", "key", "complaint"),
    [
        (lambda text: text, "b", "key is not the one that .* gives 'a'"),
        (lambda text: text + "[agents.d]\n", "a", "no key for 'd'"),
        (lambda text: text.replace("agents.a", "agents.ab"), "a", "no agent 'a'"),
        (lambda text: text[: text.index("[agents.c]")], "a", "too few parties.* at least 3"),
        (lambda text: "colluders = 2\n" + text, "a", "too few parties.* at least 4"),
        (lambda text: "colluders = true\n" + text, "a", "colluders must be a whole number"),
        (lambda text: text.replace('"masked"', '"hidden"'), "a", "no privacy 'hidden'"),
        (lambda text: text + "[agents.d]\n" + text.splitlines()[-1], "a", "the same key"),
    ],
)
def test_a_peers_file_that_protects_nothing_is_refused(keyed, edit, key, complaint):
    keyed.run_file.write_text(edit(keyed.run_file.read_text().strip() + "\n"))
    command = "agent", keyed.folder / "party.py:a", "--name", "a", "--connect", keyed.address
    assert re.search(complaint, refused(*command, *flags(keyed, key)))


def test_peers_need_a_key(keyed):
    command = "agent", keyed.folder / "party.py:a", "--name", "a", "--connect", keyed.address
    assert "its own secret key" in refused(*command, "--peers", keyed.run_file)


def test_a_coordinator_that_asks_openly_is_refused_before_any_solve(keyed):
    keyed.touch("mine.toml", keyed.run_file.read_text())
    keyed.run_file.write_text(keyed.run_file.read_text().replace('"masked"', '"open"'))
    coordinator = keyed.coordinator()
    agents = [
        keyed.agent(name, *flags(keyed, name, "mine.toml"), block="party.py:a") for name in "abc"
    ]
    assert "the run is not masked" in coordinator.json(5)["message"]
    assert any("refuses to go on" in agent.ends(5).errors() for agent in agents)
    assert not (keyed.folder / "a.solving").exists()


def test_a_masked_run_survives_the_loss_of_either_side(keyed):
    def agent(name):
        block = "party.py:b" if name == "b" else "party.py:a"
        own = "--reveal-cost", "--out", "out", "--record", f"records/{name}"
        return keyed.agent(name, *flags(keyed, name), *own, block=block)

    keyed.touch("slow")
    saving = "--checkpoint", "state", "--record", "records/hub", "--out", "records/hub"
    coordinator, (a, b, c) = keyed.coordinator(*saving), map(agent, "abc")
    keyed.wait_for("state")
    b.kill()
    b = agent("b")
    until(lambda: "'b' rejoined" in coordinator.errors())
    coordinator.kill()
    coordinator.wait()
    resumed = keyed.coordinator(*saving)
    # The centres add up to 4, and each party makes up a third of the rest.
    assert resumed.json()["objective"] == pytest.approx((1 + 25) / 3, rel=1e-5)
    assert "Resuming from round" in resumed.errors()
    a.ends(), b.ends(), c.ends()
    own = json.loads((keyed.folder / "out" / "b.json").read_text())["blocks"]["b"]
    assert own["solution"]["x"] == pytest.approx([2 + 1 / 3, 2 + 5 / 3], rel=1e-5)
    assert own["prices"]["power"] == pytest.approx([2 / 3, 10 / 3], rel=1e-5)
    audited = invoke("audit", keyed.run_file, keyed.folder / "records")
    assert audited.exit_code == 0 and audited.stdout.count("Every order followed") == 2
    assert "it was killed" in audited.stdout and "resumed from a checkpoint" in audited.stdout
