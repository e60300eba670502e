"""Filling one station's gaps, and trying the same on made-up gaps that copy the real ones.

The target, its covariates and the other stations' totals are smoothed together three ways: as they
are; as square roots, on which concentrations vary about as much when low as when high; and with the
totals alone and one lag, which a short record cannot overfit. The trial gaps weigh the three, scale
the uncertainty, and give the errors that are reported.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import nnls

from coblock.apps.air.covariates import SEASON, SEASONAL_PERIOD, circular
from coblock.apps.air.model.autoregression import smooth
from coblock.apps.air.record import Record
from coblock.apps.tables.series.intervals import DAY
from coblock.extend import Bools, Floats

GAP_MODELS = ("filled", "interpolation", "same_hour")
_HIDDEN_SHARE, _LONGEST_SHARE = 0.1, 0.25  # of the readings: in one trial, and in one gap
_ENOUGH_HIDDEN, _MOST_TRIALS = 2000, 6
_PRIOR_ROWS = 10  # so many trial rows count as much as what is assumed without any


@dataclass(frozen=True)
class Filling:
    filled: Floats
    sigma: Floats  # NaN for a reading
    errors: dict[str, float]  # the RMSE of each of `GAP_MODELS` on the trial gaps, or NaN
    trial_rows: int = 0


@dataclass(frozen=True)
class _Series:
    """A row for each time, with NaN for gaps."""

    target: Floats
    covariates: Floats
    others: Floats  # their mean and their contrasts, or no columns
    known: Floats

    def gaps(self) -> Bools:
        return np.isnan(np.column_stack([self.covariates, self.others, self.target]))

    def without(self, hidden: Bools) -> "_Series":
        """`hidden` is laid out like `gaps`."""
        own = self.covariates.shape[1]
        return replace(
            self,
            covariates=np.where(hidden[:, :own], np.nan, self.covariates),
            others=np.where(hidden[:, own:-1], np.nan, self.others),
            target=np.where(hidden[:, -1], np.nan, self.target),
        )


def fill(record: Record, others: Floats, predicted: Floats, sigma: float, usual: float) -> Filling:
    """Without times, or with too few readings, the regression fills: `predicted`, give or take
    `sigma`. `usual` is the network's mean reading."""
    target, gaps = record.measured, np.isnan(record.measured)
    floor = -np.inf if (target < 0).any() or (gaps.all() and usual < 0) else 0.0
    errors, rows = dict.fromkeys(GAP_MODELS, np.nan), 0
    deviations = np.full(target.size, sigma)
    series = _series(record, others) if record.time is not None and gaps.any() else None
    if series and (final := _smoothed(series)) is not None:
        trials = _trials(series, floor)
        weights, scale = _calibrate(trials)
        predicted, deviations = weights @ final[:3], scale * final[3]
        if rows := trials.shape[1]:
            misses = np.array([(weights @ trials[:3]).clip(floor), *trials[4:6]]) - trials[6]
            errors = dict(zip(GAP_MODELS, np.sqrt((misses**2).mean(axis=1)).tolist(), strict=True))
    elif series and others.size:  # with no covariates to go by, the regression knows nothing
        blind = np.isnan(series.covariates).all(axis=1) & ~np.isnan(others[:, 0])
        predicted = np.where(blind, abs(usual) * others[:, 0], predicted)
    filled = np.where(gaps, predicted.clip(floor), target)
    return Filling(filled, np.where(gaps, deviations, np.nan), errors, rows)


def _series(record: Record, others: Floats) -> _Series:
    assert record.time is not None
    time, plain = record.time, [name for name in record.covariates if name not in record.unscaled]
    covariates = np.array([record.covariates[name] for name in plain]).reshape(-1, time.size)
    for name, values in zip(plain, covariates, strict=True):
        values[record.covariate_gaps.get(name, [])] = np.nan
    seasonal = np.ptp(time) >= SEASONAL_PERIOD
    known = [record.covariates[name] for name in record.unscaled if seasonal or name not in SEASON]
    known += circular("rush hours", 2 * (time % DAY) / DAY).values()
    return _Series(record.measured, covariates.T, others, np.column_stack(known))


def _smoothed(series: _Series) -> Floats | None:
    """For each row: the three estimates, and a standard deviation."""
    target, others = series.target, series.others
    plain = smooth(np.column_stack([series.covariates, others, target]), series.known)
    if plain is None:
        return None
    small = smooth(np.column_stack([others, target]), series.known[:, :0], most_lags=1)
    assert small is not None
    if (offset := _root_offset(target)) is None:
        return np.array([plain[0], plain[0], small[0], np.sqrt(plain[1])])
    level = np.sqrt(others[:, :1].clip(0))
    columns = [_root(values) for values in series.covariates.T]
    columns += [level, others[:, 1:] / (level + 0.2), np.sqrt(target + offset)]
    roots = smooth(np.column_stack(columns), series.known)
    assert roots is not None
    mean, variance = roots[0].clip(0), roots[1]
    # By square roots alone, an estimate of zero would seem certain.
    sigma = np.sqrt(0.9 * (4 * mean**2 * variance + 2 * variance**2) + 0.1 * plain[1])
    # And beside a reading that drops to nothing, as a failing instrument's do, they pull too hard.
    estimate = (mean**2 + variance - offset).clip(plain[0] - sigma, plain[0] + sigma)
    return np.array([plain[0], estimate, small[0], sigma])


def _root_offset(values: Floats) -> float | None:
    """What lifts an instrument's few negative readings to zero; None if the sign means more."""
    known = values[~np.isnan(values)]
    offset = -float(known.min(initial=0))
    return offset if known.size and offset <= known.mean() and (known < 0).mean() < 0.1 else None


def _root(values: Floats) -> Floats:
    offset = _root_offset(values)
    return values if offset is None else np.sqrt(values + offset)


def _calibrate(trials: Floats) -> tuple[Floats, float]:
    """The estimates' weights, which add up to 1, and the factor that the deviations need."""
    count, weights = trials.shape[1], np.array([0.5, 0.5, 0.0])
    misses, sigma = trials[:3] - trials[6], trials[3]
    if not misses.any():
        return weights, 1.0
    # The last row asks for a sum of 1. How firmly changes only the scale of the answer.
    rows = np.vstack([misses.T / np.linalg.norm(misses), np.ones(3)])
    best = nnls(rows, np.append(np.zeros(count), 1))[0]
    trust = count / (count + _PRIOR_ROWS)
    weights = trust * best / best.sum() + (1 - trust) * weights
    scores = weights @ misses / np.where(sigma > 0, sigma, np.inf)
    return weights, float(np.sqrt(trust * (scores**2).mean() + 1 - trust))


def _trials(series: _Series, floor: float) -> Floats:
    """For each hidden reading: `_smoothed`, the two baselines, and the reading itself."""
    found = [np.zeros((7, 0))]
    for hidden in _trial_gaps(series.gaps()):
        rest, tried = series.without(hidden), hidden[:, -1] & ~np.isnan(series.target)
        if tried.any() and (estimates := _smoothed(rest)) is not None:
            baselines = _interpolated(rest.target), _same_hour(rest).clip(floor)
            found.append(np.vstack([estimates, *baselines, series.target])[:, tried])
        if sum(part.shape[1] for part in found) >= _ENOUGH_HIDDEN:
            break
    return np.hstack(found)


def _trial_gaps(gaps: Bools) -> Iterator[Bools]:
    """The target's real gaps, with all else that is missing in them, moved to where it is known."""
    own, random = gaps[:, -1], np.random.default_rng(0)
    runs = np.flatnonzero(np.diff(own, prepend=False, append=False)).reshape(-1, 2)
    readings, queue = int((~own).sum()), list[int]()
    for _ in range(_MOST_TRIALS):
        hidden, wanted = np.zeros_like(gaps), _HIDDEN_SHARE * readings
        while wanted > 0:
            queue = queue or random.permutation(len(runs)).tolist()
            start, end = runs[queue.pop()]
            length = min(end - start, max(int(_LONGEST_SHARE * readings), 1))
            wanted -= length
            for at in random.integers(1, max(own.size - length, 2), 20).tolist():
                around = slice(at - 1, at + length + 1)
                clear = not (own[at - 1] or own[at + length] or hidden[around, -1].any())
                if clear and not own[at : at + length].all():
                    hidden[at : at + length] = gaps[start : start + length]
                    break
        yield hidden


def _interpolated(values: Floats) -> Floats:
    rows, known = np.arange(values.size), ~np.isnan(values)
    return np.interp(rows, rows[known], values[known]) if known.any() else np.zeros(rows.size)


def _same_hour(series: _Series) -> Floats:
    """Least squares on the other stations' totals of the same hour, and on nothing else."""
    if np.isnan(series.others).all():
        return np.full(series.target.size, np.nan)
    terms = np.column_stack([np.ones(series.target.size), *map(_interpolated, series.others.T)])
    known = ~np.isnan(series.target)
    fitted: Floats = terms @ np.linalg.lstsq(terms[known], series.target[known])[0]
    return fitted
