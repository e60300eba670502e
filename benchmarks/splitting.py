"""`coblock.split` against cvxpy's compilation of the same problem, and the solve against Clarabel.

python -m benchmarks.splitting [--solve]
"""

import sys
import time
from collections.abc import Callable
from typing import Any

import cvxpy as cp
import numpy as np

import coblock

CARS, HOURS = 300, 48


def fleet(per_car: bool) -> tuple[Any, Any]:
    """Cars that charge at home overnight, on one feeder."""
    rng = np.random.default_rng(0)
    price = 1 + 0.5 * np.sin(np.arange(HOURS) / HOURS * 2 * np.pi)
    arrival = rng.integers(0, HOURS // 3, (CARS, 1))
    home = (np.arange(HOURS) >= arrival) & (np.arange(HOURS) < arrival + 2 * HOURS // 3)
    need, most = rng.uniform(20, 80, CARS), 7.0 * home
    if per_car:
        cars = [cp.Variable(HOURS, nonneg=True) for _ in range(CARS)]
        cost = cp.sum([price @ x + 0.01 * cp.sum_squares(x) for x in cars])
        own = [c for i, x in enumerate(cars) for c in (x <= most[i], cp.sum(x) == need[i])]
        total = cp.sum(cars)
    else:
        x = cp.Variable((CARS, HOURS), nonneg=True)
        cost = cp.sum(x @ price) + 0.01 * cp.sum_squares(x)
        own, total = [x <= most, cp.sum(x, axis=1) == need], cp.sum(x, axis=0)
    feeder = total <= 1.5 * CARS
    return cp.Problem(cp.Minimize(cost), [*own, feeder]), feeder


def seconds(work: Callable[[Any, Any], object], per_car: bool, repeats: int) -> float:
    """The least CPU time, each on a fresh problem."""
    times = []
    for _ in range(repeats):
        problem, feeder = fleet(per_car)
        started = time.process_time()
        work(problem, feeder)
        times.append(time.process_time() - started)
    return min(times)


def split_and_cut(problem: Any, feeder: Any) -> None:
    for make in coblock.split(problem, [feeder])[0].values():
        assert callable(make)
        make()


def main() -> None:
    for per_car, repeats in ((False, 5), (True, 2)):
        print(f"{CARS} cars and {HOURS} steps, {'a variable a car' if per_car else 'one matrix'}")
        rows: dict[str, Callable[[Any, Any], object]] = {
            "cvxpy's compilation": lambda problem, _: problem.get_problem_data(cp.CLARABEL),
            "split": lambda problem, feeder: coblock.split(problem, [feeder]),
            "split, and every block cut out": split_and_cut,
        }
        report({name: seconds(work, per_car, repeats) for name, work in rows.items()})
        if "--solve" in sys.argv and not per_car:
            rows = {
                "cvxpy with Clarabel": lambda problem, _: problem.solve(cp.CLARABEL),
                "method='coblock'": lambda p, feeder: p.solve(method="coblock", coupling=[feeder]),
                "with max_blocks=10": lambda problem, feeder: problem.solve(
                    method="coblock", coupling=[feeder], max_blocks=10
                ),
            }
            report({name: seconds(work, per_car, 1) for name, work in rows.items()})


def report(times: dict[str, float]) -> None:
    peer = next(iter(times.values()))
    for name, taken in times.items():
        print(f"  {name:32}{taken:8.3f} s{taken / peer:7.2f}×")


if __name__ == "__main__":
    main()
