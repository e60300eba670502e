"""Algorithm 6: all blocks at once, each held back by `½‖x_i − x_i^k‖²_{P_i}`.

The condition on P_i and the adaptive rule are from Deng, Lai, Peng and Yin, "Parallel multi-block
ADMM with o(1/k) convergence". Their N is here the most blocks on any row that block i touches.
"""

from dataclasses import dataclass

import numpy as np
from msgspec.structs import replace

from coblock.coordinator.methods.paper.equations import EquationMethod, Iterate
from coblock.coordinator.run.open import Point, Run
from coblock.coordinator.settings import check_between
from coblock.protocols.arrays import Floats
from coblock.protocols.entrywise.products import dot
from coblock.protocols.errors import InputError
from coblock.protocols.wire.messages import Proximal, ProximalKind

_DESCENT_MARGIN = 1e-3


@dataclass
class ProximalJacobian(EquationMethod):
    gamma: float = 1.0
    proximal: str = "coupled"  # P_i is τ A_iᵀA_i; "identity": τ I; "own": τ × the block's matrix
    tau: float | None = None  # None: large enough to be safe, or for "own", 1
    adaptive: bool = False  # start τ small, and double it whenever a round fails to descend

    name = "proximal-jacobian"

    def __post_init__(self) -> None:
        check_between("gamma", self.gamma, 0, 2)
        if self.tau is not None:
            check_between("tau", self.tau, 0, np.inf)
        if self.proximal not in ("coupled", "identity", "own"):
            choices = "'coupled', 'identity' or 'own'"
            raise InputError(f"proximal must be {choices}, not {self.proximal!r}.")

    def setup(self, run: Run) -> None:
        super().setup(run)
        equations, layout = self.equations, run.layout
        crowd = np.bincount(equations.equation) + equations.free[equations.row]
        own_crowd = np.zeros(layout.rows)
        np.maximum.at(own_crowd, equations.row, crowd)
        # Blocks first, then the coordinator's own variables.
        parties = np.concatenate(
            [np.maximum.reduceat(crowd[equations.equation], layout.starts[:-1]), own_crowd]
        )
        self._safe = equations.rho * np.maximum(1.01 * (parties / (2 - self.gamma) - 1), 0.01)
        self._tau = self._safe.copy()
        if self.adaptive:
            self._tau = np.minimum(0.1 * equations.rho * np.maximum(parties - 1, 0.1), self._safe)
        stated = self.tau or (1.0 if self.proximal == "own" else None)
        if stated:
            self._tau[: len(run.blocks)], self._safe[: len(run.blocks)] = stated, np.inf
        self.guaranteed = bool(self.adaptive or not stated)
        self._kind: ProximalKind = (
            "own" if self.proximal == "own" else "identity" if stated else "norm"
        )

    async def step(self, run: Run, state: Iterate) -> tuple[Iterate, Point]:
        equations, rho, blocks = self.equations, self.equations.rho, len(run.blocks)
        tau = np.minimum(self._tau * state.stiffness, self._safe)
        excess = equations.residual(state.values, state.own) - state.multipliers / rho
        point, held = await self._ask_blocks(run, state, tau[:blocks], equations.by_entry(excess))
        own_tau = tau[blocks:][equations.row]
        own = equations.own_step(state.own, excess * rho / (rho + own_tau))
        residual = equations.residual(point.values, own)
        multipliers = state.multipliers - self.gamma * rho * residual
        after = Iterate(point.values, own, multipliers, state.rounds + 1, state.stiffness)

        if self.adaptive and (tau < self._safe).any():
            held += float(dot(own_tau, (own - state.own)[equations.row] ** 2))
            if not self._descends(state, after, held) and state.stiffness < 1e30:
                return replace(state, stiffness=2 * state.stiffness), point
        return after, point

    async def _ask_blocks(
        self, run: Run, state: Iterate, tau: Floats, excess: Floats
    ) -> tuple[Point, float]:
        """The answers, and `Σ ‖x_i − x_i^k‖²_{P_i}`."""
        rho = self.equations.rhos
        if self.proximal == "coupled":  # the term folds into a plain question
            by_entry = np.repeat(tau, np.diff(run.layout.starts))
            point = await run.point(state.values - excess * rho / (rho + by_entry), rho + by_entry)
            return point, float(dot(by_entry, (point.values - state.values) ** 2))
        target, term = (
            state.values - excess,
            Proximal(self._kind, tau, state.rounds, state.rounds + 1),
        )
        values, held = await run.prox_near(target, rho, term)
        return Point(values, target, rho, exact=False), held

    def _descends(self, before: Iterate, after: Iterate, held: float) -> bool:
        """Their lower bound on the fall in distance to the solution, against the step's length."""
        equations, rho, gamma = self.equations, self.equations.rho, self.gamma
        values, own = after.values - before.values, after.own - before.own
        prices = after.multipliers - before.multipliers
        in_x = held + rho * float(dot(values, values) + (own[equations.row] ** 2).sum())
        in_prices = float(dot(prices, prices)) / (gamma * rho)
        mixed = 2 / gamma * float(dot(prices, equations.residual(values, own)))
        return in_x + (2 - gamma) / gamma * in_prices + mixed >= _DESCENT_MARGIN * (
            in_x + in_prices
        )
