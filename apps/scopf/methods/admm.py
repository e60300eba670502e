"""Method "admm": the paper's distributed SCOPF, with a block and a penalty for each contingency.

Its three updates are written on `w = dispatch + μ`, a row an outage, so that they can be
accelerated. An outage takes part only once screening has found it insecure, and until it is idle.
"""

import numpy as np
from msgspec import Struct
from msgspec.structs import replace

from coblock import Status
from coblock.apps.scopf.methods.benders import Benders, BendersState
from coblock.apps.scopf.subproblems.blocks import SINGLE_PREFIX
from coblock.extend import Anderson, Floats, Ints, Method, Payload, Progress, Run, WarmStart

# Cuts take over at this residual, or after so many rounds: from there they are far quicker.
_POLISH_RESIDUAL, _POLISH_ROUNDS = 1e-4, 50
_DEFAULT_RHO = 0.1  # per MW²


class Consensus(Struct, frozen=True):
    planes: BendersState  # its query is the latest dispatch
    active: Ints
    w: Floats
    rho: Floats
    rounds: int = 0
    next_tuning: int = 3
    polishing: bool = False
    feasible: bool = False  # cuts have shown that a secure dispatch exists


class Admm(Method[Consensus]):
    name, state_type = "admm", Consensus

    def __init__(self, options: Payload) -> None:
        self._cuts, self._soft = Benders(options), options["soft"]
        self._polish = options.get("polish", True)

    def setup(self, run: Run) -> None:
        self._cuts.setup(run)
        self._anderson: Anderson | None = None

    async def start(self, run: Run, warm: WarmStart | None) -> Consensus:
        planes = await self._cuts.start(run, warm)
        return Consensus(
            planes, np.empty(0, np.int64), np.empty((0, planes.query.size)), np.empty(0)
        )

    async def step(self, run: Run, state: Consensus) -> tuple[Consensus, Progress]:
        if state.polishing:
            return await self._cut(run, state)
        before, state = state.active.size, await self._screen(run, state)
        state, primal, dual = await self._update(run, state) if state.active.size else (state, 0, 0)
        state = replace(state, rounds=state.rounds + 1)
        residual = max(primal, dual) if state.active.size == before else np.inf
        progress = Progress(
            primal, dual, figures={"active_outages": state.active.size}, phase="admm"
        )
        overdue = state.rounds >= _POLISH_ROUNDS
        if self._polish:
            return replace(state, polishing=overdue or residual <= _POLISH_RESIDUAL), progress
        if residual <= run.tol and await self._is_secure(run, state):
            message = f"The residuals are within {run.tol:g}, and each outage studied was checked."
            return state, Progress(primal, dual, Status.OPTIMAL, message, progress.figures, "admm")
        return replace(state, polishing=overdue and not state.feasible), progress

    async def finish(self, run: Run, state: Consensus, status: Status) -> Payload:
        planes = state.planes if state.polishing else replace(state.planes, best=None, bound=None)
        priced = self._polish and state.polishing
        return await self._cuts.conclude(run, planes, status, priced) | {
            "admm_rounds": state.rounds
        }

    async def _screen(self, run: Run, state: Consensus) -> Consensus:
        dispatch, question = (
            state.planes.query,
            {"dispatch": state.planes.query, "skip": state.active},
        )
        found = [
            answer["insecure"] for answer in await run.call("screen", question, self._cuts.groups)
        ]
        new = np.setdiff1d(np.concatenate([state.active, *found]), state.active)
        if not new.size:
            return state
        self._anderson = None
        usual = np.median(state.rho) if state.rho.size else run.rho or _DEFAULT_RHO
        return replace(
            state,
            active=np.append(state.active, new),
            w=np.vstack([state.w, np.tile(dispatch, (new.size, 1))]),
            rho=np.append(state.rho, np.full(new.size, usual)),
        )

    async def _update(self, run: Run, state: Consensus) -> tuple[Consensus, float, float]:
        w, rho, units = state.w, state.rho[:, None], state.w.shape[1]
        numbers = run.numbers(f"{SINGLE_PREFIX}{number + 1}" for number in state.active)
        order, wishes = np.argsort(numbers), np.empty_like(w)
        weights = np.repeat(rho[order], units)
        wishes[order] = (await run.prox(w[order].ravel(), weights, run.select(numbers))).reshape(
            -1, units
        )
        mu = w - wishes
        target = (rho * (wishes - mu)).sum(axis=0) / rho.sum()
        dispatch = await run.prox(target, np.full(units, rho.sum()), self._cuts.base)
        step = dispatch - wishes

        # The base block's price and the outages' differ by Σ ρ step.
        size = max(float(np.linalg.norm(dispatch)), 1.0)
        price = max(float(np.linalg.norm(rho * mu)), 1e-3 * size * float(rho.min()))
        primal = float(np.linalg.norm(step, axis=1).max()) / size
        dual = float(np.linalg.norm((rho * step).sum(axis=0))) / price
        self._anderson = self._anderson or Anderson(np.repeat(np.sqrt(rho), units), 20)
        ahead = self._anderson.advance(w.ravel(), step.ravel()).reshape(w.shape)
        if self._anderson.undone:
            return replace(state, w=ahead), primal, dual
        state = replace(state, w=ahead, planes=replace(state.planes, query=dispatch))
        if state.rounds >= state.next_tuning:
            state = self._tune(state, mu, np.sqrt((primal + 1e-12) / (dual + 1e-12)))
        return state, primal, dual

    def _tune(self, state: Consensus, mu: Floats, imbalance: float) -> Consensus:
        """Drop the idle outages, balance the residuals, and give the dearer outages more weight."""
        state = replace(state, next_tuning=state.rounds + max(3, state.rounds // 2))
        dispatch, norms = state.planes.query, np.linalg.norm(mu, axis=1)
        busy = norms > 1e-7 * np.linalg.norm(dispatch)
        if not busy.any():
            return state
        price, rho = (state.rho * norms)[busy], state.rho[busy]
        level = np.exp(np.log(rho).mean()) * np.clip(imbalance, 0.1, 10)
        wanted = level * np.clip(np.sqrt(price / np.exp(np.log(price).mean())), 0.1, 10)
        wanted = np.clip(wanted, 1e-6, 1e6)
        if busy.all() and np.abs(np.log(wanted / rho)).max() < np.log(3):
            return state
        self._anderson = None
        w = dispatch + mu[busy] * (rho / wanted)[:, None]
        return replace(state, active=state.active[busy], w=w, rho=wanted)

    async def _is_secure(self, run: Run, state: Consensus) -> bool:
        dispatch = state.planes.query
        answers = await run.call("assess", {"dispatch": dispatch}, self._cuts.groups)
        insecure = {cut["outage"] for answer in answers for cut in answer["cuts"]}
        worst = max(max(a["shortage"], a["worst"] * (not self._soft)) for a in answers)
        return (
            insecure <= set(state.active.tolist())
            and worst <= 0.1 * run.tol * np.abs(dispatch).sum()
        )

    async def _cut(self, run: Run, state: Consensus) -> tuple[Consensus, Progress]:
        """Finish exactly; or, without polish, only make sure that there is something to find."""
        planes = state.planes if state.planes.rounds else replace(state.planes, at_optimum=False)
        planes, progress = await self._cuts.step(run, planes)
        if self._polish or progress.status != Status.OPTIMAL:
            return replace(state, planes=planes), progress
        resumed = BendersState(planes.query, rounds=planes.rounds)
        going_on = Progress(progress.primal, progress.dual, phase=progress.phase)
        return replace(state, planes=resumed, polishing=False, feasible=True), going_on
