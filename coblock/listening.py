"""From a run file to a port for its agents: which keys, and whether the address is safe."""

from pathlib import Path

from coblock.launchers.remote import Remote
from coblock.protocols.errors import InputError, NetworkError, listing
from coblock.protocols.keys import COORDINATOR_KEY_FILE, KeyPair, load_keys
from coblock.protocols.transport.addresses import to_listen
from coblock.runfile import RunFile


def remote_agents(plan: RunFile, listen: str, key: Path | None, insecure: bool) -> Remote:
    keys, (address, loopback) = _own_keys(plan, key), to_listen(listen)
    if not (keys or loopback or insecure):
        raise InputError(
            f"Without keys, anyone who can reach {listen} could read or join the run. "
            "Make them with `coblock keys RUN_FILE`, or pass --insecure."
        )
    return Remote(address, keys, {name: entry.key for name, entry in plan.agents.items()})


def _own_keys(plan: RunFile, key: Path | None) -> KeyPair | None:
    stated = {"the coordinator": plan.coordinator_key}
    stated |= {f"agent {name!r}": entry.key for name, entry in plan.agents.items()}
    if not key and not any(stated.values()):
        return None
    if lacking := [who for who, public in stated.items() if not public]:
        raise InputError(
            f"{plan.path} has no key for {listing(lacking)}: run `coblock keys` on it."
        )
    path = key or plan.path.parent / COORDINATOR_KEY_FILE
    pair, _ = load_keys(path)
    if pair.public != plan.coordinator_key:
        raise NetworkError(f"{path} is not the coordinator_key of {plan.path}.")
    return pair
