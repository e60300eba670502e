"""`coblock air`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from coblock.cli.solving import Shared, solving

if TYPE_CHECKING:
    from coblock import Result


@solving()
def air(
    shared: Shared,
    files: Annotated[list[Path], Argument(metavar="FILE...", help="A table for each station.")],
    target: Annotated[str, Option(metavar="COLUMN", help="What to fit from the other columns.")],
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
) -> "Result | Path":
    """Fit air quality at each station, fill its gaps and predict."""
    from coblock.apps.air import air, export_air

    given: dict[str, Any] = {"coordinates": coordinates, "penalty": penalty, "holdout": holdout}
    given |= {"ignore": ignore or (), **shared.options}
    if shared.export:
        return export_air(shared.export, files, target, **given)
    return air(files, target, **given)
