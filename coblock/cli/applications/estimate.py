"""`coblock estimate`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from coblock.cli.solving import Shared, solving
from coblock.protocols.errors import InputError

if TYPE_CHECKING:
    from coblock import Result


@solving()
def estimate(
    shared: Shared,
    case: Annotated[
        str, Argument(metavar="CASE", help="A case file, or a PGLib name such as case118_ieee.")
    ],
    measurements: Annotated[
        Path | None,
        Argument(
            metavar="[MEASUREMENTS]",
            help="A table with the columns type, bus, to, value and sigma; "
            "or a folder of them, named area-1.csv and so on.",
        ),
    ] = None,
    areas: Annotated[
        int | None,
        Option(metavar="N", help="Divide the grid into N areas. [default: the case's, if several]"),
    ] = None,
    robust: Annotated[
        bool, Option("--robust", help="Name the bad meters, and leave them out.")
    ] = False,
    simulate: Annotated[
        bool, Option("--simulate", help="Draw the measurements from an AC power flow.")
    ] = False,
    seed: Annotated[int | None, Option(help="Seed of the draw. [default: 1]")] = None,
    noise: Annotated[
        float | None, Option(help="Scale of the drawn errors; 0 is exact. [default: 1]")
    ] = None,
    bad: Annotated[
        int | None, Option(metavar="N", help="Plant gross errors in N drawn meters. [default: 0]")
    ] = None,
) -> "Result | Path":
    """Estimate a grid's voltages from the meters of several areas."""
    drawn: dict[str, Any] = {"seed": seed, "noise": noise, "bad": bad}
    drawn = {name: value for name, value in drawn.items() if value is not None}
    if simulate == (measurements is not None):
        raise InputError("Give either a file or folder of measurements, or --simulate.")
    if drawn and not simulate:
        raise InputError(f"--{next(iter(drawn))} goes only with --simulate.")

    from coblock.apps.estimation import Simulation, estimate, export_estimate

    source = measurements or Simulation(**drawn)
    if shared.export:
        return export_estimate(
            shared.export, case, source, areas=areas, robust=robust, **shared.options
        )
    return estimate(case, source, areas=areas, robust=robust, **shared.options)
