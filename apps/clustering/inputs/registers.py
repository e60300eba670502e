"""Registers: running totals, whose increases are the use.

Readings come sorted by `owner`, a meter or one channel of it, and then by time.
"""

import numpy as np

from coblock.extend import Bools, Floats, Ints

_LONGEST_DROPOUT = 500  # readings


def changes(owner: Ints, levels: Floats) -> tuple[Ints, Ints, Floats]:
    """By owner, how often it rises and how often it falls; and all the rises. Zeros are skipped."""
    count, read = int(owner[-1]) + 1, levels != 0
    owner, steps = owner[read], np.diff(levels[read])
    steps[np.diff(owner) != 0] = 0
    rises, falls = (np.bincount(owner[1:][way], minlength=count) for way in (steps > 0, steps < 0))
    return rises, falls, steps[steps > 0]


def are_registers(owner: Ints, levels: Floats, several_days: bool) -> bool:
    """Use falls about as often as it rises. A register falls only when it is reset or misread."""
    rises, falls, sizes = changes(owner, levels)
    if sizes.size < np.clip(levels.size / 2, 3, 8) or falls.sum() > 0.2 * rises.sum():
        return False
    high = np.median(levels[levels != 0]) >= 100 * np.median(sizes)
    # One day may simply be a ramp, but then it starts low.
    return bool(high or (several_days and falls.sum() <= 0.005 * rises.sum()))


def unlike(owner: Ints, levels: Floats, registers: bool) -> Ints:
    """The owners that do not behave as they were taken to."""
    rises, falls, _ = changes(owner, levels)
    if registers:
        return np.flatnonzero((falls >= 5) & (falls > 0.5 * rises))
    return np.flatnonzero((rises >= 20) & (falls <= 0.1 * rises))


def misread(owner: Ints, levels: Floats) -> Bools:
    """The zeros of a register that has counted, and other readings that leave its course and
    come back. A fall that lasts is a reset, and is no misreading."""
    wrong: Bools = (levels == 0) & (np.bincount(owner, levels != 0) > 0)[owner]
    kept = np.flatnonzero(~wrong)
    own, read = owner[kept], levels[kept]
    same = np.diff(own) == 0
    steady = np.ones(int(owner[-1]) + 1, bool)
    steady[unlike(owner, levels, True)] = False
    for at in (np.flatnonzero(same & (np.diff(read) < 0) & steady[own[1:]]) + 1).tolist():
        first, end = np.searchsorted(own, [own[at], own[at] + 1])
        before, after = (
            read[max(at - _LONGEST_DROPOUT, first) : at],
            read[at:end][:_LONGEST_DROPOUT],
        )
        half = (before[-1] - after[0]) / 2
        # A dip ends in a jump back up, and a spike began with one.
        dip = int(np.argmax(after >= before[-1]))
        spike = int(np.argmax(before[::-1] <= after[0]))
        dip *= bool(dip and after[dip] - after[dip - 1] >= half)
        spike *= bool(spike and before[-spike] - before[-spike - 1] >= half)
        if spike and (not dip or spike < dip):
            wrong[kept[at - spike : at]] = True
        elif dip:
            wrong[kept[at : at + dip]] = True
    return wrong


def increases(owner: Ints, slot: Ints, levels: Floats) -> tuple[Ints, Ints, Floats]:
    """The use from each slot to the next, where both were read and the register was not reset."""
    rises = np.diff(levels)
    known = (np.diff(owner) == 0) & (np.diff(slot) == 1) & (rises >= 0)
    return owner[:-1][known], slot[:-1][known], rises[known]
