"""`coblock scopf`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from coblock.cli.solving import Shared, solving
from coblock.protocols.errors import InputError

if TYPE_CHECKING:
    from coblock import Result


@solving()
def scopf(
    shared: Shared,
    case: Annotated[
        str,
        Argument(metavar="CASE", help="A case file, a PGLib name (case57_ieee), or three-bus."),
    ],
    contingencies: Annotated[
        str | None,
        Option(
            metavar="all|none|FILE",
            help="A table, a MATPOWER contab or a PSS/E .con file. [default: all branches]",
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
    islanding: Annotated[
        str, Option(metavar="skip|secure", help="What to do with outages that split the network.")
    ] = "skip",
    balancing_ramp: Annotated[
        str | None,
        Option(
            metavar="FRACTION",
            help="The ramp after an outage that loses a unit or a load. [default: --ramp]",
        ),
    ] = None,
    shed_price: Annotated[
        float | None,
        Option(
            metavar="P", help="Allow shed load, and an imbalance after such a loss, at P per MW."
        ),
    ] = None,
    dc_lines: Annotated[
        bool, Option("--dc-lines", help="Switch on the DC lines of a MATPOWER case.")
    ] = False,
    costs: Annotated[
        Path | None,
        Option(metavar="FILE", help="The generators' costs: a table, or a PSS/E .rop file."),
    ] = None,
    periods: Annotated[
        str | None,
        Option(
            metavar="all|N|A:B",
            help="Several periods: all, the first N, or from A (the first is 0) to before B.",
        ),
    ] = None,
    profiles: Annotated[
        Path | None,
        Option(metavar="FILE", help="A table of loads and availabilities, a row for each period."),
    ] = None,
    storage: Annotated[
        Path | None, Option(metavar="FILE", help="A table of storage units.")
    ] = None,
    monitor: Annotated[
        Path | None,
        Option(
            metavar="FILE", help="A table or a .mon file of the branches watched after an outage."
        ),
    ] = None,
    interfaces: Annotated[
        Path | None, Option(metavar="FILE", help="A table of limits on sums of flows.")
    ] = None,
    check: Annotated[
        bool, Option("--check", help="Do not optimise: check the case's own dispatch.")
    ] = False,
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
    given |= {"islanding": islanding, "balancing_ramp": balancing_ramp, "shed_price": shed_price}
    given |= {"dc_lines": dc_lines, "costs": costs}
    given |= {"periods": periods, "profiles": profiles, "storage": storage}
    given |= {"monitor": monitor, "interfaces": interfaces}
    if not shared.export:
        return scopf(case, check=check, **given)
    if check:
        raise InputError("--check has no costs to keep apart, so there is nothing to --export.")
    return export_scopf(shared.export, case, **given)
