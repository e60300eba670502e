"""A station. It answers with coefficients, fitted in closed form, and adds to hourly totals."""

from hashlib import sha256

import numpy as np
from msgspec import Struct, convert, to_builtins

from coblock.apps.air.model.filling import fill
from coblock.apps.air.model.same_hour import Clock, Share, size_of
from coblock.apps.air.record import EARLY, HELD_OUT, VALIDATION, Record
from coblock.extend import BlockError, Floats, Oracle, Payload

RIDGE = 0.01  # on all but the intercept: just enough to make the fit unique
_OWN_RIDGES = RIDGE * 10.0 ** np.arange(7)  # from which a station alone would choose
_BORROWED_ROWS = 5  # the weight of the network's error in that of a station with few readings


class Moments(Struct, frozen=True):
    count: int
    mean: float
    variance: float


class Survey(Struct, frozen=True):
    """What a station tells of itself before the fit."""

    name: str
    target: Moments  # of the rows that are not held out
    covariates: dict[str, Moments | None]  # None for those that are not to be scaled
    rows: list[int]  # measured, up to and with each part
    period: list[int] | None
    place: list[float] | None


class Scaling(Struct, frozen=True):
    """The covariates that a station is to use, and the network's mean and scale of each."""

    names: list[str]
    means: list[float]
    scales: list[float]
    target_mean: float


class _Fit:
    """The rows under one scaling. The first coefficient is the intercept."""

    def __init__(self, record: Record, scaling: Scaling) -> None:
        self.scaling, self._record = scaling, record
        self._y = record.measured - scaling.target_mean
        scaled = zip(scaling.names, scaling.means, scaling.scales, strict=True)
        columns = [(record.covariates[name] - mean) / scale for name, mean, scale in scaled]
        self.x = np.column_stack([np.ones(self._y.size), *columns])
        self._known = ~np.isnan(self._y)
        self.ridged = np.diag(np.minimum(np.arange(self.x.shape[1]), 1.0))
        used = [self._known & (record.parts == part) for part in (EARLY, VALIDATION, HELD_OUT)]
        self.grams = np.cumsum([self.x[rows].T @ self.x[rows] for rows in used], axis=0)
        self.moments = np.cumsum([self.x[rows].T @ self._y[rows] for rows in used], axis=0)

    def error(self, coefficients: Floats, part: int) -> Floats:
        """The root mean square over one part, for each row of coefficients; NaN if it is empty."""
        rows = self._known & (self._record.parts == part)
        misses = coefficients @ self.x[rows].T - self._y[rows]
        mean_square: Floats = (misses**2).sum(axis=1) / (rows.sum() or np.nan)
        return np.sqrt(mean_square)

    def alone(self) -> Floats:
        """The best that the station could do by itself: ridge regression, tuned on its own rows."""
        if not self.grams[EARLY, 0, 0]:
            return np.full(self.x.shape[1], np.nan)

        def fit(ridge: float, part: int) -> Floats:
            return np.linalg.solve(self.grams[part] + ridge * self.ridged, self.moments[part])

        errors = self.error(np.array([fit(ridge, EARLY) for ridge in _OWN_RIDGES]), VALIDATION)
        return fit(_OWN_RIDGES[np.nan_to_num(errors).argmin()], VALIDATION)

    def cost(self, coefficients: Floats) -> float:
        misses = (self.x @ coefficients - self._y)[self._known]
        return float(misses @ misses + RIDGE * coefficients[1:] @ coefficients[1:])


class Station(Oracle):
    public_topics = ("survey", "clock", "prox", "validate", "conclude")

    def __init__(self, record: Record) -> None:
        self._record = record
        digest = sha256(repr(list(record.covariates)).encode())
        for values in (record.measured, record.parts, *record.covariates.values()):
            digest.update(values.tobytes())
        self.fingerprint = digest.hexdigest()
        self._fit: _Fit | None = None
        self._solution: Payload = {}

    def forget(self) -> None:
        self._fit, self._solution = None, {}

    def prox(self, target: Floats, rho: Floats, accuracy: float) -> Floats:
        raise BlockError("a station answers only the method 'network-fit'")

    def answer(self, topic: str, payload: Payload) -> Payload:
        if topic == "survey":
            return {"survey": to_builtins(self._survey())}
        if topic == "clock":
            return {"clock": to_builtins(Clock.of(self._record))}
        scaling = convert(payload["scaling"], Scaling)
        if self._fit is None or self._fit.scaling != scaling:
            self._fit = _Fit(self._record, scaling)
        fit, given = self._fit, payload["coefficients"]
        if topic == "prox":  # for each row: argmin cost(θ) + ρ‖θ − given‖², on its parts
            rho, parts = payload["rho"][:, None], payload["parts"]
            matrices = (
                fit.grams[parts] + RIDGE * fit.ridged + rho[..., None] * np.eye(given.shape[1])
            )
            sides = fit.moments[parts] + rho * given
            return {"numbers": np.linalg.solve(matrices, sides[..., None])[..., 0]}
        if topic == "validate":  # only how the candidates compare
            errors = np.nan_to_num(fit.error(given, VALIDATION))
            return {"numbers": errors / (errors.max() or 1.0)}
        self._conclude(fit, given, payload["penalty"])
        return {}

    def summand_size(self, topic: str, payload: Payload) -> int:
        return (
            {"misses": 2, "fill": 0}[topic]
            if topic in ("misses", "fill")
            else size_of(topic, payload)
        )

    def summand(self, topic: str, payload: Payload) -> Floats:
        if topic == "misses":
            return self._misses()
        if topic == "fill":
            self._fill(payload["totals"], payload["misses"])
            return np.empty(0)
        return Share(self._record, payload).summand(topic)

    def settle(self, solved: bool) -> Payload:
        return self._solution if solved and "filled" in self._solution else {}

    def objective(self) -> float | None:
        return self._solution.get("cost")

    def _survey(self) -> Survey:
        record = self._record
        known = ~np.isnan(record.measured)
        return Survey(
            record.name,
            _moments(record.measured[known & (record.parts != HELD_OUT)]),
            {
                name: None if name in record.unscaled else _moments(values)
                for name, values in record.covariates.items()
            },
            np.cumsum(np.bincount(record.parts[known], minlength=3)).tolist(),
            None if record.time is None else [int(record.time[0]), int(record.time[-1])],
            record.place,
        )

    def _conclude(self, fit: _Fit, coefficients: Floats, penalty: float) -> None:
        record, (final, network, pooled) = self._record, coefficients
        errors = fit.error(np.array([network, fit.alone(), pooled]), HELD_OUT)
        predicted = np.where(record.parts == HELD_OUT, fit.x @ network, np.nan)
        self._solution = {
            "time": record.time,
            "lines": record.lines,
            "measured": record.measured,
            "predicted": fit.x @ final + fit.scaling.target_mean,
            "held_out": predicted + fit.scaling.target_mean,
            "errors": dict(zip(("network", "alone", "pooled"), errors.tolist(), strict=True)),
            "filled_covariates": record.filled_covariates,
            "ignored": record.ignored,
            "place": record.place,
            "read_as": record.read_as,
            "notes": record.notes,
            **record.about,
            "cost": fit.cost(final) + penalty,
        }

    def _misses(self) -> Floats:
        """The final regression's sum of squared errors, and the number of readings."""
        if not self._solution:  # restarted, so the coordinator asks again
            return np.zeros(2)
        # A prediction that is NaN must spoil the total, or the others' share could be had alone.
        known = ~np.isnan(self._record.measured)
        misses = (self._solution["predicted"] - self._record.measured)[known]
        return np.array([misses @ misses, misses.size])

    def _fill(self, totals: Payload, all_misses: Floats) -> None:
        if not self._solution or self._fit is None:  # restarted, so the coordinator asks again
            return
        record, (squares, count) = self._record, self._misses()
        others = Share(record, totals).others() if totals else np.zeros((record.lines.size, 0))
        squares += _BORROWED_ROWS * all_misses[0] / max(all_misses[1], 1)
        sigma = float(np.sqrt(squares / (max(count - self._fit.x.shape[1], 0) + _BORROWED_ROWS)))
        usual = self._fit.scaling.target_mean
        found = fill(record, others, self._solution["predicted"], sigma, usual)
        self._solution |= {
            "filled": found.filled,
            "sigma": found.sigma,
            "gap_errors": found.errors,
            "trial_rows": found.trial_rows,
        }


def _moments(values: Floats) -> Moments:
    if not values.size:
        return Moments(0, 0.0, 0.0)
    return Moments(values.size, float(values.mean()), float(values.var()))
