"""The time between readings. Times are in seconds."""

import numpy as np

from coblock.extend import Ints

DAY, HOUR = 86_400, 3600
_WAVERING = 0.35  # of a step, by which a logger's readings may come early or late


def commonest_step(steps: Ints) -> int:
    """Of the seconds between readings; to the minute, if they only waver about one."""
    minutes = np.where(steps > 45, (steps + 30) // 60 * 60, steps)
    lengths, counts = np.unique(minutes, return_counts=True)
    rough = np.median(steps[minutes == lengths[counts.argmax()]])
    near = steps[np.abs(steps - rough) <= _WAVERING * rough]
    step = float(np.median(near)) if near.size else float(rough)
    whole = max(round(step / 60), 1) * 60
    return whole if abs(step - whole) <= max(0.02 * whole, 3) else max(round(step), 1)


def regular_step(instants: Ints) -> int:
    """The interval of sorted times, or 0 if they keep to none."""
    apart = np.diff(instants)
    if (apart := apart[apart > 0]).size < 2:
        return 0
    step = commonest_step(apart)
    steps = apart / step
    on_the_beat = (np.abs(steps - 1) < _WAVERING) | (np.abs(steps - np.rint(steps).clip(1)) < 0.15)
    return step if on_the_beat.mean() >= 0.8 else 0


def end_whole_days(times: Ints, step: int) -> bool:
    """Whether they run from one step after a midnight to a midnight, as intervals' ends do."""
    first, last = int(times.min()), int(times.max())
    return step < DAY and first % DAY == step and last % DAY == 0
