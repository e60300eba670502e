"""`coblock air`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from coblock.cli.applications.reading import (
    DATES,
    HEADER_ROW,
    MISSING,
    TIMES,
    VALID,
    WHERE,
    showing_inputs,
)
from coblock.cli.solving import Shared, solving

if TYPE_CHECKING:
    from coblock import Result


@solving()
def air(
    shared: Shared,
    files: Annotated[
        list[Path], Argument(metavar="FILE...", help="Tables of one or more stations.")
    ],
    target: Annotated[str, Option(metavar="COLUMN", help="The column, or pollutant, to fill.")],
    coordinates: Annotated[
        Path | None, Option(metavar="FILE", help="A table of station, latitude and longitude.")
    ] = None,
    penalty: Annotated[
        float | None, Option(help="How tightly stations are tied, in rows. [default: validated]")
    ] = None,
    holdout: Annotated[
        str, Option(metavar="SHARE|DATE", help="Test on this last share, or from this date on.")
    ] = "0.2",
    ignore: Annotated[
        list[str] | None, Option(metavar="COLUMN", help="Leave a column out. May be repeated.")
    ] = None,
    missing: MISSING = None,
    column: Annotated[
        list[str] | None,
        Option(
            metavar="ROLE=HEADING",
            help="Which column is the station, date, time, parameter, value, latitude or "
            "longitude. May be repeated.",
        ),
    ] = None,
    where: WHERE = None,
    valid: VALID = None,
    header_row: HEADER_ROW = None,
    dates: DATES = None,
    times: TIMES = None,
) -> "Result | Path":
    """Fit air quality at each station, fill its gaps and predict."""
    from coblock.apps.air import air, export_air

    given: dict[str, Any] = {"coordinates": coordinates, "penalty": penalty, "holdout": holdout}
    given |= {"missing": missing or (), "column": column or (), "where": where or ()}
    given |= {"ignore": ignore or (), **shared.options}
    given |= {"valid": valid or (), "header_row": header_row, "dates": dates, "times": times}
    if shared.export:
        with showing_inputs():
            return export_air(shared.export, files, target, **given)
    return air(files, target, **given)
