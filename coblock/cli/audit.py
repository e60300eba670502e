"""`coblock audit`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer
from typer import Argument, Option

from coblock.cli.terminal import terminal
from coblock.text import printable

if TYPE_CHECKING:
    from coblock.audit.findings import Finding

_EXIT_CODES = {"followed": 0, "unknown": 2, "departed": 3}


def audit(
    run_file: Annotated[Path, Argument(metavar="RUN_FILE", help="As it was for that run.")],
    records: Annotated[
        list[Path],
        Argument(metavar="RECORD...", help="Every side's files or folders from --record."),
    ],
    run: Annotated[
        str | None, Option(metavar="ID|LABEL", help="Audit this one of the records' runs.")
    ] = None,
    json: Annotated[bool, Option("--json", help="Print the findings as one JSON object.")] = False,
) -> None:
    """Check that a masked run's coordinator followed the protocol.

    Exit codes: 0 every order followed, 3 one did not, 2 a record is missing or damaged.
    """
    with terminal() as screen:
        import msgspec

        from coblock.audit.findings import audit
        from coblock.cli.output import show

        findings = audit(run_file, *records, run=run)
        if json:
            show(msgspec.json.encode({"runs": findings}, enc_hook=lambda a: a.tolist()).decode())
        for finding in findings:
            if finding.verdict == "unknown":
                screen.fail("error", f"Error: {_heading(finding)}")
            elif not json:
                show(printable("\n  ".join([_heading(finding), *_details(finding)])))
    raise typer.Exit(max(_EXIT_CODES[finding.verdict] for finding in findings))


def _heading(finding: "Finding") -> str:
    return f"Run {finding.run_id}{f' ({finding.label})' * bool(finding.label)}: {finding.message}"


def _details(finding: "Finding") -> list[str]:
    from coblock.coordinator.result import prices_in_brief

    lines = [f"The result that follows is {finding.status}."] * bool(finding.status)
    lines += [f"Price of {n}: {prices_in_brief(own.ravel())}" for n, own in finding.prices.items()]
    lines += [f"Left out: {name!r}, as {why}." for name, why in finding.left_out.items()]
    lines += [f"Agent {n!r} restarted. {why}" for n, own in finding.restarts.items() for why in own]
    return lines + finding.declared
