"""The options of one solve, each stated once.

The defaults, the checks, the flags, the run file's keys and `help(coblock.solve)` all follow from
these annotations. It imports nothing heavy, as `--help` reads it.
"""

import math
import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, TypeAlias, TypedDict

if TYPE_CHECKING:
    from coblock.coordinator.method import Method
    from coblock.coordinator.result import Round, RunResult

FilePath: TypeAlias = str | os.PathLike[str]

DEFAULT_TOL = 1e-6
DEFAULT_MAX_ROUNDS = 10_000


@dataclass(frozen=True)
class Option:
    meaning: str
    default: Any = None
    below: float | None = None  # it must be a positive number under this
    flag: tuple[type, str] | None = None  # of every solving command: its type and placeholder
    in_run_file: bool = False


def seconds(meaning: str, default: float | None = None, in_run_file: bool = False) -> Option:
    return Option(meaning, default, math.inf, (float, "SECONDS"), in_run_file)


class Numerics(TypedDict, total=False):
    """Those that `solve` names in its signature."""

    rho: Annotated[
        float | None,
        Option("The penalty. If not given, it is tuned.", None, math.inf, (float, "FLOAT"), True),
    ]
    tol: Annotated[float, Option("The relative tolerance.", DEFAULT_TOL, 1, (float, "FLOAT"), True)]
    max_rounds: Annotated[
        int, Option("Stop after so many rounds.", DEFAULT_MAX_ROUNDS, None, (int, "N"), True)
    ]


class Controls(TypedDict, total=False):
    method_options: Annotated[
        Mapping[str, Any], Option("The method's own options, by name.", {}, in_run_file=True)
    ]
    time_limit: Annotated[float | None, seconds("Stop after so many seconds.", in_run_file=True)]
    callback: Annotated[
        "Callable[[Round], object] | None",
        Option("Called with each round's line of the history. If it returns True, the run ends."),
    ]
    verbose: Annotated[bool, Option("Show the rounds on standard error.", False)]
    checkpoint: Annotated[
        FilePath | None,
        Option("Save the run in this file, and resume it from there.", flag=(Path, "FILE")),
    ]
    start: Annotated["RunResult | None", Option("An earlier Result to start from.")]
    warm: Annotated[FilePath | None, Option("Another run's checkpoint to start from.")]
    parameters: Annotated[
        Mapping[str, Mapping[str, Any]],
        Option("Values to set in the agents, as {block: {parameter name: value}}.", {}),
    ]
    label: Annotated[
        str,
        Option("Names the run, as '12:15' does, in every side's result.", "", flag=(str, "TEXT")),
    ]
    wait: Annotated[
        float | None,
        seconds("How long to wait for agents to join: five times patience if not given."),
    ]
    deadline: Annotated[float | None, seconds("How long to wait for one reply, in seconds.")]
    record: Annotated[
        FilePath | None, Option("In a listening session: a folder for each masked run's record.")
    ]
    privacy: Annotated[
        str | None,
        Option(
            "With 'masked', the coordinator sees only totals; with 'open', each block's answers.",
            flag=(str, "open|masked"),
            in_run_file=True,
        ),
    ]


class SolveOptions(Numerics, Controls, total=False):
    """One solve of a `Session`."""

    method: Annotated[
        "str | Method[Any]", Option("A method's name, or a Method.", "auto", in_run_file=True)
    ]


def declared(kind: type) -> dict[str, Option]:
    """The options of such a `TypedDict`, by name."""
    return {name: stated.__metadata__[0] for name, stated in kind.__annotations__.items()}


PER_SOLVE = declared(SolveOptions)
IN_RUN_FILE = tuple(name for name, option in PER_SOLVE.items() if option.in_run_file)
