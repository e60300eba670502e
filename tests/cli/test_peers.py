"""`--peers`: the party's own run file decides."""

import re

import pytest

from commands import RUN_FILE, invoke, refused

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
