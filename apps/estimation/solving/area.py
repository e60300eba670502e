"""An area as a block: it fits its interior to its own meters, for given boundary voltages."""

import hashlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial

import numpy as np

from coblock import InputError
from coblock.apps.estimation.model.meters import VA, MeterModel, Meters, P, units
from coblock.apps.estimation.model.observability import Equation, eliminate, unseen_change
from coblock.apps.estimation.model.subnetwork import Subnetwork
from coblock.apps.estimation.solving.fit import FIRST_DAMPING, Fit, longest, step_share
from coblock.apps.estimation.solving.least_squares import Singular
from coblock.apps.grid.ac import implausible, positions, state_places
from coblock.extend import Bools, Floats, Oracle, Payload, pack

_KINK = 3.0  # where a robust loss leaves the parabola, in standard deviations of a meter's residual
_CRITICAL = 1e-6  # a meter with less redundancy is checked by no other

_ITERATIONS = 15
_ASIDE = 1e-5  # not zero, so that setting meters aside cannot make the equations singular
_RIVAL = 0.02  # a meter left with this share of its redundancy was checked by suspects alone
_VAGUE = 1.0  # a standard deviation, in radians or per unit, that amounts to no knowledge


@dataclass(frozen=True)
class _Position:
    state: Floats
    residuals: Floats  # in σ
    fit: Fit


class Area(Oracle):
    """Every question carries all that its answer depends on; the last position is only a cache."""

    def __init__(self, subnetwork: Subnetwork, meters: Meters, remarks: Payload) -> None:
        """`remarks`, on how the meters were read, go into the solution as they are."""
        self._subnetwork, self._meters, self._remarks = subnetwork, meters, remarks
        self._model = MeterModel(subnetwork.network, meters)
        self._units = units(meters.kind, subnetwork.base_mva)
        self._inner, self._phasors = 2 * subnetwork.interior, meters.kind == VA
        self._variables = state_places(subnetwork.network.numbers)
        self._eliminations: dict[bool, tuple[dict[int, Equation], list[Equation]]] = {}
        own = pack([subnetwork.to_payload(), vars(meters)])
        self.fingerprint = hashlib.sha256(own).hexdigest()
        self.prepare({})

    def prepare(self, parameters: Mapping[str, Floats]) -> None:
        super().prepare(parameters)
        self._position: _Position | None = None
        self._weighting = b""
        self._aside: Bools = np.zeros(len(self._meters), bool)
        self._redundancy: Floats | None = None  # at the flat start, with every meter
        self._reviewed: Payload = {}

    def prox(self, target: Floats, rho: Floats, accuracy: float) -> Floats:
        raise InputError("An area answers only the method 'gauss-newton'.")

    def answer(self, topic: str, payload: Payload) -> Payload:
        topics = {
            "survey": self._survey,
            "equations": self._equations,
            "unseen": self._unseen,
            "model": self._reduced_model,
            "review": self._review,
        }
        if topic not in topics:
            return super().answer(topic, payload)
        try:
            with np.errstate(all="ignore"):
                return topics[topic](payload)
        except Singular:
            self._position = None
            return {"singular": True}

    def settle(self, solved: bool) -> Payload:
        if not solved or self._position is None:
            return {}
        owned, state = self._subnetwork.owned, self._position.state
        return {
            "buses": self._subnetwork.network.numbers[:owned],
            "vm": state[1 : 2 * owned : 2],
            "va": np.degrees(state[: 2 * owned : 2]),
            **self._remarks,
            **vars(self._meters),
            "estimate": self._meters.value - self._position.residuals * self._meters.sigma,
            "aside": self._aside,
            **self._reviewed,
        }

    def objective(self) -> float | None:
        if self._position is None:
            return None
        return float((self._position.residuals[~self._aside] ** 2).sum())

    def _survey(self, question: Payload) -> Payload:
        part, at = self._subnetwork, self._model.at[self._phasors]
        framed, island = np.unique(part.references[at], return_inverse=True)
        offsets = np.radians(self._meters.value[self._phasors]) - part.flat[2 * at]
        frames = np.arctan2(*(np.bincount(island, part(offsets)) for part in (np.sin, np.cos)))
        sigmas = (self._meters.sigma / self._units)[self._meters.kind >= P]
        return {
            "buses": part.network.numbers[part.interior :],
            "references": part.references[part.interior :],
            "flat": part.flat[self._inner :],
            "spare": len(self._meters) - 2 * part.owned,
            "meters": len(self._meters),
            "magnitude": np.log10([np.quantile(sigmas, 0.75)] if sigmas.size else []).round(),
            "framed": framed,
            "frames": frames.round(1),  # enough to tell where the angles wrap
        }

    def _eliminated(self, coupled: bool) -> tuple[dict[int, Equation], list[Equation]]:
        """The interior's pivots, and what the meters then say of the boundary."""
        if coupled not in self._eliminations:
            equations = self._model.coupled_structure() if coupled else self._model.structure()
            pivots, left = eliminate(equations, set(self._variables[self._inner :].tolist()))
            self._eliminations[coupled] = pivots, list(eliminate(left)[0].values())
        return self._eliminations[coupled]

    def _equations(self, question: Payload) -> Payload:
        terms = [
            (number, *term)
            for number, equation in enumerate(self._eliminated(question["coupled"])[1])
            for term in equation.items()
        ]
        return {"equations": np.array(terms, np.int64).reshape(-1, 3)}

    def _unseen(self, question: Payload) -> Payload:
        variables = self._variables.tolist()
        given = dict(zip(variables[self._inner :], question["change"].tolist(), strict=True))
        change = unseen_change(self._eliminated(question["coupled"])[0], variables, given)
        unseen = [v for v in variables[: 2 * self._subnetwork.owned] if change[v]]
        return {"variables": np.array(unseen, np.int64)}

    def _reduced_model(self, question: Payload) -> Payload:
        position = self._move(question)
        triangle, targets = position.fit.reduced()
        answer: Payload = {"triangle": triangle, "targets": targets}
        answer |= {"step": longest(position.fit.step), "gain": position.fit.gain}
        if question["loss"] != "squares":
            answer["outliers"] = np.flatnonzero(
                np.abs(position.residuals) * self._easing(question) > self._kinks()
            )
        return answer

    def _review(self, question: Payload) -> Payload:
        position, owned = self._move(question), self._subnetwork.owned
        variances, leverages = position.fit.uncertainty(question["covariance"])
        # Both are the variance of the residual: with the meter in the fit, and without it.
        eased = self._easing(question)
        residual_variance = np.where(
            self._aside, 1 + leverages / (_ASIDE * eased) ** 2, 1 - leverages
        )
        scores = np.abs(position.residuals) / np.sqrt(residual_variance.clip(_CRITICAL))
        scores[residual_variance < _CRITICAL] = 0
        before = np.zeros(residual_variance.size) if self._redundancy is None else self._redundancy
        rivals = (before > 0.01) & (residual_variance < _RIVAL * before) & (eased == 1)
        deviations = np.sqrt(variances[: 2 * owned])
        self._reviewed = {
            "vm_sigma": deviations[1::2],
            "va_sigma": np.degrees(deviations[::2]),
            "score": scores,
            "critical": (residual_variance < _CRITICAL) & (eased == 1),
            "rival": rivals,
        }
        counted = np.append(np.where(self._aside, 0, scores), 0)
        wrong = implausible(self._subnetwork.network, position.state)
        return {
            "worst": int(counted.argmax()),
            "score": float(counted.max()),
            "cleared": np.flatnonzero(self._aside & (scores <= question["threshold"])),
            "rivals": int(rivals.sum()),
            "vague": self._variables[: 2 * owned][deviations > _VAGUE],
            "implausible": self._subnetwork.network.numbers[wrong],
        }

    def _move(self, question: Payload) -> _Position:
        """To the question's boundary, and the best interior for it; or to the flat start."""
        boundary, eased, damping = question["boundary"], self._easing(question), question["damping"]
        if self._redundancy is None and question["flat_covariance"] is not None:
            flat = self._linearise(
                self._flat(question), eased, "squares", FIRST_DAMPING * bool(damping)
            )
            self._redundancy = 1 - flat.fit.uncertainty(question["flat_covariance"])[1]
        self._aside = np.isin(np.arange(len(self._meters)), question["aside"])
        scale = np.where(self._aside, _ASIDE * eased, eased if question["eased"] else 1.0)
        linearise = partial(self._linearise, scale=scale, loss=question["loss"], damping=damping)
        self._reviewed, weighting = {}, pack([question["loss"], scale, damping])
        here = self._position
        if here is None or boundary is None:
            here = linearise(self._flat(question))
        elif weighting != self._weighting:
            here = linearise(here.state)
        if boundary is not None:
            if (change := boundary - here.state[self._inner :]).any():
                interior = here.state[: self._inner] + here.fit.step_for(change)
                interior[1::2] = interior[1::2].clip(0.5, 1.5)
                here = linearise(np.append(interior, boundary))
            here = self._descend(here, linearise, question["accuracy"])
        self._position, self._weighting = here, weighting
        return here

    def _descend(
        self, here: _Position, linearise: Callable[[Floats], _Position], accuracy: float
    ) -> _Position:
        share, last_step = 1.0, np.zeros(self._inner)
        for _ in range(_ITERATIONS):
            if longest(here.fit.step) <= accuracy:
                break
            share, last_step = step_share(here.fit.step, last_step, share), here.fit.step
            state = here.state.copy()
            state[: self._inner] += share * last_step
            here = linearise(state)
        return here

    def _flat(self, question: Payload) -> Floats:
        part, state = self._subnetwork, self._subnetwork.flat.copy()
        state[::2] += question["frames"][
            positions(part.references[part.interior :], part.references)
        ]
        return state

    def _easing(self, question: Payload) -> Floats:
        """Factors that loosen the power meters that claim to be far more exact than is usual."""
        exactness = self._meters.sigma / self._units / question["least_sigma"]
        return np.where(self._meters.kind >= P, exactness.clip(max=1), 1.0)

    def _kinks(self) -> Floats:
        """Scaled by leverage, after Schweppe, or a meter with much of it could drag the fit."""
        assert self._redundancy is not None
        return np.asarray(_KINK * np.sqrt(self._redundancy.clip(1e-4)))

    def _linearise(self, state: Floats, scale: Floats, loss: str, damping: float) -> _Position:
        readings, slopes = self._model(state)
        misses = self._meters.value - readings * self._units
        misses[self._phasors] = (misses[self._phasors] + 180) % 360 - 180
        residuals = misses / self._meters.sigma
        if loss != "squares":
            within = self._kinks() / np.abs(scale * residuals).clip(self._kinks())
            scale = scale * (np.sqrt(within) if loss == "huber" else within)
        slopes *= (scale * self._units / self._meters.sigma)[self._model.pattern[0]]
        held = np.full(2 * self._subnetwork.owned if damping else 0, damping)
        fit = Fit(scale * residuals, slopes, self._model.pattern, self._inner, state.size, held)
        return _Position(state, residuals, fit)
