"""Under any schedule of faults, a run ends at the fault-free answer.

COBLOCK_SCHEDULES=5000 runs more of them.
"""

import os
from collections import Counter
from functools import partial

import numpy as np
import pytest

from coblock import AtMost, Equals, ProxBlock, Rows
from coblock.apps.scopf import export_scopf, party
from coblock.files.export import read_party
from coblock.runfile import read_run_file
from coblock.testing import Faults, Harness

SCHEDULES = int(os.environ.get("COBLOCK_SCHEDULES", 200))
CENTRES = {"a": [1.0, 2.0], "b": [3.0, 0.0], "c": [2.0, 4.0]}
ROWS = {"a": [0, 1], "b": [1, 2], "c": [2, 3]}
COUPLINGS = {"rows": Equals([2.0, 1.0, 4.0, 1.0])}
# Each row's miss is shared equally; the cost is Σ (x − centre)².
PRICES, COST = [2, -4, 2, -6], 1 + 8 + 2 + 9
METHODS = ["auto", "two-block", "gauss-seidel", "jacobian", "variable-splitting"]
METHODS += ["back-substitution", "proximal-jacobian", "proximal-jacobian identity", "cuts", "admm"]
GRIDS = {"cuts": ("case5_pjm", 22869.59596), "admm": ("three-bus", 300 * 20 + 150 * 30)}
KINDS = {
    "drop",
    "delay",
    "duplicate",
    "reorder",
    "partition",
    "agent_restart",
    "coordinator_restart",
}


def block(name):
    centre = np.array(CENTRES[name])
    return ProxBlock(
        lambda v, rho: (rho * v + 2 * centre) / (rho + 2),
        {"rows": Rows(ROWS[name])},
        cost=lambda x: np.sum((x - centre) ** 2),
    )


BLOCKS = {name: partial(block, name) for name in CENTRES}


def scopf_run(folder, method):
    plan = read_run_file(export_scopf(folder, GRIDS[method][0], method=method, ramp=0))
    blocks = {
        n: partial(party.blocks, read_party(folder / e.block)[1]) for n, e in plan.agents.items()
    }
    return blocks, plan.couplings, partial(party.method, method, plan.options["method_options"])


@pytest.mark.timeout(SCHEDULES)
@pytest.mark.parametrize("method", METHODS)
async def test_every_schedule_ends_at_the_fault_free_answer(method, tmp_path):
    injected, grid = Counter(), method in GRIDS
    blocks, couplings, choose = scopf_run(tmp_path, method) if grid else (BLOCKS, COUPLINGS, None)
    options = {"proximal": "identity"} if "identity" in method else {}
    for seed in range(METHODS.index(method), SCHEDULES, len(METHODS)):
        async with Harness(blocks, reveal_cost=True, faults=Faults(seed)) as harness:
            chosen = choose() if grid else method.split()[0]
            result = await harness.solve(couplings, method=chosen, method_options=options)
        injected += harness.injected
        assert result.status == "optimal", (seed, result.message)
        assert result.objective == pytest.approx(GRIDS[method][1] if grid else COST, rel=1e-5), seed
        if not grid:
            np.testing.assert_allclose(result.prices["rows"], PRICES, atol=1e-4, err_msg=str(seed))
    assert set(injected) == KINDS


async def test_a_seed_reproduces_its_schedule():
    runs = []
    for seed in (7, 7, 8):
        async with Harness(BLOCKS, faults=Faults(seed)) as harness:
            await harness.solve({"rows": AtMost(1)})
        runs.append([(message.agent, message.kind) for message in harness.transcript])
    assert runs[0] == runs[1] != runs[2]


async def test_a_network_that_loses_everything_ends_the_run_by_name():
    async with Harness(BLOCKS, faults=Faults(0, drop=1.0)) as harness:
        result = await harness.solve(COUPLINGS)
    assert result.status == "agent-failed"
    assert "'a', 'b', 'c' did not join within 300 s" in result.message
