"""The deployment and operations pages, followed to the letter, with a folder for each host."""

import json
import re
import shlex
import shutil
import sys
from pathlib import Path

import pytest
import tomlkit

from commands import Process, until

DOCS = Path(__file__).parents[2] / "docs"
PARTIES = "plant", "store", "peaker"


class Hosts:
    def __init__(self, site):
        self.site, self.agents = site, []
        self.folders = {name: site.folder / name for name in ("the laptop", "hub", *PARTIES)}
        for folder in self.folders.values():
            folder.mkdir()

    def follow(self, script):
        host = "the laptop"
        for line in script.replace("\\\n", "").splitlines():
            words = shlex.split(re.sub(r"tcp://\S+", self.site.address, line), comments=True)
            if not words:
                host = line.removeprefix("# on ")
            elif words[0] == "cd":
                self.folders[host] /= words[1]
            else:
                self.run(host, words)

    def run(self, host, words):
        processes = self.site.processes
        processes.append(
            Process(self.folders[host], len(processes), [sys.executable, "-m", *words])
        )
        if words[1] == "agent" and "--check" not in words:
            self.agents.append(processes[-1])
        elif key := re.search(r'^key = "(\w+)"', processes[-1].ends()._out.read_text(), re.M):
            document = tomlkit.parse((path := self.folders["hub"] / "run.toml").read_text())
            document["agents"][host]["key"] = key[1]
            path.write_text(tomlkit.dumps(document))

    def result(self, host, folder):
        return json.loads((self.folders[host] / folder / f"{host}.json").read_text())


def scripts(page):
    return re.findall(r"```sh\n(.*?)```", (DOCS / page).read_text(), re.S)


@pytest.mark.slow
def test_a_market_is_deployed_and_runs_day_after_day(site):
    hosts = Hosts(site)
    page, (on_the_laptop, *on_the_hosts) = (
        (DOCS / "deployment.md").read_text(),
        scripts("deployment.md"),
    )
    hosts.follow(on_the_laptop.replace("coblock run", "coblock keys"))  # another test runs it there
    for host, files in re.findall(r"^\| `(hub|plant|store|peaker)` \| (.*) \|", page, re.M):
        (hosts.folders[host] / "keys").mkdir()
        for file in re.findall("`(.*?)`", files):
            shutil.copy(hosts.folders["the laptop"] / file, hosts.folders[host] / file)
    at_a_party, at_the_hub = re.findall(r"runs\s+`(coblock keys.*?)`", page)
    for name in PARTIES:
        hosts.follow(f"# on {name}\n{at_a_party.replace('plant', name)}")
    hosts.follow(f"# on hub\n{at_the_hub}")
    for name in PARTIES:
        shutil.copy(hosts.folders["hub"] / "run.toml", hosts.folders[name])
    for script in on_the_hosts:
        hosts.follow(script)
    for agent in hosts.agents:
        agent.ends()
    own = hosts.result("plant", "mine")["blocks"]["plant"]
    assert own["solution"]["power"] == pytest.approx([2, 4, 5], rel=1e-5)
    trial, real = ((hosts.folders[h] / "run.toml").read_text() for h in ("the laptop", "hub"))
    assert not set(re.findall("[0-9a-f]{64}", trial)) & set(re.findall("[0-9a-f]{64}", real))

    party, hub = scripts("operations.md")[0].split("# on hub")
    for name in PARTIES:
        hosts.follow(party.replace("plant", name))
    hosts.follow("# on hub" + hub)
    until(lambda: hosts.result("store", "results")["label"] == "tuesday")
    assert hosts.result("store", "results")["status"] == "optimal"
    assert not any("has no --peers" in agent.errors() for agent in hosts.agents)
