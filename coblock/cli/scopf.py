"""`coblock scopf`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from coblock.cli.solving import Shared, solving

if TYPE_CHECKING:
    from coblock import Result


@solving()
def scopf(
    shared: Shared,
    case: Annotated[
        str,
        Argument(metavar="CASE", help="A MATPOWER file, a PGLib name (case57_ieee), or three-bus."),
    ],
    contingencies: Annotated[
        str | None,
        Option(
            metavar="all|none|FILE", help="A table or a MATPOWER contab. [default: all branches]"
        ),
    ] = None,
    ramp: Annotated[
        str,
        Option(
            metavar="FRACTION",
            help="Of Pmax, that a unit may move after an outage; 0 is preventive. "
            "Or the case's column RAMP_10 or RAMP_30.",
        ),
    ] = "0.1",
    overload_price: Annotated[
        float | None, Option(metavar="P", help="Allow overloads after an outage, at P per MW.")
    ] = None,
    rating: Annotated[str, Option(metavar="A|B|C", help="The rating after an outage.")] = "A",
    rating_scale: Annotated[float, Option(help="Multiplies that rating.")] = 1.0,
    method: Annotated[
        str, Option(metavar="cuts|admm|central", help="admm is the paper's algorithm.")
    ] = "cuts",
    no_polish: Annotated[
        bool, Option("--no-polish", help="With admm: do not finish exactly by cuts.")
    ] = False,
) -> "Result | Path":
    """Find a grid's cheapest dispatch that survives outages."""
    from coblock.apps.scopf import export_scopf, scopf

    given: dict[str, Any] = {"contingencies": contingencies, "ramp": ramp, "method": method}
    given |= {"overload_price": overload_price, "rating": rating, "rating_scale": rating_scale}
    given |= {"polish": not no_polish, **shared.options}
    return export_scopf(shared.export, case, **given) if shared.export else scopf(case, **given)
