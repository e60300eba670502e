"""The time between readings. Times are in seconds."""

import numpy as np

from coblock.extend import Ints

DAY, HOUR = 86_400, 3600


def commonest_step(steps: Ints) -> int:
    """Of the seconds between readings, to the minute if they are about one."""
    rounded = np.where(steps > 45, (steps + 30) // 60 * 60, steps)
    lengths, counts = np.unique(rounded, return_counts=True)
    return int(lengths[counts.argmax()])


def regular_step(instants: Ints) -> int:
    """The interval of sorted times, or 0 if they keep to none."""
    apart = np.diff(instants)
    if (apart := apart[apart > 0]).size < 2:
        return 0
    step = commonest_step(apart)
    steps = apart / step
    on_the_beat = np.abs(steps - np.rint(steps).clip(1)) < 0.15
    return step if on_the_beat.mean() >= 0.9 else 0
