"""The exact prox under linear constraints, from a guess at which of them bind."""

import numpy as np

from coblock.agents.solver.dual_active_set import DualActiveSet
from coblock.agents.solver.kkt import Core, Equations
from coblock.agents.solver.program import Program, Solution
from coblock.protocols.arrays import Bools, Floats

_SOLVED = 1e-12  # the relative residual below which equations count as met
_WRONG_SIGN = 2e-14  # a slack or multiplier is negative when below this share of its terms
_MISSES = 10  # wrong guesses under one ρ, after which a forecast pays for itself


class ActiveSet:
    """For one ρ. Keeps its last factors, so a guess that still holds costs two substitutions."""

    def __init__(self, program: Program, core: Core) -> None:
        self._core = core
        self._G, self._factors = core.normalised(core.G, np.zeros(program.h.size))
        self._h = self._factors * program.h
        self._magnitudes, self._h_size = abs(self._G), np.abs(self._h)
        self._equality = np.arange(program.h.size) < program.cones.zero
        self._kept: tuple[tuple[bytes, float], Equations] | None = None
        self._misses = 0
        self._dual: DualActiveSet | None = None

    def solve(
        self, right: Floats, start: Solution, binding: Bools, shift: float, patience: int
    ) -> tuple[Solution, Bools] | None:
        """The verified solution and the rows that bind there, or None.

        First all rows that look wrong change sides at once, which is quick but may cycle. Then,
        for `patience` steps, it walks from the feasible `start` and stops at each row that it hits.
        """
        core, binding = self._core, binding | self._equality
        x, z = core.start(start.y, right), start.z / self._factors
        guess = self._dual.binding(right, binding) if self._dual else binding
        return self._jump(right, x, z, guess, shift) or self._walk(
            right, x, z, binding, shift, patience
        )

    def _jump(
        self, right: Floats, x: Floats, z: Floats, binding: Bools, shift: float
    ) -> tuple[Solution, Bools] | None:
        n, size, seen = self._core.n, self._core.size, set[bytes]()
        while len(seen) < 10 and binding.tobytes() not in seen:
            seen.add(binding.tobytes())
            equations, full = self._equations(binding, shift), self._right(right, binding)
            found = equations.step(np.concatenate([x, z[binding]]), full)
            # Signs that are plainly wrong need no refinement.
            signed = self._h - self._G @ found[:n]
            signed[binding] = found[size:]
            wrong = (signed < -1e-7 * np.abs(found).max()) & ~self._equality
            if not wrong.any():
                found, terms, error = equations.refine(found, full)
                wrong = self._violated(equations, found, full, binding) | self._pulling(
                    found, terms, binding
                )
                if not wrong.any():
                    return self._answer(found, binding) if error <= _SOLVED else None
            binding = binding ^ wrong
            self._misses += 1
            if self._misses == _MISSES and isinstance(self._G, np.ndarray):
                self._dual = DualActiveSet.of(
                    self._core, self._G, self._h, int(self._equality.sum())
                )
        return None

    def _walk(
        self, right: Floats, x: Floats, z: Floats, binding: Bools, shift: float, patience: int
    ) -> tuple[Solution, Bools] | None:
        n, size = self._core.n, self._core.size
        binding, seen = binding.copy(), set[bytes]()
        for _ in range(patience):
            equations, full = self._equations(binding, shift), self._right(right, binding)
            first = equations.step(np.concatenate([x, z[binding]]), full)
            found, terms, error = equations.refine(first, full)
            hit = np.flatnonzero(self._violated(equations, found, full, binding))
            if hit.size:
                room = np.maximum(self._h - self._G @ x[:n], 0.0)[hit]
                excess = (self._G @ found[:n] - self._h)[hit]
                shares = room / (room + excess)
                nearest = np.lexsort((-excess, shares))[0]
                x = x + shares[nearest] * (found[:size] - x)
                binding[hit[nearest]] = True
                continue
            pulling = self._pulling(found, terms, binding)
            if not pulling.any():
                return self._answer(found, binding) if error <= _SOLVED else None
            if binding.tobytes() in seen:  # at a degenerate corner: release one row, by turns
                pulling[np.delete(np.flatnonzero(pulling), len(seen) % pulling.sum())] = False
            seen.add(binding.tobytes())
            if error <= _SOLVED:
                x, z = found[:size], np.zeros(z.size)
                z[binding] = np.where(pulling[binding], 0.0, found[size:])
            binding &= ~pulling
        return None

    def _equations(self, binding: Bools, shift: float) -> Equations:
        key = binding.tobytes(), shift
        if self._kept is None or self._kept[0] != key:
            self._kept = key, Equations(self._core, self._G[binding], None, shift)
        return self._kept[1]

    def _right(self, right: Floats, binding: Bools) -> Floats:
        return np.concatenate([right, self._h[binding]])

    def _violated(
        self, equations: Equations, found: Floats, right: Floats, binding: Bools
    ) -> Bools:
        n = self._core.n
        excess = self._G @ found[:n] - self._h
        violated: Bools = (excess > 0) & ~binding
        if violated.any():
            terms = self._magnitudes @ equations.sizes(found, right)[:n] + self._h_size
            violated &= excess > 10 * _WRONG_SIGN * terms
        return violated

    def _pulling(self, found: Floats, terms: Floats, binding: Bools) -> Bools:
        """The inequalities whose multiplier is negative by more than rounding."""
        z = np.zeros(binding.size)
        z[binding] = found[self._core.size :]
        pulling: Bools = (z < 0) & ~self._equality
        if pulling.any():
            pulling &= -z * (self._magnitudes @ (1 / terms[: self._core.n])) > _WRONG_SIGN
        return pulling

    def _answer(self, found: Floats, binding: Bools) -> tuple[Solution, Bools]:
        core, z = self._core, np.zeros(binding.size)
        z[binding] = found[core.size :]
        return Solution(core.columns * found[: core.n], self._factors * z), binding
