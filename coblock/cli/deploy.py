"""`coblock run` and `coblock coordinator`: solving a run file."""

import contextlib
import logging
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from coblock.cli.solving import Shared, solving
from coblock.protocols.errors import InputError

if TYPE_CHECKING:
    from coblock.report.result import Result
    from coblock.runfile import RunFile

RUN_FILE = Annotated[
    Path, Argument(metavar="RUN_FILE", help="The couplings and the agents' names.")
]
METHOD = Annotated[str | None, Option(metavar="NAME", help="Overrides the run file's method.")]
WARM = Annotated[
    Path | None,
    Option(metavar="FILE", help="Start from another run's checkpoint, though c has changed."),
]


@solving(export=False)
def run(shared: Shared, run_file: RUN_FILE, method: METHOD = None, warm: WARM = None) -> "Result":
    """Solve a run file here, with a process for each agent."""
    from coblock.files.sources import block_source
    from coblock.runfile import read_run_file

    plan, blocks = read_run_file(run_file), {}
    for name, entry in plan.agents.items():
        if entry.block is None:
            raise InputError(f'{run_file}: [agents.{name}] needs block = "FILE.py:FUNCTION".')
        blocks[name] = block_source(entry.block, run_file.parent)
    options = {"agents": len(blocks), **shared.options}
    return _solve(plan, blocks, options, method=method, warm=warm)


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
    warm: WARM = None,
    record: Annotated[
        Path | None,
        Option(metavar="DIR", help="Keep a record of the masked run here, for coblock audit."),
    ] = None,
) -> "Result":
    """Coordinate agents that their owners start elsewhere."""
    from coblock.listening import remote_agents
    from coblock.runfile import read_run_file

    plan = read_run_file(run_file)
    launcher = remote_agents(plan, listen, key, insecure)
    options = {**shared.options, "launcher": launcher}
    return _solve(plan, {}, options, method=method, warm=warm, record=record)


def _solve(plan: "RunFile", blocks: Any, shared: dict[str, Any], **own: object) -> "Result":
    from coblock.files.sources import application
    from coblock.options import split_options
    from coblock.session import session_of

    hosting, given = split_options(shared | {name: value for name, value in own.items() if value})
    with contextlib.closing(session_of(plan, blocks, **hosting)) as session:
        result = session.solve(**given)
    if plan.application and hasattr(party := application(plan.application), "result"):
        result = party.result(result, plan.options.get("method_options", {}))
    return result
