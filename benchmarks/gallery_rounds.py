"""Rounds of `auto` on the tests' gallery, beside plain variable splitting from the same ρ."""

import sys
from importlib import import_module
from statistics import median

import coblock
from benchmarks.measure import ROOT

_CAP = 500

if __name__ == "__main__":
    sys.path.insert(0, str(ROOT / "tests"))
    runs = []
    for name, build in import_module("methods.gallery").GALLERY.items():
        problem = build()
        blocks = problem.blocks()
        for rho in (None, 1e-3, 1e3):
            auto, plain = (
                coblock.solve(blocks, problem.couplings, method=method, rho=rho, max_rounds=_CAP)
                for method in ("auto", "variable-splitting")
            )
            rounds = plain.rounds if plain.status == "optimal" else _CAP
            runs.append((auto.rounds, name, rho, rounds))
            print(name, rho, auto.status, auto.rounds, plain.status, plain.rounds, flush=True)
    print("median", median(run[0] for run in runs), "worst", max(runs, key=lambda run: run[0])[:3])
    print("plain is capped in", sum(run[3] == _CAP for run in runs), "of", len(runs))
    for label, chosen in (("all", runs), ("no rho", runs[::3])):
        print("median ratio,", label, median(run[3] / run[0] for run in chosen))
