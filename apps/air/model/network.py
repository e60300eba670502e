"""What the coordinator knows: which station has which covariate, their scales, and the ties."""

from collections.abc import Mapping, Sequence

import numpy as np
from msgspec import Struct

from coblock import InputError
from coblock.apps.air.covariates import SEASON, SEASONAL_PERIOD
from coblock.apps.air.model.station import Moments, Scaling, Survey
from coblock.extend import Bools, Floats, Ints, listing, suggestion


class Network(Struct, frozen=True):
    stations: list[str]
    scaling: Scaling  # of all covariates
    has: Bools  # stations × (the intercept, then each covariate)
    rows: Ints  # stations × parts
    weights: Floats  # stations × stations
    by_distance: bool

    def scaling_of(self, station: int) -> Scaling:
        own, whole = np.flatnonzero(self.has[station, 1:]), self.scaling
        return Scaling(
            [whole.names[i] for i in own],
            [whole.means[i] for i in own],
            [whole.scales[i] for i in own],
            whole.target_mean,
        )

    def roughness(self, coefficients: Floats) -> Floats:
        """Each station's half of `Σ w (θ_s − θ_t)²` over the covariates that both have."""
        return np.array(
            [
                weights @ ((coefficients - own) ** 2 * (self.has & has)).sum(axis=1) / 2
                for own, has, weights in zip(coefficients, self.has, self.weights, strict=True)
            ]
        )

    def smoother(self, penalty: float, rho: Floats) -> list[tuple[Ints, Ints, Floats]]:
        """The penalty's prox: each set of stations, the covariates of just them, a matrix."""
        patterns, which = np.unique(self.has.T, axis=0, return_inverse=True)
        maps = []
        for number, pattern in enumerate(patterns):
            members = np.flatnonzero(pattern)
            ties, own = self.weights[np.ix_(members, members)], rho[members]
            if np.isinf(penalty):
                matrix = np.tile(own / own.sum(), (members.size, 1))
            else:
                laplacian = np.diag(ties.sum(axis=1)) - ties
                matrix = np.linalg.solve(penalty * laplacian + np.diag(own), np.diag(own))
            maps.append((members, np.flatnonzero(which.ravel() == number), matrix))
        return maps


def build_network(
    blocks: Sequence[str], surveys: list[Survey], places: Mapping[str, Sequence[float]]
) -> Network:
    target = _pool([survey.target for survey in surveys])
    if not target.count:
        raise InputError("No station has a measurement of the target to fit.")
    periods = [survey.period for survey in surveys if survey.period and survey.target.count]
    seasonal = periods and max(end - start for start, end in periods) >= SEASONAL_PERIOD
    scaling = Scaling([], [], [], target.mean)
    # Only a station with measurements can say anything of a covariate.
    for name in sorted({n for survey in surveys if survey.target.count for n in survey.covariates}):
        moments = [m for survey in surveys if (m := survey.covariates.get(name))]
        pooled = _pool(moments) if moments else Moments(0, 0.0, 1.0)
        varies = pooled.variance > (1e-12 * pooled.mean) ** 2
        if varies and (seasonal or name not in SEASON):
            scaling.names.append(name)
            scaling.means.append(pooled.mean)
            scaling.scales.append(pooled.variance**0.5)
    has = np.array([[True, *(n in survey.covariates for n in scaling.names)] for survey in surveys])
    names = [survey.name for survey in surveys]
    located = _places(blocks, surveys, places)
    return Network(
        names if len(set(names)) == len(names) else list(blocks),
        scaling,
        has,
        np.array([survey.rows for survey in surveys]),
        _weights(len(names), located),
        located is not None,
    )


def _pool(parts: list[Moments]) -> Moments:
    count = sum(part.count for part in parts)
    mean = sum(part.count * part.mean for part in parts) / max(count, 1)
    squares = sum(part.count * (part.variance + (part.mean - mean) ** 2) for part in parts)
    return Moments(count, mean, squares / max(count, 1))


def _places(
    blocks: Sequence[str], surveys: list[Survey], given: Mapping[str, Sequence[float]]
) -> Floats | None:
    listed = {name.casefold(): place for name, place in given.items()}
    places = [
        listed.get(survey.name.casefold()) or listed.get(block.casefold()) or survey.place
        for block, survey in zip(blocks, surveys, strict=True)
    ]
    missing = [survey.name for survey, place in zip(surveys, places, strict=True) if not place]
    if missing and given:
        raise InputError(
            f"There are no coordinates for {listing(map(repr, missing))}: give them for all "
            f"stations or for none.{suggestion(missing[0], given)}"
        )
    return None if missing else np.array(places)


def _weights(count: int, places: Floats | None) -> Floats:
    """`1 / (1 + (d / d₀)²)`, d₀ the median distance to the nearest; a station's sum to about 1."""
    weights = 1 - np.eye(count)
    if places is not None:
        north, east = np.radians(places).T
        haversine = np.sin(np.subtract.outer(north, north) / 2) ** 2
        across = np.sin(np.subtract.outer(east, east) / 2) ** 2
        haversine += np.outer(np.cos(north), np.cos(north)) * across
        apart = np.arcsin(np.sqrt(np.clip(haversine, 0, 1)))
        usual = np.median(np.where(apart > 0, apart, np.inf).min(axis=1))
        weights /= 1 + (apart / usual) ** 2
    return weights * count / (weights.sum() or 1.0)
