"""`coblock cluster`."""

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
def cluster(
    shared: Shared,
    files: Annotated[
        list[Path],
        Argument(metavar="FILE...", help="One for each holder: a row a meter, or a row a reading."),
    ],
    clusters: Annotated[int, Option(metavar="K", help="How many clusters.")],
    raw: Annotated[
        bool, Option("--raw", help="Cluster the rows as given, not their daily shapes.")
    ] = False,
    per_day: Annotated[
        int | None, Option(metavar="N", help="Readings in a day, if the headings give no times.")
    ] = None,
    seed: Annotated[int, Option(help="Seed of the search.")] = 0,
    missing: MISSING = None,
    column: Annotated[
        list[str] | None,
        Option(
            metavar="ROLE=HEADING",
            help="Which column is the meter, date, time or value. May be repeated.",
        ),
    ] = None,
    where: WHERE = None,
    valid: VALID = None,
    header_row: HEADER_ROW = None,
    dates: DATES = None,
    times: TIMES = None,
    readings: Annotated[
        list[str] | None,
        Option(
            metavar="interval|register",
            help="Whether a reading is one interval's use, or a running total. For one file only, "
            "put FILE= in front. [default: guessed]",
        ),
    ] = None,
    add: Annotated[
        bool, Option("--add", help="Add up the chosen columns or rows of a meter, as for tariffs.")
    ] = False,
) -> "Result | Path":
    """Cluster the smart meters of several data holders."""
    from coblock.apps.clustering import cluster, export_cluster

    given: dict[str, Any] = {"raw": raw, "per_day": per_day, "seed": seed, **shared.options}
    given |= {"missing": missing or (), "column": column or (), "where": where or ()}
    given |= {"valid": valid or (), "header_row": header_row, "dates": dates, "times": times}
    given |= {"readings": readings, "add": add}
    if shared.export:
        with showing_inputs():
            return export_cluster(shared.export, files, clusters, **given)
    return cluster(files, clusters, **given)
