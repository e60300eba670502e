"""The flags with which `cluster` and `air` are told how to read a table."""

from typing import Annotated

from typer import Option

MISSING = Annotated[
    list[str] | None,
    Option(
        metavar="VALUE",
        help="A number or word that stands for a gap. May be repeated. Codes such as -999 are "
        "noticed without it, unless it is 'none'.",
    ),
]
WHERE = Annotated[
    list[str] | None,
    Option(metavar="HEADING=VALUE", help="Take only the rows with this value. May be repeated."),
]
