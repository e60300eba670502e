"""What the coordinator holds: the boundary buses, and the areas' models of them put together."""

from collections import defaultdict
from typing import Any

import numpy as np
from msgspec import Struct
from scipy import sparse

from coblock import Status
from coblock.apps.estimation.model.observability import Equation, eliminate, unseen_change
from coblock.apps.estimation.solving.least_squares import LeastSquares, Singular
from coblock.apps.grid.ac import state_places
from coblock.extend import Bools, Floats, Halt, Ints, Payload, Run, listing


class Answer:
    """An area's reply, checked as it is read."""

    def __init__(self, area: str, payload: Payload) -> None:
        self._area, self._payload = area, payload

    def floats(self, key: str, *shape: int | None) -> Floats:
        return np.asarray(self._array(key, "fi", shape), np.float64)

    def ints(self, key: str, *shape: int | None) -> Ints:
        return np.asarray(self._array(key, "i", shape), np.int64)

    def _array(self, key: str, kinds: str, shape: tuple[int | None, ...]) -> Any:
        if self._payload.get("singular"):
            raise Singular
        value = self._payload.get(key)
        array = np.asarray(value if isinstance(value, np.ndarray | int | float) else None)
        fits = array.ndim == len(shape) and all(
            wanted in (None, size) for wanted, size in zip(shape, array.shape, strict=True)
        )
        if not fits or array.dtype.kind not in kinds:
            raise Halt(Status.AGENT_FAILED, f"Block {self._area!r} answered a malformed {key!r}.")
        if not np.isfinite(array).all():
            raise Singular
        return array


async def ask(run: Run, topic: str, questions: Payload | list[Payload]) -> list[Answer]:
    replies = await run.call(topic, questions)
    return [Answer(area, reply) for area, reply in zip(run.blocks, replies, strict=True)]


class Boundary(Struct, frozen=True):
    """Vectors run over the angle and magnitude of each boundary bus."""

    variables: Ints  # 2 × bus number, plus 1 for a magnitude
    places: list[Ints]  # each area's part of them
    held: Bools  # the reference angles of islands without a phasor meter
    flat: Floats
    frames: Floats  # by bus: how far the phasor meters' angles are turned from the case's
    least_sigma: float  # per unit: a tenth of what is usual for a power meter
    meters: int
    spare: int  # meters less unknowns


def boundary_of(surveys: list[Answer]) -> Boundary:
    own_buses = [survey.ints("buses", None) for survey in surveys]
    buses = np.unique(np.concatenate(own_buses))
    references, flat = np.zeros(buses.size, np.int64), np.zeros((buses.size, 2))
    places, turns = [], defaultdict[int, complex](complex)
    for survey, own in zip(surveys, own_buses, strict=True):
        at = np.searchsorted(buses, own)
        places.append(state_places(at))
        references[at] = survey.ints("references", own.size)
        flat[at] = survey.floats("flat", 2 * own.size).reshape(-1, 2)
        framed = survey.ints("framed", None)
        for reference, frame in zip(framed, survey.floats("frames", framed.size), strict=True):
            turns[int(reference)] += np.exp(1j * frame)
    frames = np.angle([turns.get(reference, 1) for reference in references.tolist()])
    flat[:, 0] += frames
    held = np.zeros((buses.size, 2), bool)
    held[:, 0] = (buses == references) & ~np.isin(buses, list(turns))
    meters, spare = (sum(int(s.ints(key)) for s in surveys) for key in ("meters", "spare"))
    variables = state_places(buses)
    spare += int(held.sum())
    magnitudes = np.concatenate([survey.floats("magnitude", None) for survey in surveys])
    least = 10 ** float(np.median(magnitudes.clip(-9, 9)) - 1) if magnitudes.size else 1.0
    return Boundary(variables, places, held.ravel(), flat.ravel(), frames, least, meters, spare)


async def unobservable(run: Run, boundary: Boundary, coupled: bool) -> Ints:
    """The variables that all areas' meters together leave open, in the AC or decoupled model."""
    equations: list[Equation] = [{v: 1} for v in boundary.variables[boundary.held].tolist()]
    for answer in await ask(run, "equations", {"coupled": coupled}):
        own: dict[int, Equation] = defaultdict(dict)
        for number, variable, value in answer.ints("equations", None, 3).tolist():
            own[number][variable] = value
        equations += own.values()
    variables = boundary.variables.tolist()
    mentioned = {variable for equation in equations for variable in equation}
    change = unseen_change(eliminate(equations)[0], mentioned.union(variables), {})
    vector = np.array([change[variable] for variable in variables], np.int64)
    questions = [{"change": vector[place], "coupled": coupled} for place in boundary.places]
    answers = await ask(run, "unseen", questions)
    return np.unique(np.concatenate([answer.ints("variables", None) for answer in answers]))


def unobservable_message(variables: Ints) -> str:
    return f"The system is unobservable: the meters do not fix {_named(variables, 'nor')}."


def weak_message(variables: Ints) -> str:
    return f"The meters fix only weakly {_named(variables, 'and')}."


def _named(variables: Ints, conjunction: str) -> str:
    parts = []
    for kind, what, meters in (
        (0, "angle", "p, p_flow or va"),
        (1, "magnitude", "q, q_flow or vm"),
    ):
        if (buses := variables[variables % 2 == kind] // 2).size:
            where = f"bus{'es' * (buses.size > 1)} {listing(buses, 12)}"
            parts.append(f"the voltage {what} at {where} (add {meters} meters there)")
    return f", {conjunction} ".join(parts)


class Joint:
    """The sum of the areas' quadratic models, and its minimiser."""

    def __init__(self, boundary: Boundary, models: list[Answer]) -> None:
        self._boundary, self._free = boundary, np.flatnonzero(~boundary.held)
        own_targets = [model.floats("targets", None) for model in models]
        blocks = [
            sparse.coo_array(model.floats("triangle", targets.size, place.size))
            for model, targets, place in zip(models, own_targets, boundary.places, strict=True)
        ]
        stacked, targets = sparse.block_diag(blocks, "coo"), np.concatenate(own_targets)
        places = stacked.row, np.concatenate(boundary.places)[stacked.col]
        matrix = sparse.csc_array((stacked.data, places), (targets.size, boundary.held.size))
        self._system = LeastSquares(matrix[:, self._free].tocoo())
        self.step = np.zeros(boundary.held.size)
        self.step[self._free], left = self._system.fit(targets)
        self.interior_step = max(float(model.floats("step")) for model in models)
        gains = [np.linalg.norm(targets - left), *(model.floats("gain") for model in models)]
        self.gain = float(
            np.linalg.norm(np.array(gains))
        )  # how far the steps move the readings, in σ

    def covariances(self) -> list[Floats]:
        """Of each area's boundary voltages, given the meters of all."""
        blocks = []
        for place in self._boundary.places:
            free = ~self._boundary.held[place]
            columns = np.searchsorted(self._free, place[free])
            blocks.append(np.zeros((place.size, place.size)))
            blocks[-1][np.ix_(free, free)] = self._system.covariance(columns)[0][columns]
        return blocks
