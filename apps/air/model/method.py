"""The network fit as a coordinator's method: two-block ADMM, stations against the penalty.

    z ← argmin penalty(z) + ρ‖z − w‖²        here, since the penalty is no one's secret
    θ ← argmin cost(θ) + ρ‖θ − (2z − w)‖²    at each station
    w ← w + θ − z                            with Anderson acceleration

It is a method, not blocks and couplings, because which coefficients are coupled is known only once
the stations have read their files. Several fits share each round: first the candidates for the
penalty, then the final fit, the fit without the held-out rows, and the pooled model.
Once they are done, the stations fill their gaps, for which they give and get only masked totals.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from numbers import Real

import numpy as np
from msgspec import Struct, ValidationError, convert, to_builtins
from msgspec.structs import replace

from coblock import InputError, Status
from coblock.apps.air.model.network import Network, build_network
from coblock.apps.air.model.same_hour import gather
from coblock.apps.air.model.station import Survey
from coblock.apps.air.record import EARLY, HELD_OUT, VALIDATION
from coblock.extend import Anderson, Floats, Halt, Ints, Method, Payload, Progress, Run, WarmStart

METHOD = "network-fit"
_CANDIDATES = (10.0 ** np.arange(-1, 6)).astype(np.float64)
_TUNING_TOL = 1e-4
_AS_GOOD = 1e-3  # of two penalties this close in validation error, the larger is the safer


class Fits(Struct, frozen=True):
    network: Network
    penalties: Floats  # for each fit; infinite for the pooled model
    parts: Ints
    w: Floats  # fits × stations × coefficients, like `z`
    z: Floats
    tuning: bool


class _Operators:
    """What the rounds of one set of fits have in common. It can be made anew at any time."""

    def __init__(self, fits: Fits, rho: float | None) -> None:
        network = fits.network
        # Each side of the split is matched best by a ρ near its own curvature.
        data = 0.1 * (network.rows[:, fits.parts].T + 1.0)
        ties = np.minimum(fits.penalties, 1e15)[:, None] * network.weights.sum(axis=1)
        self.rho = np.full(data.shape, rho) if rho else np.clip(ties, 0.1, data)
        self._smoothers = list(map(network.smoother, fits.penalties, self.rho))
        width = network.has.shape[1]
        self.accelerators = [Anderson(np.repeat(np.sqrt(own), width)) for own in self.rho]

    def smooth(self, w: Floats) -> Floats:
        z = np.zeros_like(w)
        for fit, smoother in enumerate(self._smoothers):
            for stations, columns, matrix in smoother:
                at = np.ix_(stations, columns)
                z[fit][at] = matrix @ w[fit][at]
        return z


@dataclass
class NetworkFit(Method[Fits]):
    penalty: float | None = None
    places: Mapping[str, Sequence[float]] = field(default_factory=dict)

    state_type = Fits
    from_totals = masked_by_default = True

    def __post_init__(self) -> None:
        penalty = self.penalty
        if penalty is not None and not (isinstance(penalty, Real) and 0 <= penalty <= 1e12):
            raise InputError(f"penalty must be a number from 0 to 1e12, not {penalty!r}.")
        self.name = METHOD if penalty is None else f"{METHOD} (penalty {penalty:g})"

    def setup(self, run: Run) -> None:
        self._operators: _Operators | None = None

    async def start(self, run: Run, warm: WarmStart | None) -> Fits:
        try:
            surveys = [convert(a.get("survey"), Survey) for a in await run.call("survey", {})]
        except ValidationError as error:
            raise Halt(Status.AGENT_FAILED, f"A station's survey is wrong: {error}.") from None
        network = build_network(run.blocks, surveys, self.places)
        if self.penalty is not None or len(surveys) == 1:
            return _final_fits(network, self.penalty or 0.0, np.zeros(network.has.shape))
        w = np.zeros((_CANDIDATES.size, *network.has.shape))
        return Fits(network, _CANDIDATES, np.full(_CANDIDATES.size, EARLY), w, w, True)

    async def step(self, run: Run, state: Fits) -> tuple[Fits, Progress]:
        operators = self._operators = self._operators or _Operators(state, run.rho)
        z = operators.smooth(state.w)
        extras = [{"rho": rho, "parts": state.parts} for rho in operators.rho.T]
        theta = np.zeros_like(z)
        answers = await _ask(run, "prox", state.network, 2 * z - state.w, extras)
        for station, has in enumerate(state.network.has):
            theta[:, station, has] = _numbers(run, answers, station, (len(z), has.sum()))

        size = np.maximum(np.abs([z, theta, state.z]).max(axis=(0, 2, 3)), 1e-300)
        apart = np.abs(theta - z).max(axis=(1, 2)) / size
        moved = np.abs(z - state.z).max(axis=(1, 2)) / size
        tol = max(_TUNING_TOL, run.tol) if state.tuning else run.tol
        w = state.w.copy()
        for fit in np.flatnonzero(apart > 1e-3 * tol):  # the others would only amplify rounding
            step = (theta[fit] - z[fit]).ravel()
            w[fit].flat = operators.accelerators[fit].advance(state.w[fit].ravel(), step)
        state, primal, dual = replace(state, w=w, z=z), apart.max(), moved.max()
        if max(primal, dual) > tol:
            return state, Progress(primal, dual, phase="tune" if state.tuning else "fit")
        if state.tuning:
            self._operators = None
            return await self._choose(run, state), Progress(primal, dual, phase="tune")
        message = f"Converged: both residuals are within {tol:g}."
        return state, Progress(primal, dual, Status.OPTIMAL, message, phase="fit")

    async def finish(self, run: Run, state: Fits, status: Status) -> Payload:
        if state.tuning:
            return {}
        network, penalty, final = state.network, float(state.penalties[0]), state.z[0]
        shares = [{"penalty": penalty * share} for share in network.roughness(final).tolist()]
        totals = await gather(run)
        await _ask(run, "conclude", network, state.z, shares)
        await run.total("fill", {"totals": totals, "misses": await run.total("misses", {})})
        models = [_in_own_units(network, station, own) for station, own in enumerate(final)]
        return {
            "penalty": penalty,
            "coefficients": dict(zip(network.stations, models, strict=True)),
            "blocks": list(run.blocks),
            "weights": network.weights,
            "by_distance": network.by_distance,
            "totals": 1 + len(totals.get("directions", ())) if totals else 0,
            "masked": run.masked,
        }

    async def _choose(self, run: Run, state: Fits) -> Fits:
        """The penalty with the least validation error, every station counting the same."""
        network = state.network
        answers = await _ask(run, "validate", network, state.z, [{}] * len(network.has))
        errors = [_numbers(run, answers, s, state.penalties.shape) for s in range(len(answers))]
        score = np.log(np.maximum(errors, 1e-12)).mean(axis=0)
        best = np.flatnonzero(score <= score.min() + _AS_GOOD)[-1]
        return _final_fits(network, state.penalties[best], state.z[best])


def _final_fits(network: Network, penalty: float, start: Floats) -> Fits:
    w, parts = np.array([start] * 3), np.array([HELD_OUT, VALIDATION, VALIDATION])
    return Fits(network, np.array([penalty, penalty, np.inf]), parts, w, np.zeros_like(w), False)


async def _ask(
    run: Run, topic: str, network: Network, coefficients: Floats, extras: list[Payload]
) -> list[Payload]:
    """Each station gets the scales and coefficients of its own covariates, and no others."""
    payloads = [
        {"scaling": to_builtins(network.scaling_of(s)), "coefficients": coefficients[:, s, has]}
        | extras[s]
        for s, has in enumerate(network.has)
    ]
    return await run.call(topic, payloads)


def _numbers(run: Run, answers: list[Payload], station: int, shape: tuple[int, ...]) -> Floats:
    numbers = answers[station].get("numbers")
    if (
        not isinstance(numbers, np.ndarray)
        or numbers.shape != shape
        or not np.isfinite(numbers).all()
    ):
        name = run.blocks[station]
        raise Halt(Status.AGENT_FAILED, f"Station {name!r} answered NaN or the wrong shape.")
    return numbers


def _in_own_units(network: Network, station: int, coefficients: Floats) -> dict[str, float]:
    scaling, own = network.scaling_of(station), coefficients[network.has[station]]
    slopes = own[1:] / scaling.scales
    intercept = float(scaling.target_mean + own[0] - slopes @ scaling.means)
    return {"(intercept)": intercept, **dict(zip(scaling.names, slopes.tolist(), strict=True))}
