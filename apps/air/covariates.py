"""From a station's columns and times to covariates, named alike at every station."""

import re

import numpy as np

from coblock.apps.tables.series.intervals import DAY
from coblock.extend import Floats, Ints

YEAR = 31_557_600
SEASON = ("sin(season)", "cos(season)")
SEASONAL_PERIOD = 300 * DAY  # over less, a yearly wave is only a trend, and extrapolates badly
MOST_CATEGORIES = 32
_LONGEST_BRIDGE = 6  # rows


def covariate_name(heading: str) -> str:
    return re.sub(r"[\s_]+", "_", heading.casefold())


def bridged(values: Floats) -> Floats:
    """Short gaps are interpolated; longer ones, and those at either end, get the mean."""
    known = np.flatnonzero(~np.isnan(values))
    gaps = np.flatnonzero(np.isnan(values))
    after = np.searchsorted(known, gaps)
    bounds = np.concatenate([[-np.inf], known, [np.inf]])
    short = bounds[after + 1] - bounds[after] <= _LONGEST_BRIDGE + 1
    whole = values.copy()
    whole[gaps] = np.where(short, np.interp(gaps, known, values[known]), values[known].mean())
    return whole


def circular(name: str, turns: Floats) -> dict[str, Floats]:
    """A gap is the centre of the circle."""
    angle = 2 * np.pi * turns
    return {f"{f.__name__}({name})": np.nan_to_num(f(angle)) for f in (np.sin, np.cos)}


def indicators(name: str, labels: list[str | None], codes: Ints) -> dict[str, Floats]:
    """One for each label but None, the gap."""
    return {
        f"{name}={label}": np.array([other == label for other in labels], dtype=float)[codes]
        for label in sorted(filter(None, set(labels)))
    }


def calendar(time: Ints) -> dict[str, Floats]:
    of_day = time % DAY
    daily = circular("hour", of_day / DAY) if np.ptp(of_day) else {}
    weekend = ((time // DAY + 3) % 7 >= 5).astype(float)  # 1 January 1970 was a Thursday
    return daily | circular("season", time % YEAR / YEAR) | {"day=weekend": weekend}
