"""The missing values of several series, from a vector autoregression fitted to the others.

    z_j(t) = Σ_{i<j} a_ji z_i(t) + Σ_{k=1..p} Σ_i b_jki z_i(t − k) + c_j · x(t) + σ_j ε

x is known at all times. Each equation takes its terms by forward selection under an information
criterion, so a short record gets a small model. Given the values that are known, the missing ones
are jointly Gaussian, and their precision matrix is banded. Its block elimination gives their means
and variances, which are those of the Kalman smoother (Rue and Held 2005, Gaussian Markov Random
Fields).
"""

import numpy as np
from scipy import sparse

from coblock.extend import Bools, Floats

FEWEST_ROWS = 12  # that are complete, with the rows before them
_PRICE_OF_A_TERM = 3  # Akaike's is 2, for a term that was not picked as the best of many
_ROUNDING = 1e-10  # of a variance of 1
_LARGEST_ROOT = 0.999  # a fit that explodes would do so in every long gap


def smooth(series: Floats, known: Floats, most_lags: int = 2) -> tuple[Floats, Floats] | None:
    """The mean and variance of the last series at each row; None if there are too few rows.

    Both arguments have a row for each time, and `series` has NaN for gaps.
    """
    if (chosen := _usable(series, most_lags)) is None:
        return None
    columns, lags = chosen
    centre, scale = np.nanmean(series[:, columns], 0), np.nanstd(series[:, columns], 0)
    z = (series[:, columns] - centre) / np.where(scale > 0, scale, 1)
    z = np.vstack([np.full((lags, len(columns)), np.nan), z])  # the unknown past of the first rows
    count, width = z.shape
    # The oldest lag comes first, so that each series is explained by the columns before its own.
    lagged = [z[k : count - lags + k] for k in range(lags + 1)]
    terms = np.hstack([np.ones((count - lags, 1)), known, *lagged])
    whitening = _equations(terms[_complete(np.isnan(z).any(axis=1), lags)], width, lags)
    terms[np.isnan(terms)] = 0
    misses = terms @ whitening.T

    row, column = np.nonzero(np.isnan(z))
    slopes = whitening[:, -width * (lags + 1) :].reshape(width, lags + 1, width)
    times = row[:, None] - np.arange(lags + 1)  # of the rows of `terms` in which each stands
    entries = slopes.transpose(2, 1, 0)[column] * ((times >= 0) & (times < len(terms)))[..., None]
    places = times.clip(0, len(terms) - 1)[..., None] * width + np.arange(width)
    starts = np.arange(row.size + 1) * slopes[..., 0].size
    effects = sparse.csr_array((entries.ravel(), places.ravel(), starts), (row.size, misses.size))
    effects.eliminate_zeros()
    # That past has no equation of its own, only its usual spread.
    precision = effects @ effects.T + sparse.diags_array((row < lags).astype(float))
    means, variances = _solve_banded(sparse.coo_array(precision), -(effects @ misses.ravel()))

    last, mean, variance = column == width - 1, z[:, -1].copy(), np.zeros(count)
    mean[row[last]], variance[row[last]] = means[last], variances[last]
    return mean[lags:] * scale[-1] + centre[-1], variance[lags:] * scale[-1] ** 2


def _usable(series: Floats, most_lags: int) -> tuple[list[int], int] | None:
    """The series and lags that leave enough complete rows; the last series is always one."""
    gaps = np.isnan(series)
    own, last = gaps[:, -1], series.shape[1] - 1
    enough = max(FEWEST_ROWS, 0.1 * (~own).sum())
    lags = next((p for p in range(most_lags, -1, -1) if _complete(own, p).sum() >= enough), None)
    if lags is None:
        return None
    enough, columns = max(FEWEST_ROWS, 0.3 * _complete(own, lags).sum()), list[int]()
    for column in np.argsort(gaps[~own, :last].sum(axis=0), kind="stable").tolist():
        if _complete(own | gaps[:, column], lags).sum() >= enough:
            own, columns = own | gaps[:, column], [*columns, column]
    return [*sorted(columns), last], lags


def _complete(gaps: Bools, lags: int) -> Bools:
    """For each row from `lags` on, whether it and those before it are known."""
    count = max(gaps.size - lags, 0)
    complete: Bools = ~np.any([gaps[k : k + count] for k in range(lags + 1)], axis=0)
    return complete


def _equations(terms: Floats, width: int, lags: int) -> Floats:
    """A row for each series: the weights with which the terms add up to its ε."""
    count, size = terms.shape
    gram, weights = terms.T @ terms / count, np.zeros((width, size))
    for own, column in zip(weights, range(size - width, size), strict=True):
        chosen = _select(gram[: column + 1, : column + 1], count)
        own[chosen] = -np.linalg.solve(gram[np.ix_(chosen, chosen)], gram[chosen, column])
        own[column] = 1
        # The error of a prediction, which includes that of the weights (Akaike).
        variance = own @ gram @ own * (count + len(chosen)) / (count - len(chosen))
        own /= np.sqrt(max(variance, _ROUNDING))
    if lags:
        past = weights[:, -width * (lags + 1) : -width]
        companion = np.eye(width * lags, k=width)
        companion[-width:] = -np.linalg.solve(weights[:, -width:], past)
        shrink = _LARGEST_ROOT / max(np.abs(np.linalg.eigvals(companion)).max(), _LARGEST_ROOT)
        past *= np.repeat(shrink ** np.arange(lags, 0, -1), width)
    return weights


def _select(gram: Floats, count: int) -> list[int]:
    """The constant, and then the terms that explain the last one best, while they earn it."""
    left, chosen, best = gram.copy(), list[int](), 0
    while True:
        chosen.append(best)
        left -= np.outer(left[best], left[best] / left[best, best])
        spreads, spare = left.diagonal()[:-1], count - len(chosen) - 3
        gains = left[-1, :-1] ** 2 / np.where(spreads > 1e3 * _ROUNDING, spreads, np.inf)
        best, rest = int(gains.argmax()), left[-1, -1]
        if spare <= 0 or rest < _ROUNDING:
            return chosen
        if gains[best] <= -rest * np.expm1(-_PRICE_OF_A_TERM / spare):
            return chosen


def _solve_banded(matrix: sparse.coo_array, right: Floats) -> tuple[Floats, Floats]:
    """`matrix⁻¹ right` and the diagonal of `matrix⁻¹`, taking it as block tridiagonal."""
    size = max(int((matrix.col - matrix.row).max(initial=0)), 16)
    count = -(-right.size // size)
    rows = np.zeros((count * size, 2 * size))  # each diagonal block, and the one to its right
    padding = np.arange(right.size, count * size)
    rows[padding, padding % size] = 1
    columns = matrix.col - matrix.row // size * size
    rows[matrix.row[columns >= 0], columns[columns >= 0]] = matrix.data[columns >= 0]
    blocks = rows.reshape(count, size, 2 * size)
    x, diagonal = np.zeros((2, count, size))
    x.flat[: right.size] = right
    carried, pushed = np.zeros((size, size)), np.zeros(size)
    for block, own in zip(blocks, x, strict=True):
        inverse = np.asarray(np.linalg.inv(block[:, :size] - carried), np.float64)
        gain, own[:] = inverse @ block[:, size:], inverse @ (own - pushed)
        carried, pushed = block[:, size:].T @ gain, block[:, size:].T @ own
        block[:, :size], block[:, size:] = inverse, gain
    later, covariance = np.zeros(size), np.zeros((size, size))
    for number in reversed(range(count)):
        inverse, gain = blocks[number, :, :size], blocks[number, :, size:]
        later = x[number] = x[number] - gain @ later
        covariance = inverse + gain @ covariance @ gain.T
        diagonal[number] = covariance.diagonal()
    return x.ravel()[: right.size], diagonal.ravel()[: right.size].clip(0)
