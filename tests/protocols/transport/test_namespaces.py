"""Three hosts, each a network namespace: keys, packet loss, and a partition that heals."""

import os
import shutil
import subprocess

import pytest

from commands import COST, invoke, until


def ip(*arguments, **more):
    subprocess.run(["ip", *arguments], check=True, capture_output=True, timeout=20, **more)


@pytest.fixture
def hosts():
    """The first holds a bridge, to which the other two are wired. Nothing else can be reached."""
    if not (shutil.which("ip") and shutil.which("nft")):
        pytest.skip("needs iproute2 and nftables")
    hub, *others = names = [f"coblock-{os.getpid()}-{i}" for i in range(3)]
    try:
        try:
            for name in names:
                ip("netns", "add", name)
            ip("-n", hub, "link", "add", "wire", "up", "type", "bridge")
            for i, name in enumerate(others):
                ip(
                    "-n",
                    hub,
                    "link",
                    "add",
                    f"to{i}",
                    "type",
                    "veth",
                    "peer",
                    "wire",
                    "netns",
                    name,
                )
                ip("-n", hub, "link", "set", f"to{i}", "master", "wire", "up")
            for i, name in enumerate(names):
                ip("-n", name, "address", "add", f"10.77.0.{i + 1}/24", "dev", "wire")
                ip("-n", name, "link", "set", "wire", "up")
            lose(hub, 0)
        except subprocess.CalledProcessError as error:
            pytest.skip(f"cannot make network namespaces here: {error.stderr.decode().strip()}")
        yield names
    finally:
        for name in names:
            subprocess.run(["ip", "netns", "delete", name], capture_output=True)


def lose(host, percent):
    rule = "drop" if percent == 100 else f"numgen random mod 100 < {percent} drop"
    chain = f"chain c {{ type filter hook input priority 0; {rule}; }}"
    rules = f"flush ruleset\ntable ip t {{ {chain}; }}\n"
    ip("netns", "exec", host, "nft", "-f", "-", input=rules.encode())


def test_a_keyed_run_survives_packet_loss_and_a_healed_partition(hosts, site):
    invoke("keys", site.run_file)
    site.address = "tcp://10.77.0.1:5555"
    site.touch("slow")
    for host in hosts:
        lose(host, 5)
    on = [("ip", "netns", "exec", host) for host in hosts]
    coordinator = site.coordinator("--method", "variable-splitting", prefix=on[0])
    agents = [
        site.agent(name, "--key", f"keys/{name}.secret", "--reveal-cost", prefix=place)
        for name, place in zip("ab", on[1:], strict=True)
    ]
    site.wait_for("b.solving")
    lose(hosts[2], 100)
    until(lambda: "'b' is silent" in coordinator.errors())
    for host in hosts:
        lose(host, 0)
    assert coordinator.json()["objective"] == pytest.approx(COST, rel=1e-5)
    for agent in agents:
        agent.ends()
