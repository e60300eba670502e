"""`coblock offload`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from coblock.cli.applications.reading import HEADER_ROW, showing_inputs
from coblock.cli.solving import Shared, solving
from coblock.protocols.errors import InputError

if TYPE_CHECKING:
    from coblock import Result


@solving()
def offload(
    shared: Shared,
    files: Annotated[
        list[Path] | None,
        Argument(
            metavar="[STATIONS POINTS [LINKS]]", help="Tables. Without them, a scenario is drawn."
        ),
    ] = None,
    stations: Annotated[int | None, Option(help="Base stations to draw. [default: 5]")] = None,
    points: Annotated[int | None, Option(help="Access points to draw. [default: 10]")] = None,
    seed: Annotated[int | None, Option(help="Seed of the draw. [default: 1]")] = None,
    utility: Annotated[
        str | None,
        Option(
            metavar="NAME",
            help="Of every station: log1p, log, sqrt, linear, power:P, alpha-fair:A, exp or "
            "quadratic. [default: the table's, or log1p]",
        ),
    ] = None,
    header_row: HEADER_ROW = None,
    method: Annotated[
        str, Option(metavar="NAME", help="Any method; proximal-jacobian is the paper's.")
    ] = "auto",
) -> "Result | Path":
    """Offload mobile data from base stations to access points."""
    from coblock.apps.offload import export_offload, offload

    drawn = {"stations": stations, "points": points, "seed": seed}
    given: dict[str, Any] = {name: value for name, value in drawn.items() if value is not None}
    if files and given:
        raise InputError(
            f"--{next(iter(given))} is for a drawn scenario, and cannot go with files."
        )
    if files and len(files) not in (2, 3):
        raise InputError("Give the stations' file, the access points' and, optionally, the links'.")
    given |= dict(zip(("stations", "points", "links"), files or (), strict=False))
    given |= {"method": method, "utility": utility, "header_row": header_row, **shared.options}
    if shared.export:
        with showing_inputs():
            return export_offload(shared.export, **given)
    return offload(**given)
