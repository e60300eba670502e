"""a2dr, which forks a process for each block. Its step t is 1/ρ."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp
from a2dr import a2dr

from benchmarks import problems
from benchmarks.problems import Floats, Report


def rounds() -> Report:
    """Without acceleration, which makes its rounds cheapest. A short run cancels the start-up."""
    proxes = [partial(_bowl, centre) for centre in problems.trivial_centres()]
    plain = partial(_sum_to_zero, proxes, 10, 1 / problems.TRIVIAL_RHO, anderson=False, eps_rel=0)
    short, long = plain(max_iter=100), plain(max_iter=problems.TRIVIAL_ROUNDS)
    each = (long["solve_time"] - short["solve_time"]) / (long["num_iters"] - short["num_iters"])
    return {"each": each, "answer": np.array(long["x_vals"]).tolist()}


def exchange(blocks: int, tol: float, step: float) -> Report:
    proxes = [partial(_by_step, problems.exchange_prox(number)) for number in range(blocks)]
    result = _sum_to_zero(proxes, 100, step, eps_rel=tol)
    return {"rounds": result["num_iters"], "answer": np.array(result["x_vals"]).tolist()}


def _sum_to_zero(proxes: Sequence[object], size: int, step: float, **options: Any) -> Any:
    matrices = [sp.identity(size, format="csr")] * len(proxes)
    settings = {"t_init": step, "precond": False, "eps_abs": 1e-300, "verbose": False, **options}
    return a2dr(proxes, matrices, np.zeros(size), **settings)


def _bowl(centre: Floats, v: Floats, step: float) -> Floats:
    return (step * centre + v) / (step + 1)


def _by_step(prox: Callable[[Floats, float], Floats], v: Floats, step: float) -> Floats:
    return prox(v, 1 / step)
