"""Gauss-Newton on the boundary voltages.

Each round, every area fits its interior to the boundary that it is sent, and answers with a
quadratic model of its cost in those voltages. The coordinator steps to the minimum of their sum.

A robust run starts under Huber's loss. That may spread one error over several meters, so a loss
with logarithmic tails follows, which gathers it. The outliers are then set aside and the rest
fitted; whenever that has converged, a review of the normalised residuals may move meters in or out.

Where only the coupling of active and reactive power fixes a voltage, the equations can be singular
at the flat start. The steps are then damped, and less so each round.
"""

from dataclasses import dataclass
from statistics import NormalDist

import numpy as np
from msgspec import Struct, field
from msgspec.structs import replace

from coblock import Status
from coblock.apps.estimation.solving.boundary import (
    Answer,
    Boundary,
    Joint,
    ask,
    boundary_of,
    unobservable,
    unobservable_message,
    weak_message,
)
from coblock.apps.estimation.solving.fit import FIRST_DAMPING, LAST_DAMPING, longest, step_share
from coblock.apps.estimation.solving.least_squares import Singular
from coblock.extend import Floats, Halt, Ints, Method, Payload, Progress, Run, WarmStart, listing

_FALSE_ALARMS = 0.01  # the chance that some meter is named when all are sound
_MARGIN = 0.1  # an interior voltage can move further than the boundary that it follows
_ROBUST_ROUNDS, _ROBUST_GAIN = 30, 0.1  # those phases only have to tell the outliers apart
_EASED_STEP = 1e-3
_STALL_ROUNDS = 40
_DAMPING_LEFT = 0.5  # after each round
_NONE: Ints = np.empty(0, np.int64)
_CHECK_DATA = "Check the meters' units and signs, and the branches' status"


class State(Struct, frozen=True):
    boundary: Boundary
    unobservable: Ints
    voltages: Floats
    step: Floats
    aside: list[Ints]  # by area, the places of meters in its own list
    pardoned: list[Ints]  # a meter is taken back once only, so that reviews come to an end
    flat_covariances: list[Floats] = []
    covariances: list[Floats] = []  # of the last review, if that ended the run
    worst: tuple[int, int] | None = None  # area and place of a meter that failed that review
    loss: str = "squares"
    eased: bool = True  # far from the solution, near-exact meters would throw the steps off
    share: float = 1.0
    accuracy: float = np.inf
    least: float = np.inf  # the shortest step of this phase...
    waited: int = 0  # ...and the rounds since; under a robust loss, all the rounds
    started: bool = False
    weak: Ints = field(default_factory=lambda: _NONE)  # fixed by the AC model, not the decoupled
    damping: float = 0.0


@dataclass
class GaussNewton(Method[State]):
    robust: bool = False

    state_type = State

    def __post_init__(self) -> None:
        self.name = "robust-gauss-newton" if self.robust else "gauss-newton"

    async def start(self, run: Run, warm: WarmStart | None) -> State:
        try:
            surveys = await ask(run, "survey", {})
            boundary = boundary_of(surveys)
            weak = await unobservable(run, boundary, coupled=False)
            unseen = await unobservable(run, boundary, coupled=True) if weak.size else weak
        except Singular:
            raise Halt(Status.AGENT_FAILED, "An area's survey holds NaN or infinity.") from None
        nothing = [_NONE] * len(surveys)
        state = State(boundary, unseen, boundary.flat, 0 * boundary.flat, nothing, nothing)
        return replace(state, weak=weak, damping=FIRST_DAMPING) if weak.size else state

    async def step(self, run: Run, state: State) -> tuple[State, Progress]:
        if state.unobservable.size:
            raise Halt(Status.INFEASIBLE, unobservable_message(state.unobservable))
        try:
            return await self._step(run, state)
        except Singular:
            raise Halt(
                Status.STALLED, f"The equations became singular. {self._advice(state)}"
            ) from None

    async def finish(self, run: Run, state: State, status: Status) -> Payload:
        if state.covariances:  # again, for an area that was restarted since
            await self._ask_review(run, state)
        details: Payload = {
            "unobservable": np.unique(state.unobservable // 2),
            "weak": np.setdiff1d(state.weak // 2, state.unobservable // 2),
            "threshold": _threshold(state),
            "degrees_of_freedom": state.boundary.spare - sum(map(len, state.aside)),
        }
        if state.worst:
            details["worst"] = {"area": run.blocks[state.worst[0]], "place": state.worst[1]}
        return details

    async def _step(self, run: Run, state: State) -> tuple[State, Progress]:
        models = await ask(run, "model", _questions(state))
        joint = Joint(state.boundary, models)
        size = max(longest(joint.step), joint.interior_step)
        progress = Progress(longest(joint.step), joint.interior_step, phase=state.loss)
        if self.robust and not state.flat_covariances:
            return replace(state, flat_covariances=joint.covariances(), loss="huber"), progress
        robust = state.loss != "squares"
        if (
            robust
            and state.started
            and (joint.gain < _ROBUST_GAIN or state.waited > _ROBUST_ROUNDS)
        ):
            if state.loss == "huber":
                return _afresh(state, state.aside, "logarithm"), progress
            return _afresh(state, [model.ints("outliers", None) for model in models]), progress
        # Steps that shrink by the factor q add up to 1 / (1 − q) times the first.
        rate = min(size / state.least, 0.99) if state.least else 0.0
        damped = state.damping > LAST_DAMPING
        if not state.eased and not damped and size <= _MARGIN * run.tol * (1 - rate):
            return await self._review(
                run, replace(state, covariances=joint.covariances()), progress
            )
        if state.waited > _STALL_ROUNDS:
            if state.weak.size:  # noisy readings may fit no state where the meters lose their grip
                reviews = await self._ask_review(
                    run, replace(state, covariances=joint.covariances())
                )
                if (vague := _gather(reviews, "vague")).size:
                    return _too_inexact(state, vague, progress)
            stuck = f"The steps stopped shrinking at {state.least:.1e}. "
            advice = "Allow a larger tolerance." if state.least < 1e-7 else self._advice(state)
            return state, _ending(progress, Status.STALLED, stuck + advice)
        share = step_share(joint.step, state.step, state.share)
        if state.eased and state.started and not robust and size < _EASED_STEP:
            state = replace(state, eased=False, least=np.inf)
        better = (size < state.least or damped) and not robust
        return replace(
            state,
            voltages=state.voltages + share * joint.step,
            step=joint.step,
            share=share,
            accuracy=min(0.05 * size, 0.02),
            least=size if better else state.least,
            waited=0 if better else state.waited + 1,
            started=True,
            damping=max(state.damping * _DAMPING_LEFT, LAST_DAMPING) if damped else state.damping,
        ), progress

    async def _review(self, run: Run, state: State, progress: Progress) -> tuple[State, Progress]:
        reviews = await self._ask_review(run, state)
        scores = [float(review.floats("score")) for review in reviews]
        area = int(np.argmax(scores))
        worst = (
            (area, int(reviews[area].ints("worst"))) if scores[area] > _threshold(state) else None
        )
        if self.robust:
            cleared = [
                np.setdiff1d(review.ints("cleared", None), before)
                for review, before in zip(reviews, state.pardoned, strict=True)
            ]
            if any(own.size for own in cleared):
                pardoned = list(map(np.union1d, state.pardoned, cleared))
                aside = list(map(np.setdiff1d, state.aside, cleared))
                return _afresh(replace(state, pardoned=pardoned), aside), progress
            if (count := sum(map(len, state.aside))) > max(state.boundary.spare / 2, 1):
                many = f"{count} of {state.boundary.meters} meters disagree with the rest"
                message = f"{many}: too many to name. {_CHECK_DATA}, and the sigmas."
                return state, _ending(progress, Status.STALLED, message)
            if worst:
                aside = list(state.aside)
                aside[area] = np.append(aside[area], worst[1])
                return _afresh(state, aside), progress
        if (vague := _gather(reviews, "vague")).size:
            return _too_inexact(state, vague, progress)
        if (wrong := _gather(reviews, "implausible")).size:
            message = (
                f"The fit ended at voltages that no grid runs at, near buses {listing(wrong)}."
            )
            return state, _ending(progress, Status.STALLED, f"{message} {self._advice(state)}")
        return replace(state, worst=worst), _ending(
            progress, Status.OPTIMAL, _verdict(state, reviews, scores[area])
        )

    async def _ask_review(self, run: Run, state: State) -> list[Answer]:
        questions = [
            question | {"covariance": covariance, "threshold": _threshold(state)}
            for question, covariance in zip(_questions(state), state.covariances, strict=True)
        ]
        return await ask(run, "review", questions)

    def _advice(self, state: State) -> str:
        if state.weak.size:
            return weak_message(state.weak)
        return f"{_CHECK_DATA}{'' if self.robust else ', or try --robust'}."


def _questions(state: State) -> list[Payload]:
    return [
        {
            "boundary": state.voltages[place] if state.started else None,
            "frames": state.boundary.frames[place[::2] // 2],
            "accuracy": state.accuracy,
            "loss": state.loss,
            "eased": state.eased,
            "damping": state.damping,
            "least_sigma": state.boundary.least_sigma,
            "aside": state.aside[area],
            "flat_covariance": state.flat_covariances[area] if state.flat_covariances else None,
        }
        for area, place in enumerate(state.boundary.places)
    ]


def _afresh(state: State, aside: list[Ints], loss: str = "squares") -> State:
    """A new phase, from the same voltages."""
    return replace(
        state, aside=aside, loss=loss, covariances=[], step=0 * state.step, least=np.inf, waited=0
    )


def _threshold(state: State) -> float:
    return -NormalDist().inv_cdf(_FALSE_ALARMS / (2 * max(state.boundary.meters, 1)))


def _gather(reviews: list[Answer], key: str) -> Ints:
    return np.unique(np.concatenate([review.ints(key, None) for review in reviews]))


def _ending(progress: Progress, status: Status, message: str) -> Progress:
    return Progress(progress.primal, progress.dual, status, message, phase=progress.phase)


def _too_inexact(state: State, vague: Ints, progress: Progress) -> tuple[State, Progress]:
    message = f"{unobservable_message(vague)} Those that could are too inexact."
    return replace(state, unobservable=vague), _ending(progress, Status.INFEASIBLE, message)


def _verdict(state: State, reviews: list[Answer], worst_score: float) -> str:
    if worst_score > _threshold(state):
        return (
            f"The meters disagree: one is off by {worst_score:.3g} standard deviations, and bends "
            "this estimate. Use --robust to name the bad ones and leave them out."
        )
    if not (count := sum(map(len, state.aside))):
        doubt = f" {weak_message(state.weak)} Other values may fit as well." * bool(state.weak.size)
        return f"The meters agree with the estimate.{doubt}"
    verdict = f"{count} suspect meter{' was' if count == 1 else 's were'} left out."
    if rivals := sum(int(review.ints("rivals")) for review in reviews):
        verdict += f" The fault could as well lie with {rivals} more, that only suspects check."
    return verdict
