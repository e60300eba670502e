"""`coblock run` and `coblock coordinator`: solving a run file."""

import logging
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from coblock.cli.keys import COORDINATOR_KEY_FILE
from coblock.cli.solving import Shared, solving
from coblock.protocols.errors import InputError, NetworkError, listing

if TYPE_CHECKING:
    from coblock.protocols.keys import KeyPair
    from coblock.report.result import Result
    from coblock.runfile import RunFile

RUN_FILE = Annotated[
    Path, Argument(metavar="RUN_FILE", help="The couplings and the agents' names.")
]
METHOD = Annotated[str | None, Option(metavar="NAME", help="Overrides the run file's method.")]


@solving(export=False)
def run(shared: Shared, run_file: RUN_FILE, method: METHOD = None) -> "Result":
    """Solve a run file here, with a process for each agent."""
    from coblock.cli.sources import block_source
    from coblock.runfile import read_run_file

    plan, blocks = read_run_file(run_file), {}
    for name, entry in plan.agents.items():
        if entry.block is None:
            raise InputError(f'{run_file}: [agents.{name}] needs block = "FILE.py:FUNCTION".')
        blocks[name] = block_source(entry.block, run_file.parent)
    return _solve(plan, blocks, method, {"agents": len(blocks), **shared.options})


@solving(hosting=False, export=False, log_level=logging.INFO)
def coordinator(
    shared: Shared,
    run_file: RUN_FILE,
    listen: Annotated[str, Option(metavar="tcp://HOST:PORT", help="Where the agents dial in.")],
    key: Annotated[
        Path | None,
        Option(metavar="FILE", help="Its secret key. [default: keys/coordinator.secret]"),
    ] = None,
    insecure: Annotated[
        bool, Option("--insecure", help="Listen beyond loopback without keys.")
    ] = False,
    method: METHOD = None,
) -> "Result":
    """Coordinate agents that their owners start elsewhere."""
    from coblock.launchers.remote import Remote
    from coblock.protocols.addresses import to_listen
    from coblock.runfile import read_run_file

    plan = read_run_file(run_file)
    keys, (address, loopback) = _own_keys(plan, key), to_listen(listen)
    if not (keys or loopback or insecure):
        raise InputError(
            f"Without keys, anyone who can reach {listen} could read or join the run. "
            "Make them with `coblock keys RUN_FILE`, or pass --insecure."
        )
    launcher = Remote(address, keys, {name: entry.key for name, entry in plan.agents.items()})
    return _solve(plan, {}, method, {**shared.options, "launcher": launcher})


def _own_keys(plan: "RunFile", key: Path | None) -> "KeyPair | None":
    from coblock.protocols.keys import load_keys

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


def _solve(plan: "RunFile", blocks: Any, method: str | None, flags: dict[str, Any]) -> "Result":
    from coblock.cli.sources import application
    from coblock.session import solve

    options: dict[str, Any] = {"method": "auto", **plan.options, **flags}
    if method and method != options["method"]:
        options |= {"method": method, "method_options": {}}
    if plan.application and hasattr(party := application(plan.application), "method"):
        options["method"] = party.method(options["method"], options.get("method_options", {}))
    return solve(blocks, plan.couplings, **options)
