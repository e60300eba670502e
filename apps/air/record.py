"""What one station has measured, and how that is split by time."""

from dataclasses import dataclass, field

import numpy as np

from coblock.extend import Floats, Ints, Payload

# A row's part. Each fit uses the measured rows of one part and of all the parts before it.
EARLY, VALIDATION, HELD_OUT = 0, 1, 2
_VALIDATION_SHARE = 0.25


@dataclass(frozen=True)
class Record:
    """Rows are in order of time, or of the file where it gives none."""

    name: str
    target: str
    time: Ints | None  # seconds
    lines: Ints  # 0 for a row that the file leaves out
    measured: Floats  # NaN for gaps
    parts: Ints
    covariates: dict[str, Floats]  # without gaps
    unscaled: list[str]  # those that are indicators, sines or cosines
    place: list[float] | None  # latitude and longitude
    filled_covariates: int
    ignored: list[str]
    # Version 1 of the party file has none of these.
    utc: Ints | None = None
    covariate_gaps: dict[str, Ints] = field(default_factory=dict)  # the rows that were made up
    read_as: str = ""
    notes: list[str] = field(default_factory=list)
    # For the summary of whoever owns the file: `account` and `unit`. No export holds it.
    about: Payload = field(default_factory=dict)


def split(measured: Floats, time: Ints | None, holdout: float, test_from: int | None) -> Ints:
    """Each row's part: the last `holdout` of the measurements, or those from `test_from` on, are
    held out, and the last quarter of the others choose the penalty."""
    known = ~np.isnan(measured)
    earlier = np.cumsum(known) - known
    if time is not None and test_from is not None:
        held_out = time >= test_from
    else:
        held_out = earlier >= known.sum() - int(holdout * known.sum())
    training = int((known & ~held_out).sum())
    validation = earlier >= training - int(_VALIDATION_SHARE * training)
    return np.select([held_out, validation], [HELD_OUT, VALIDATION], EARLY)
