"""The methods side by side, on an easy problem and on Chen, He, Ye and Yuan's counterexample."""

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np

import coblock

METHODS = ["auto", "gauss-seidel", "jacobian", "variable-splitting", "back-substitution"]
METHODS += ["proximal-jacobian"]


def exchange():
    rng, blocks = np.random.default_rng(0), {}
    for i in range(5):
        x = cp.Variable(4)
        misfit = cp.sum_squares(rng.normal(size=(6, 4)) @ x - rng.normal(size=6))
        blocks[f"trader {i}"] = coblock.Block(misfit, couples={"goods": x})
    return blocks, {"goods": coblock.Equals(0)}


def counterexample():
    matrix = np.array([[1.0, 1, 1], [1, 1, 2], [1, 2, 2]])
    blocks = {
        f"x{i}": coblock.Block(0, couples={"rows": matrix[:, i] * cp.Variable()}) for i in range(3)
    }
    return blocks, {"rows": coblock.Equals(matrix @ [1, 2, 3])}


figure, panels = plt.subplots(1, 2, figsize=(10, 4), sharey=True, layout="constrained")
for panel, problem in zip(panels, (exchange, counterexample), strict=True):
    for method in METHODS:
        result = coblock.solve(*problem(), method=method, rho=1.0, max_rounds=400)
        print(f"{problem.__name__:15} {method:19} {result.status:12} {result.rounds:4} rounds")
        residuals = [max(entry.primal, entry.dual) for entry in result.history]
        panel.semilogy(residuals, label=f"{method}: {result.status}")
    panel.set(title=problem.__name__, xlabel="round", ylim=(1e-7, 10))
    panel.legend(fontsize="small")
panels[0].set_ylabel("relative residual")
figure.savefig("methods.png", dpi=100)
